package keeper

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A choice is a file picked for deletion.
type choice struct {
	store.Decision
	victim  vat.Victim
	disk    int64 // what the file system gets back
	forDisk bool  // the file system was short of space
}

// A chooser names the files to delete, in order, until a shortage is met. Real
// passes, dry runs and the test of whether room can be made all go through it.
type chooser struct {
	k     *Keeper
	v     *vat.Vat
	now   time.Time
	queue *retention.Queue[store.File]
	need  shortage
	// probes is how many more files are tried on the disk before they are chosen.
	// Removal checks each again anyway; probing keeps a file that must stay from
	// costing a commit.
	probes int
	chosen map[uint64]int64 // names, by inode, of files with hard links
	err    error
}

func (k *Keeper) newChooser(v *vat.Vat, need shortage, probes int) *chooser {
	v.Forget()
	now := k.env.Clock.Now()
	c := &chooser{k: k, v: v, now: now, queue: retention.NewQueue[store.File](now), need: need, probes: probes, chosen: map[uint64]int64{}}
	for name, h := range k.heads {
		if class := k.rules.Class(name); class != nil && (need.any() || class.Expired(now.Sub(time.Unix(0, h.file.Written)))) {
			c.queue.Add(&class.Class, c.source(h.file))
		}
	}
	return c
}

// source yields a class's files from its oldest on, reading ever larger pages.
func (c *chooser) source(oldest store.File) retention.Source[store.File] {
	page, last, pageSize := []store.File{oldest}, oldest, 8
	return func() (store.File, time.Time, bool) {
		if len(page) == 0 && c.err == nil {
			pageSize = min(4*pageSize, 2048)
			page, c.err = c.k.index.Load().Oldest(last.Label, &last, pageSize)
		}
		if len(page) == 0 || c.err != nil {
			return store.File{}, time.Time{}, false
		}
		last, page = page[0], page[1:]
		return last, time.Unix(0, last.Written), true
	}
}

// take returns up to limit files, in order.
func (c *chooser) take(limit int) (batch []choice) {
	for len(batch) < limit {
		next, ok := c.next()
		if !ok {
			break
		}
		if len(batch) == minBatch {
			batch = slices.Grow(batch, limit-len(batch))
		}
		batch = append(batch, next)
	}
	return batch
}

// next returns the next file to delete. It returns false when the shortage is
// met and nothing has expired, or when no file is left that may go.
func (c *chooser) next() (choice, bool) {
	for c.err == nil {
		next, found := c.queue.Peek()
		if !found || !next.Expired && !c.need.any() {
			break
		}
		c.queue.Pop()
		if chosen, ok := c.consider(next); ok && c.err == nil {
			return chosen, true
		}
	}
	return choice{}, false
}

func (c *chooser) consider(next retention.Victim[store.File]) (choice, bool) {
	k, f := c.k, next.File
	if k.deleter.skipping(f.Path) {
		return choice{}, false
	}
	// The index only suggests. What a file is comes from the pins and rules themselves.
	if k.label(f.Path) != f.Label {
		k.stale[f.Path] = true
		return choice{}, false
	}
	chosen := choice{
		Decision: store.Decision{Time: c.now.UnixNano(), Action: string(api.ActionDeleted), Reason: "it had the lowest value when room was needed",
			Vat: k.name, Class: f.Class, Path: f.Path, Bytes: f.Bytes, Age: int64(next.Age), Value: next.Value},
		victim: vat.Victim{Path: f.Path, Inode: f.Inode, Modified: f.Modified, Settled: next.Age >= k.rules.Node.Settle, NoLease: k.space.Shared},
		disk:   f.Bytes, forDisk: c.need.disk > 0,
	}
	if next.Expired {
		chosen.Action, chosen.Reason = string(api.ActionExpired), "it had reached its class's max_age"
	} else if c.need.bytes() <= 0 {
		chosen.Reason = "it had the lowest value when inodes ran short"
	}
	links := f.Links
	if c.probes > 0 || links > 1 {
		c.probes--
		k.beat()
		info, err := c.v.Removable(chosen.victim)
		// What somebody else has freed is not yet out of the index's totals.
		if errors.Is(err, fs.ErrNotExist) || info.Dir {
			c.need.quota -= f.Bytes
		} else if errors.Is(err, vat.ErrChanged) {
			c.need.quota -= max(f.Bytes-info.Bytes, 0)
		}
		if err != nil {
			k.spare(f.Path, err)
			c.probes++
			return choice{}, false
		}
		links = info.Links
	}
	chosen.victim.MaxLinks = links
	inodes := int64(1)
	if links > 1 {
		var names int64
		names, c.err = k.index.Load().LinkedNames(f.Inode)
		if names = max(names, 1); int64(links) > names && c.need.quota <= 0 && !next.Expired {
			return choice{}, false // it has a name elsewhere, so deleting it here frees nothing
		}
		if c.chosen[f.Inode]++; c.chosen[f.Inode] < names {
			chosen.Bytes = 0
		}
		if c.chosen[f.Inode] < int64(links) {
			chosen.disk, inodes = 0, 0
		}
	}
	c.need = shortage{c.need.quota - chosen.Bytes, c.need.disk - chosen.disk, c.need.inodes - inodes}
	return chosen, true
}

// spare notes why a chosen file stays.
func (k *Keeper) spare(path string, why error) {
	switch {
	case errors.Is(why, vat.ErrBusy), errors.Is(why, vat.ErrRecent):
	case errors.Is(why, vat.ErrChanged), errors.Is(why, fs.ErrNotExist):
		k.stale[path] = true
	default:
		k.skip(path, why)
	}
}
