package reclaimer

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// keptShare is the part of a vat's capacity that keep_dirs keeps side by side in one directory.
// More than that are not cameras or hosts but one for each event, and would in time fill the vat.
const keptShare = 20

// A lastFile is the file or bundle whose going may have left a directory empty.
type lastFile struct{ path, class string }

// keepsDir reports whether a directory above last stays even when it is empty.
// siblingsGone is the bytes beside it that are still counted, but as good as removed.
func (r *Reclaimer) keepsDir(dir string, last lastFile, siblingsGone int64) bool {
	depth := 1 + strings.Count(dir, "/")
	if dir == "" || r.Pins.Has(dir) || r.Config().Class(dir) != nil {
		return true
	} else if depth > r.Config().KeptDepth(last.path) {
		return false
	}
	_, siblings := r.Indexer.DirSizes.Of(dir)
	capacity := r.Config().Vat(r.Vat).Capacity
	return depth == 1 || capacity == 0 || siblings-siblingsGone <= capacity/keptShare
}

// emptied is the log's entry for a directory that goes with the file.
func (last lastFile) emptied(r *Reclaimer, dir string) store.Decision {
	bytes, _ := r.Indexer.DirSizes.Of(dir)
	reason := "it was an empty directory once its last file had gone"
	if 1+strings.Count(dir, "/") <= r.Config().KeptDepth(last.path) {
		reason += ", and one of too many for keep_dirs to keep"
	}
	return store.Decision{Time: r.Clock.Now().UnixNano(), Action: string(api.ActionPruned), Reason: reason, Vat: r.Vat, Class: last.class, Path: dir, Bytes: bytes}
}

// mayHaveEmptied has the next prune look at the directory of a file or bundle that has gone.
func (r *Reclaimer) mayHaveEmptied(path, class string) {
	r.Indexer.DirSizes.Drop(path) // a bundle's event comes only after the next measure
	if r.unpruned == nil {
		r.unpruned = map[string]lastFile{}
	}
	dir, _ := vat.Split(path)
	r.unpruned[dir] = lastFile{path, class}
}

// prune removes the directories that deleting has emptied, and logs them in one commit.
func (r *Reclaimer) prune(v *vat.Vat) error {
	todo := r.unpruned
	r.unpruned = map[string]lastFile{}
	var removed []store.Decision
	for _, dir := range slices.Sorted(maps.Keys(todo)) {
		last := todo[dir]
		// Asking the index is cheaper than trying the disk, and most still hold files.
		holds, _ := r.Indexer.Index().Holds(dir)
		for ; !holds && !r.keepsDir(dir, last, 0); dir, _ = vat.Split(dir) {
			if r.Dirs.Handed(dir) { // it waits until the writer's time is up
				r.unpruned[dir] = last
				break
			} else if v.RemoveDir(dir) != nil { // most often it is not empty
				break
			}
			removed = append(removed, last.emptied(r, dir))
			r.Indexer.DirSizes.Drop(dir)
		}
		if r.Config().Vat(r.Vat).Capacity > 0 {
			r.Indexer.DirSizes.Refresh(v, dir)
		}
		r.Progress()
	}
	if len(removed) == 0 {
		return nil
	}
	r.unlogged.dirs += int64(len(removed))
	r.Deleted(removed)
	return r.Indexer.Apply(store.Update{Log: removed})
}

// An Emptying works out which directories would go with the files that are being chosen. It removes nothing.
type Emptying struct {
	r    *Reclaimer
	v    *vat.Vat
	dirs map[string]emptied
}

// emptied is what would become of one directory.
type emptied struct {
	gone      int   // names
	goneBytes int64 // of the directories among them
	atLeast   int   // names that it holds
}

// NewEmptying starts with no file chosen.
func (r *Reclaimer) NewEmptying(v *vat.Vat) *Emptying {
	return &Emptying{r: r, v: v, dirs: map[string]emptied{}}
}

// Without takes one more file or bundle as gone, and returns the directories that would follow it, deepest first.
func (e *Emptying) Without(path, class string) (removed []store.Decision) {
	last := lastFile{path, class}
	bytes, _ := e.r.Indexer.DirSizes.Of(path)
	for dir, _ := vat.Split(path); dir != "" && e.lose(dir, last, bytes); {
		above, _ := vat.Split(dir)
		if e.r.keepsDir(dir, last, e.dirs[above].goneBytes) || e.r.Dirs.Handed(dir) {
			break
		}
		d := last.emptied(e.r, dir)
		removed, dir, bytes = append(removed, d), above, d.Bytes
	}
	return removed
}

// lose takes one name out of a directory, and reports whether it was the last.
func (e *Emptying) lose(dir string, last lastFile, bytes int64) bool {
	d, known := e.dirs[dir]
	if !known && e.r.keepsDir(dir, last, 0) {
		d.atLeast = math.MaxInt // so it need not be read
	}
	d.gone, d.goneBytes = d.gone+1, d.goneBytes+bytes
	if d.gone >= d.atLeast {
		// Reading well ahead keeps the work in proportion to the names that go.
		const ahead = 4
		d.atLeast, _ = e.v.CountNames(dir, ahead*d.gone) // one that cannot be read counts none, and stays
	}
	e.dirs[dir] = d
	return d.gone == d.atLeast
}

// creditDirs takes the directories that would go with chosen files, or a bundle, off what is needed under the capacity.
func (c *chooser) creditDirs(paths ...string) {
	charged := c.r.Ledger.Last().Status.DirectoryBytes
	if c.short.Quota <= 0 || c.dirsCredited >= charged {
		return
	} else if c.emptying == nil {
		c.emptying = c.r.NewEmptying(c.v)
	}
	var bytes int64
	for _, path := range paths {
		bytes += c.r.Indexer.DirSizes.OfTree(path)
		for _, d := range c.emptying.Without(path, "") {
			bytes += d.Bytes
		}
	}
	bytes = min(bytes, charged-c.dirsCredited)
	c.dirsCredited += bytes
	c.need.Free(rules.Shortage{Quota: bytes})
}
