// Package sizes works out a node's floors and caps, which span its vats. Each keeper
// reads the others' indexes and deletes only its own files. What is within a floor or past a cap
// depends on newer data, so keepers that delete at once come to the same answer, and
// only the last file past a cap waits for the other vats. The package touches no vat's disk.
package sizes

import (
	"maps"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// A Member is what one vat tells the others. It never changes once it has joined.
type Member struct {
	Vat   string
	Index *store.Index
	// Labels is a digest of the rules that its files are labelled by, and Sizes are those that it goes by.
	Labels string
	Sizes  map[string]rules.Sizes
	// Verified says that its index has been compared with the disk since vatd was last away.
	Verified bool
	// Accepted says that its configuration waits for no yes.
	Accepted bool
	Room     int64
	// Deletes says whether it answers, and deletes what has to go. Hung says that it does not answer.
	Deletes, Hung func() bool
	// Stays says whether it has found that it cannot delete the file at a path.
	Stays func(path string) bool
	Wake  func()
}

// A Census is the vats of one node whose files are known. Its zero value is ready for use.
type Census struct {
	mu      sync.Mutex
	members map[string]*Member
	copies  map[place]time.Time
}

// A place is a path on a vat.
type place struct{ vat, path string }

// Join adds a vat, or brings it up to date.
func (c *Census) Join(m *Member) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members == nil {
		c.members = map[string]*Member{}
	}
	c.members[m.Vat] = m
}

// Leave notes that a vat's files are not known just now.
func (c *Census) Leave(vat string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.members, vat)
}

// others returns the vats that self can count on.
func (c *Census) others(self *Member) (others []*Member) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		if m.Vat != self.Vat && m.Labels == self.Labels && !m.Hung() {
			others = append(others, m)
		}
	}
	return others
}

// NoteCopy is told of a path that a move is about to make on a vat. It does not count while its original is there.
func (c *Census) NoteCopy(vat, path string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.copies == nil {
		c.copies = map[place]time.Time{}
	}
	c.copies[place{vat, path}] = time.Now()
}

// copyPatience is how long a copy is remembered, in case its vat or its original's is slow to index it.
const copyPatience = time.Minute

// doubles returns the copies whose originals one of the members still has.
func (c *Census) doubles(members []*Member) map[place]store.File {
	c.mu.Lock()
	copies := maps.Clone(c.copies)
	c.mu.Unlock()
	doubles := map[place]store.File{}
	for at, noted := range copies {
		var copied store.File
		elsewhere := false
		for _, m := range members {
			f, found, _ := m.Index.Get(at.path) // the walk that follows meets any error too
			if m.Vat == at.vat {
				copied = f
			} else if found {
				elsewhere = true
			}
		}
		arrived := copied.Path != ""
		if arrived && elsewhere {
			doubles[at] = copied
		} else if arrived && len(members) == c.count() || time.Since(noted) > copyPatience {
			c.forget(at)
		}
	}
	return doubles
}

func (c *Census) count() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.members)
}

func (c *Census) forget(at place) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.copies, at)
}
