package gauge

import (
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// lag follows the space of deleted files until the file system returns it. XFS
// takes about a second and btrfs a commit; with a snapshot, a reflink or a
// reader that has the file open, it may never come.
//
// Free space also moves with every write, so lag watches instead the bytes in
// use that the index does not explain. A deletion that has freed nothing yet
// raises that figure by its size, and indexed writes leave it alone.
type lag struct {
	owed []debt
	// level is where the unexplained bytes stand once nothing is owed.
	level  int64
	synced bool
	// lost is what has been deleted in vain and not made up for since, over strikes waits.
	lost    int64
	strikes int
}

// maxCompression is how many times less than it counted for a file may free.
// btrfs stores 128 KiB in one block at best.
const maxCompression = 48

type debt struct {
	bytes, left int64
	since       time.Time
	wanted      bool // the disk was short when it was deleted, even if its writer has left since
}

func (l *lag) pending() (bytes int64) {
	for _, d := range l.owed {
		bytes += d.left
	}
	return bytes
}

// deleted notes a deletion, and the unexplained bytes just before it.
func (l *lag) deleted(bytes, unexplained int64, wanted bool, now time.Time) {
	if bytes > 0 {
		l.level, l.synced = unexplained-l.pending(), false
		l.owed = append(l.owed, debt{bytes, bytes, now, wanted})
	}
}

// observe settles the debts that have been paid, oldest first, and writes off
// those older than patience. short says that the space is wanted.
func (l *lag) observe(unexplained int64, short bool, now time.Time, patience time.Duration) {
	paid := max(l.pending()-max(unexplained-l.level, 0), 0)
	kept, struck := l.owed[:0], false
	for _, d := range l.owed {
		part := min(paid, d.left)
		d.left, paid = d.left-part, paid-part
		if d.left > 0 && now.Sub(d.since) < patience {
			kept = append(kept, d)
			continue
		}
		l.level += d.left
		if inVain := d.bytes - (d.bytes-d.left)*maxCompression; inVain > 0 && (short || d.wanted) {
			l.lost, struck = l.lost+inVain, true
		} else if inVain <= 0 {
			l.lost = max(l.lost+inVain, 0)
			if l.lost == 0 {
				l.strikes = 0
			}
		}
	}
	l.owed = kept
	if struck {
		l.strikes++
	}
}

// Deleting is given up after so many waits in vain, once the headroom's worth has
// been lost, and at least this part of the vat. Less can be a reader that is nearly done.
const (
	maxStrikes     = 2
	leastLostShare = 50
)

// hopeless reports that deleting has been tried enough.
func (l *lag) hopeless(r rules.Room) bool {
	return l.strikes >= maxStrikes && l.lost >= min(max(r.Headroom, r.Capacity/leastLostShare), r.MaxUnconfirmedBytes())
}

// inodeLag does the same for inodes, which XFS returns as late as space. It
// watches the free inodes plus the indexed files, a sum that new files leave alone.
type inodeLag struct {
	level, due int64 // the sum as last measured, and once all is back
	owed       int64
	by         time.Time
}

// deleted notes that so many names have gone, and so many inodes with them.
func (l *inodeLag) deleted(names, inodes int64, by time.Time) {
	if l.owed == 0 {
		l.due, l.by = l.level, by
	}
	l.due, l.owed = l.due-names+inodes, l.owed+inodes
}

func (l *inodeLag) pending(level int64, now time.Time) int64 {
	l.level, l.owed = level, min(l.owed, max(l.due-level, 0))
	if now.After(l.by) {
		l.owed = 0
	}
	return l.owed
}
