// Package gauge works out a vat's room from what its file system reports, and
// follows the space of deleted files until it is back. A Gauge is for its keeper's goroutine.
package gauge

import (
	"cmp"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// The inodes kept free are the headroom's share of all, within these bounds.
	minSpareInodes     = 8
	maxSpareInodeShare = 0.05
	// rootShare is the part of an ext4 that mke2fs keeps for root unless told otherwise.
	rootShare = 20
	// syncShare is the part of its patience after which a slow file system is synced.
	syncShare = 10
)

// A Gauge measures one vat.
type Gauge struct {
	ledger   *ledger.Ledger
	patience time.Duration

	space       vat.Space
	rootReserve int64 // the blocks kept for root, in bytes, when last they were whole; -1 if never
	unexplained int64 // as of the last measure; see lag
	syncedDraft int64 // the drafted bytes that a sync has made the file system count
	lag         lag
	inodes      inodeLag
}

// New returns a gauge that waits so long for the space of deleted files.
func New(l *ledger.Ledger, patience time.Duration) *Gauge {
	return &Gauge{ledger: l, patience: patience, rootReserve: -1}
}

// Space is what the file system last reported.
func (g *Gauge) Space() vat.Space { return g.space }

// Pending is the bytes that have been deleted and are not yet back.
func (g *Gauge) Pending() int64 { return g.lag.pending() }

// Measure errs towards deleting later: what is put off, the next measure finds.
func (g *Gauge) Measure(v *vat.Vat, conf *config.Vat, totals *store.Totals, neighbours []ledger.Neighbour) (rules.Room, error) {
	// Drafts grow during statfs, which has seen an amount between these two.
	early := g.ledger.Balance()
	g.showDrafts(v, early)
	space, err := v.Space()
	late, now := g.ledger.Balance(), time.Now()
	g.space = space
	if err != nil {
		return rules.Room{}, err
	}
	drafted, leastDrafted := max(early.Drafted, late.Drafted), min(early.Drafted, late.Drafted)
	r := rules.Room{Capacity: space.Used + space.Available, Block: space.Block, Disk: space.Available + drafted,
		Unsure: drafted - leastDrafted + early.Writing,
		Quota:  rules.Unbounded, SpareInodes: rules.Unbounded, FreeInodes: rules.Unbounded}
	if conf.Capacity > 0 {
		r.Capacity, r.Quota = min(conf.Capacity, r.Capacity), conf.Capacity-totals.Bytes()
	}
	r.Headroom = conf.Headroom.Of(r.Capacity)
	r.DiskHeadroom = r.Headroom
	explained, files := totals.Bytes(), totals.Files()
	for _, n := range neighbours {
		theirs := n.Index.Totals()
		r.DiskHeadroom, r.Disk, r.Pending = max(r.DiskHeadroom, n.Room.Headroom), r.Disk+n.Drafted+n.Indexed, r.Pending+n.Pending
		explained, files = explained+theirs.Bytes()+n.Drafted+n.Pending, files+theirs.Files()
	}
	if space.Inodes > 0 {
		share := min(float64(r.Headroom)/float64(space.Used+space.Available), maxSpareInodeShare)
		r.FreeInodes = space.FreeInodes
		r.SpareInodes = space.FreeInodes - max(int64(share*float64(space.Inodes)), minSpareInodes) + g.inodes.pending(space.FreeInodes+files, now)
	}
	g.unexplained = space.Used - explained - drafted
	g.lag.observe(g.unexplained+drafted-leastDrafted, wanted(r, late.Need), now, g.patience)
	r.Pending += g.lag.pending()
	return r, nil
}

// showDrafts syncs a file system that would count a long draft as free space, once that space matters.
func (g *Gauge) showDrafts(v *vat.Vat, b ledger.Balance) {
	g.syncedDraft = min(g.syncedDraft, b.Drafted)
	if g.space.LateWrites && b.Drafted-g.syncedDraft > b.Stride()/2 && g.space.Available-b.Drafted < 2*b.DiskHeadroom {
		_ = v.Sync() // it reports others' failed writes, which are not this vat's fault
		g.syncedDraft = b.Drafted
	}
}

// wanted reports whether the file system is short of room as it stands.
func wanted(r rules.Room, need rules.Need) bool {
	need.Base.Disk = r.DiskHeadroom - r.Disk
	return need.At(0).Disk > 0
}

// Overdraft is how far root has eaten into the blocks that are kept for it. So
// much has to be deleted before statfs shows any space as available.
func (g *Gauge) Overdraft() int64 {
	switch s := g.space; {
	case s.Available > 0:
		g.rootReserve = s.Reserved
	case g.rootReserve >= 0:
		return max(g.rootReserve-s.Reserved, 0)
	case s.Reserved > 0:
		return max((s.Used+s.Reserved)/rootShare-s.Reserved, 0)
	}
	return 0
}

// Unlinked notes that so many names have gone, which should free the bytes and
// inodes. wanted says that the file system was short of space.
func (g *Gauge) Unlinked(names, inodes, bytes int64, wanted bool) {
	g.lag.deleted(bytes, g.unexplained, wanted, time.Now())
	g.inodes.deleted(names, inodes, time.Now().Add(g.patience/2)) // no sync brings inodes back, so they get less time
}

// SyncToFreeSpace syncs a file system that is slow to return space which is wanted, and reports whether it did.
func (g *Gauge) SyncToFreeSpace(v *vat.Vat) bool {
	l, b := &g.lag, g.ledger.Balance()
	if len(l.owed) == 0 || l.synced || time.Since(l.owed[0].since) < g.patience/syncShare || !l.owed[0].wanted && !wanted(b.Room, b.Need) {
		return false
	}
	l.synced = true
	_ = v.Sync() // it reports others' failed writes, which are not this vat's fault
	for i := range l.owed {
		l.owed[i].since = time.Now() // the sync may have used up their time
	}
	return true
}

// A Latch says that deleting returns no space. It is stored, or each restart would delete another round in vain.
type Latch struct {
	NotFreeing bool `json:"not_freeing,omitempty"`
	// ResumeAt is the free space at which NotFreeing ends: half of what was deleted in vain is back.
	ResumeAt int64 `json:"resume_at,omitempty"`
	// ResumeBelow is the same mark in the bytes that no index explains, which writers
	// that use up the space as it comes back leave alone. It is 0 if it is not known.
	ResumeBelow int64 `json:"resume_below,omitempty"`
}

// NextLatch sets the latch once deleting has been tried enough, and clears it once the space is back.
// indexed says that the index is as the disk is.
func (g *Gauge) NextLatch(l Latch, r rules.Room, indexed bool) Latch {
	if g.lag.hopeless(r) {
		l = Latch{true, r.Disk + g.lag.lost/2, cmp.Or(min(g.unexplained, g.lag.level)-g.lag.lost/2, 1)}
		g.Forgive()
	} else if r.Disk >= l.ResumeAt || indexed && l.ResumeBelow != 0 && g.unexplained <= l.ResumeBelow {
		l = Latch{}
	}
	return l
}

// Forgive forgets the space that is still owed.
func (g *Gauge) Forgive() { g.lag = lag{} }
