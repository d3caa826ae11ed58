package ledger

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/vat"
)

// Dirs remembers the directories that writers have been handed. Its zero value is ready for use.
type Dirs struct {
	mu     sync.Mutex
	byPath map[string]handedDir
}

type handedDir struct {
	readyFor *config.Class // nil until it has been made; a reload makes new classes
	until    time.Time
}

// Hand keeps a directory from being pruned for ttl, and has makeDir make it unless it is known to be ready.
func (d *Dirs) Hand(dir string, class *config.Class, ttl time.Duration, makeDir func() error) error {
	d.mu.Lock()
	if d.byPath == nil {
		d.byPath = map[string]handedDir{}
	}
	entry := handedDir{d.byPath[dir].readyFor, time.Now().Add(ttl)}
	d.byPath[dir] = entry
	d.mu.Unlock()
	if entry.readyFor == class {
		return nil
	} else if err := makeDir(); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.byPath[dir] = handedDir{class, entry.until}
	return nil
}

// Handed reports whether a writer may still come to dir.
func (d *Dirs) Handed(dir string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, handed := d.byPath[dir]
	return handed
}

// Expire drops the directories whose time is up.
func (d *Dirs) Expire(now time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.byPath, func(_ string, entry handedDir) bool { return now.After(entry.until) })
}

// Doubt has the directories at and below the roots made ready anew.
func (d *Dirs) Doubt(roots ...string) {
	if len(roots) == 0 {
		return
	}
	slices.Sort(roots)
	d.mu.Lock()
	defer d.mu.Unlock()
	for path, entry := range d.byPath {
		for dir, found := path, false; !found; dir, _ = vat.Split(dir) {
			_, found = slices.BinarySearch(roots, dir)
			if found {
				d.byPath[path] = handedDir{until: entry.until}
			} else if dir == "" {
				break
			}
		}
	}
}
