package ledger

import (
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// A Claim is room kept for one write. Set its exported fields before it asks for any.
type Claim struct {
	rules.Write
	// Moving says that the data is not new, and does not count as an arrival.
	Moving bool

	class        string
	written      int64
	inode        uint64
	indexedBytes int64 // what its file takes up, once the index has seen it
	// landed: its file has a name. seen: the index has the file. closed: the room is given back.
	landed, seen, closed bool
}

// NewClaim returns an empty claim for data of that class and value.
func NewClaim(class string, value float64) *Claim {
	return &Claim{class: class, Write: rules.Write{Value: value}}
}

// Try adds bytes to a claim if rules.MayDisplace allows it, and returns what that does.
func (l *Ledger) Try(c *Claim, bytes int64) (rules.Shortage, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &l.measure
	need, err := rules.MayDisplace(c.Write, bytes, rules.Supply{State: l.stateLocked(), Room: m.Room, Stock: &m.Stock, Usable: m.Status.Usable,
		Waterline: m.Status.Waterline, Reserved: l.reservedLocked(), Promised: l.promises.bytes, Writes: int64(len(l.claims))})
	if err == nil {
		l.grantLocked(c, m.Room.Blocks(bytes))
	}
	return need, err
}

// Grant adds bytes to a claim, or takes them away, without asking.
func (l *Ledger) Grant(c *Claim, bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.grantLocked(c, bytes)
}

func (l *Ledger) grantLocked(c *Claim, bytes int64) {
	if !c.closed {
		c.Granted, c.HasInode, l.claimed, l.claims[c] = c.Granted+bytes, true, l.claimed+bytes, struct{}{}
	}
}

// A claim grows in strides of up to maxStride, and up to this part of the headroom,
// so that a few writes at once still fit in that.
const (
	maxStride   = 16 << 20
	strideShare = 4
)

// Spend counts n bytes as written if the claim has room for them. Otherwise it
// returns what is lacking, and a stride that would save asking again soon.
func (l *Ledger) Spend(c *Claim, n int64) (lack, stride int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lack = c.written + n - c.Granted
	if lack > 0 {
		return lack, max(lack, min(l.measure.Room.Headroom/strideShare, maxStride, c.written))
	}
	c.written, l.drafted = c.written+n, l.drafted+n
	return 0, 0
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
	c.closed, l.claimed, l.drafted = true, l.claimed-c.Granted, l.drafted-c.written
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

// Land runs name, which gives path to the claim's draft with that inode.
func (l *Ledger) Land(c *Claim, inode uint64, path string, name func() error) error {
	l.mu.Lock()
	if !c.closed {
		c.inode, l.naming[inode] = inode, c
	}
	l.mu.Unlock()
	if err := name(); err != nil {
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
	for i := 0; i < len(changes) && len(l.naming) > 0; i++ {
		if c := l.naming[changes[i].Inode]; c != nil {
			c.indexedBytes = changes[i].Bytes
			l.seenLocked(c)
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
