package reclaimer

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A choice is a file, or an object of several, picked for deletion.
type choice struct {
	store.Decision
	permit  permit
	disk    int64 // what the file system gets back
	file    store.File
	forDisk bool // the file system was short of space
	// whole and members are set for an object of several files, and permit is not.
	whole   *whole
	members []choice
}

// A chooser names the files to delete, in order, until a shortage is met. Real
// passes, dry runs and the test of whether room can be made all go through it.
type chooser struct {
	r       *Reclaimer
	v       *vat.Vat
	now     time.Time
	queue   *retention.Queue[candidate]
	balance ledger.Balance
	need    rules.Need
	// short is the need at the value of the file in hand.
	short rules.Shortage
	// probes is how many more files are tried on the disk before they are chosen.
	// Removal checks each again anyway; probing keeps a file that must stay from
	// costing a commit.
	probes int
	chosen map[uint64]int64 // names, by inode, of files with hard links
	met    metObjects
	// full says that take has stopped at its limit.
	full bool
	// See creditDirs.
	emptying     *Emptying
	dirsCredited int64
	// relying has the neighbours whose files it has counted on.
	relying  []*ledger.Measure
	reliance Reliance
	// See outrankedByOpen. blocked says that it has stopped for that reason.
	openCheckedTo, outranked float64
	blocked                  bool
	sized                    *sizedChoice // nil if no class has a floor or a cap
	err                      error
}

func (r *Reclaimer) newChooser(v *vat.Vat, need rules.Need, probes int, preview bool) *chooser {
	v.Forget()
	now, short := r.Clock.Now(), need.At(0)
	c := &chooser{r: r, v: v, now: now, queue: retention.NewQueue[candidate](now), balance: r.Ledger.Balance(), need: need, short: short,
		probes: probes, chosen: map[uint64]int64{}, met: metObjects{}}
	c.startSizes(preview)
	for name, h := range r.heads {
		if class := r.Config().Class(name); class != nil && (short.Any() || class.Expired(now.Sub(time.Unix(0, h.file.Written)))) {
			c.queue.Add(&class.Class, c.source(r.Indexer.Index(), candidate{File: h.file}))
		}
	}
	if short.Disk > 0 || short.Inodes > 0 {
		c.addNeighbours()
	}
	return c
}

// Most passes need a few files of a class, and some need a great many.
const firstPage, pageGrowth, largestPage = 8, 4, 2048

// source yields a class's files from its oldest on, reading ever larger pages.
func (c *chooser) source(ix *store.Index, last candidate) retention.Source[candidate] {
	page, pageSize := []store.File{last.File}, firstPage
	return func() (candidate, time.Time, bool) {
		if len(page) == 0 && c.err == nil {
			var err error
			pageSize = min(pageGrowth*pageSize, largestPage)
			page, err = ix.Oldest(last.Label, &last.File, pageSize)
			if last.owner == nil { // a neighbour that cannot read its index deletes nothing
				c.err = err
			}
		}
		if len(page) == 0 || c.err != nil {
			return candidate{}, time.Time{}, false
		}
		last.File, page = page[0], page[1:]
		return last, time.Unix(0, last.Written), !c.endsAtFloor(last)
	}
}

// take returns up to limit files, in order, or more if that keeps an object whole.
func (c *chooser) take(limit int) (batch []choice) {
	for files := 0; !c.full; c.full = files >= limit {
		next, ok := c.next()
		if !ok {
			break
		}
		if len(batch) == minBatch {
			batch = slices.Grow(batch, limit-len(batch))
		}
		batch, files = append(batch, next), files+max(len(next.members), 1)
	}
	return batch
}

// offer considers a file out of its turn.
func (c *chooser) offer(f store.File, expired bool) (choice, bool) {
	known := rules.FileOf(c.r.Config(), f.Label, f.Written, c.now)
	if known.Class == nil || c.err != nil {
		return choice{}, false
	}
	return c.consider(retention.Victim[candidate]{File: candidate{File: f}, Age: known.Age, Value: known.Class.Curve.Value(known.Age), Expired: expired})
}

// next returns the next file to delete. It returns false when the shortage is
// met and nothing has expired, or when no file is left that may go.
func (c *chooser) next() (choice, bool) {
	if chosen, ok := c.nextPastCap(); ok {
		return chosen, true
	}
	for c.err == nil {
		next, found := c.queue.Peek()
		c.short = c.need.At(next.Value)
		if next.Expired {
			c.short = c.need.At(0)
		} else if !found && c.openFloors() {
			continue
		} else if !found || !c.short.Any() {
			break
		}
		c.queue.Pop()
		if !next.Expired && c.outrankedByOpen(next.Value) {
			c.blocked = true
			break
		} else if next.File.owner != nil {
			c.countOn(next)
			continue
		}
		if chosen, ok := c.considerSized(next); ok && c.err == nil {
			return chosen, true
		}
	}
	return choice{}, false
}

func (c *chooser) consider(next retention.Victim[candidate]) (choice, bool) {
	if rules.KinshipOf(c.r.Config(), next.File.Path).Alone() {
		return c.considerFile(next)
	}
	return c.considerObject(next)
}

// decision is what the log is to say of a file that goes now.
func (c *chooser) decision(next retention.Victim[candidate]) store.Decision {
	f := &next.File
	d := store.Decision{Time: c.now.UnixNano(), Action: string(api.ActionDeleted), Reason: "it had the lowest value when room was needed",
		Vat: c.r.Vat, Class: f.Class, Path: f.Path, Bytes: f.Bytes, Age: int64(next.Age), Value: next.Value}
	if next.Expired {
		d.Action, d.Reason = string(api.ActionExpired), "it had reached its class's max_age"
	} else if c.short.Bytes() <= 0 {
		d.Reason = "it had the lowest value when inodes ran short"
	}
	return d
}

func (c *chooser) considerFile(next retention.Victim[candidate]) (choice, bool) {
	r, f := c.r, next.File.File
	if r.Indexer.Skips.Has(f.Path) {
		return choice{}, false
	}
	// The index only suggests. What a file is comes from the pins and rules themselves.
	if label := r.Pins.Label(r.Config(), f.Path); label.Class != f.Class || label.Held != f.Held || !f.Held && r.Pins.HoldsInode(f.Inode) {
		r.Indexer.Recheck(f.Path)
		return choice{}, false
	}
	permit, err := r.permit(rules.Delete, f, c.now)
	if err != nil {
		return choice{}, false
	}
	chosen := choice{Decision: c.decision(next), permit: permit, file: f, disk: f.Bytes, forDisk: c.short.Disk > 0}
	links := f.Links
	// A file with few blocks for its size may have got the rest since it was indexed.
	if c.probes > 0 || links > 1 || f.Bytes < f.Size/2 {
		c.probes--
		r.Progress()
		info, err := c.v.Removable(permit.victim)
		// What somebody else has freed is not yet out of the index's totals.
		if errors.Is(err, fs.ErrNotExist) || info.Dir {
			c.need.Free(rules.Shortage{Quota: f.Bytes})
		} else if errors.Is(err, vat.ErrChanged) {
			c.need.Free(rules.Shortage{Quota: max(f.Bytes-info.Bytes, 0)})
		}
		if err != nil {
			r.spare(f, err)
			c.probes++
			return choice{}, false
		}
		links, chosen.disk = info.Links, info.Bytes
	}
	chosen.permit.victim.MaxLinks = links
	share, frees := c.shareOf(f, links, chosen.disk)
	if !frees && !c.wantsName(next) {
		return choice{}, false
	}
	chosen.Bytes, chosen.disk = share.Quota, share.Disk
	c.need.Free(share)
	c.creditDirs(f.Path)
	return chosen, true
}

// wantsName reports whether a name is worth deleting even if the disk gets nothing back.
func (c *chooser) wantsName(next retention.Victim[candidate]) bool {
	return c.short.Quota > 0 || next.Expired || c.sized != nil && c.sized.forCap
}

// shareOf counts a name as chosen, and returns what comes back with it. frees is
// false if the file has a name outside the vat, so that the disk never gets it back.
func (c *chooser) shareOf(f store.File, links uint32, disk int64) (share rules.Shortage, frees bool) {
	share = rules.Shortage{Quota: f.Bytes, Disk: disk, Inodes: 1}
	if links < 2 {
		return share, true
	}
	names, err := c.r.Indexer.Index().LinkedNames(f.Inode)
	names, c.err = max(names, 1), cmp.Or(c.err, err)
	c.chosen[f.Inode]++
	if c.chosen[f.Inode] < names {
		share.Quota = 0
	}
	if c.chosen[f.Inode] < int64(links) {
		share.Disk, share.Inodes = 0, 0
	}
	return share, int64(links) <= names
}

// spare notes why a chosen file stays.
func (r *Reclaimer) spare(f store.File, why error) {
	switch {
	case errors.Is(why, vat.ErrBusy), errors.Is(why, vat.ErrRecent):
		r.open.note(f)
	case errors.Is(why, vat.ErrChanged), errors.Is(why, fs.ErrNotExist):
		r.Indexer.Recheck(f.Path)
	default:
		r.Indexer.Skips.Add(f.Path, why)
	}
}
