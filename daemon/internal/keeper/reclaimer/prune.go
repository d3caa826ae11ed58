package reclaimer

import (
	"maps"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/vat"
)

// prune removes the directories that deleting has emptied. Those at the top of
// the vat are where writers expect to write, and stay.
func (r *Reclaimer) prune(v *vat.Vat, dirs map[string]bool) {
	keep := func(dir string) bool {
		if r.Pins.Has(dir) || !strings.Contains(dir, "/") {
			return true
		} else if !r.Dirs.Handed(dir) {
			return false
		} else if r.unpruned == nil {
			r.unpruned = map[string]bool{}
		}
		r.unpruned[dir] = true
		return true
	}
	for _, dir := range slices.Sorted(maps.Keys(dirs)) {
		delete(r.unpruned, dir)
		// Asking the index is cheaper than trying the disk, and most still hold files.
		if holds, _ := r.Indexer.Index().Holds(dir); !holds {
			v.Prune(dir, keep)
		}
		r.Progress()
	}
}
