package ledger

import (
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// A Claim is room kept for one write. Set its exported fields before it asks for any.
type Claim struct {
	rules.Write
	// Confirms says that Confirm is called once the bytes of each Spend are in the file.
	Confirms bool

	class        string
	ownValue     *float64 // what Value was before a floor raised it
	written      int64
	writing      int64     // the part of written that is not confirmed yet
	announced    int64     // its whole length, if it has said so
	active       time.Time // when it last asked for room
	inode        uint64
	indexedBytes int64 // what its file takes up, once the index has seen it
	// landed: its file has a name. seen: the index has the file. closed: the room is given back.
	landed, seen, closed bool
	// emptyDraft is set while dearer data may take its room, and displaced once that has happened.
	emptyDraft func()
	displaced  bool
}

// NewClaim returns an empty claim for data of that class and value.
func NewClaim(class string, value float64) *Claim {
	return &Claim{class: class, Write: rules.Write{Value: value}}
}

func (c *Claim) demand() rules.Demand {
	if c.Unsized && !c.landed {
		return rules.Demand{Value: c.Value, Unwritten: c.Granted}
	}
	return rules.Demand{Value: c.Value, Drafted: c.written, Unwritten: c.Granted - c.written}
}

// announcedFor is how long a silent writer's announced length still counts against other large writes.
const announcedFor = 10 * time.Second

func (l *Ledger) supplyLocked(asking *Claim) *rules.Supply {
	m, now := l.measure, time.Now()
	s := &rules.Supply{State: l.stateLocked(), Room: m.Room, Stock: &m.Stock, Usable: m.Usable, Waterline: m.Status.Waterline,
		Need: l.needLocked(), Claimed: l.claimed, Writes: int64(len(l.claims))}
	for c := range l.claims {
		if c.Moving && c.Value < asking.Value {
			s.CheaperMoves += c.Granted
		}
		// A move leaves room for the rest of its batch. If it may delete, it gives way to nothing else that is still to come.
		ahead := c.Moving && asking.Moving || c.Value >= asking.Value && (!asking.Moving || asking.NoDelete)
		if ahead && now.Sub(c.active) < announcedFor {
			s.Announced += max(c.announced-c.Granted, 0)
		}
	}
	return s
}

// Try asks rules.MayDisplace whether a claim may have more bytes, and returns what that does.
// If it may, keep of them are granted, and the rest is noted as announced.
func (l *Ledger) Try(c *Claim, bytes, keep int64) (rules.Shortage, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.liftLocked(c, bytes)
	need, err := rules.MayDisplace(c.Write, bytes, l.supplyLocked(c))
	if err == nil {
		l.grantLocked(c, bytes, keep)
	}
	return need, err
}

// Fits reports whether what a claim has been granted can be written this instant.
func (l *Ledger) Fits(c *Claim) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.supplyLocked(c).Fits(c.Write, 0)
}

// Grant is Try without the asking. It returns the bytes that Revoke would take back.
func (l *Ledger) Grant(c *Claim, bytes, keep int64) (granted int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.grantLocked(c, bytes, keep)
}

// Revoke undoes Grant.
func (l *Ledger) Revoke(c *Claim, granted int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.closed {
		c.Granted, l.claimed = c.Granted-granted, l.claimed-granted
	}
}

func (l *Ledger) grantLocked(c *Claim, bytes, keep int64) (granted int64) {
	if !c.closed {
		granted, c.announced, c.active = l.measure.Room.Blocks(keep), max(c.announced, bytes), time.Now()
		c.Granted, c.HasInode, l.claimed, l.claims[c] = c.Granted+granted, true, l.claimed+granted, struct{}{}
	}
	return granted
}

// Spend counts n bytes as written if the claim has room for them. Otherwise it
// returns what is lacking, and a stride that would save asking again soon.
func (l *Ledger) Spend(c *Claim, n int64) (lack, stride int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lack = c.written + n - c.Granted
	if lack > 0 {
		stride = min(l.measure.Room.Stride(), c.written)
		if !c.Unsized {
			stride = min(stride, c.announced-c.Granted)
		}
		return lack, max(lack, stride)
	}
	c.written += n
	if c.Confirms {
		c.writing = n
	}
	return 0, 0
}

// Confirm says that what a claim has spent is in its file, where statfs sees it.
func (l *Ledger) Confirm(c *Claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.writing = 0
}

// Release gives a claim's room back. If it has landed, that waits until the index has its file.
func (l *Ledger) Release(c *Claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.landed {
		l.releaseLocked(c)
	}
}

func (l *Ledger) releaseLocked(c *Claim) {
	if c.closed {
		return
	}
	c.closed, l.claimed = true, l.claimed-c.Granted
	delete(l.claims, c)
	if l.naming[c.inode] == c {
		delete(l.naming, c.inode)
	}
}

// A landing is a path that vatd itself has just made, and the claim that covered it.
type landing struct {
	path  string
	claim *Claim
}

// errDraining is Land's answer on a vat that began to drain while the data was on its way.
var errDraining = api.Errorf(api.CodeUnavailable, "its vat has begun to drain; try again")

// Land runs name, which gives path to the claim's draft with that inode.
func (l *Ledger) Land(c *Claim, inode uint64, path string, name func() error) error {
	if err := l.KeepDraft(c); err != nil {
		return err
	}
	l.mu.Lock()
	draining := l.events.Draining
	if !c.closed && !draining {
		c.inode, l.naming[inode] = inode, c
	}
	l.mu.Unlock()
	if draining {
		return errDraining
	} else if err := name(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c.landed, l.landed = true, append(l.landed, landing{path, c})
	return nil
}

// TakeLanded returns the paths that have landed. The caller indexes them before the next Record.
func (l *Ledger) TakeLanded() (paths []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, landed := range l.landed {
		paths = append(paths, landed.path)
		l.seenLocked(landed.claim)
	}
	l.landed = nil
	return paths
}

// Indexed is told of files as they enter the index, and by how much each class has
// grown. A claim's file may be seen before it has landed, and must not count twice.
func (l *Ledger) Indexed(changes []store.Change, grown map[string]int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := 0; i < len(changes) && len(l.naming)+len(l.promises) > 0; i++ {
		if c := l.naming[changes[i].Inode]; c != nil {
			c.indexedBytes = changes[i].Bytes
			l.seenLocked(c)
		} else if grown[changes[i].Class] > 0 {
			l.promises.noteFile(changes[i].Class)
		}
	}
	for class, bytes := range grown {
		l.grown[class] += bytes
	}
}

func (l *Ledger) seenLocked(c *Claim) {
	if !c.seen {
		c.seen, l.indexed = true, append(l.indexed, c)
	}
}

// BeginReplace keeps the file at path from being deleted or moved until end is called.
func (l *Ledger) BeginReplace(path string) (end func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.replacing[path]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.replacing[path]--
		if l.replacing[path] == 0 {
			delete(l.replacing, path)
		}
	}
}

// Replacing reports whether a new version of the file at path is on its way.
func (l *Ledger) Replacing(path string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.replacing[path] > 0
}
