package keeper

import "time"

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
	// lost is what has been deleted in vain since deleting last worked, over strikes waits.
	lost    int64
	strikes int
}

type debt struct {
	bytes, left int64
	since       time.Time
}

func (l *lag) pending() (bytes int64) {
	for _, d := range l.owed {
		bytes += d.left
	}
	return bytes
}

// deleted notes a deletion, and the unexplained bytes just before it.
func (l *lag) deleted(bytes, unexplained int64, now time.Time) {
	if bytes > 0 {
		l.level, l.synced = unexplained-l.pending(), false
		l.owed = append(l.owed, debt{bytes, bytes, now})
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
		// Compression can make a file free a small part of what it counted for.
		if d.left < d.bytes-d.bytes/20 {
			l.lost, l.strikes = 0, 0
		} else if short {
			l.lost, struck = l.lost+d.left, true
		}
	}
	if l.owed = kept; struck {
		l.strikes++
	}
}

// hopeless reports that deleting has been tried enough.
func (l *lag) hopeless(bound int64) bool { return l.strikes >= 2 && l.lost >= bound }
