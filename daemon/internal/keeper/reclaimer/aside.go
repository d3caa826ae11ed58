package reclaimer

import (
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// roots lists what has to be renamed to take the object out of sight.
func (w *whole) roots() (paths []string) {
	if w.Bundle != "" {
		return []string{w.Bundle}
	}
	for _, f := range w.Members {
		paths = append(paths, f.Path)
	}
	return paths
}

// withdraw sets an object aside, or else says why it stays. It looks again once no
// writer can reach it by name. After an error, something may be left aside.
func (w *whole) withdraw(r *Reclaimer, v *vat.Vat) (stays, err error) {
	aside := vat.Aside{Vat: v}
	v.Forget()
	if stays := w.check(r, v, inPlace); stays != nil {
		return stays, nil
	}
	roots, done := w.roots(), 0
	for done < len(roots) && stays == nil {
		r.Step("checked")
		if stays = aside.Take(roots[done]); stays == nil {
			done++
		}
	}
	if stays == nil {
		r.Step("set-aside")
		stays = w.check(r, v, w.setAside)
	}
	if stays != nil {
		for _, path := range slices.Backward(roots[:done]) {
			err = errors.Join(err, aside.PutBack(path))
		}
	}
	return stays, err
}

// doom takes objects out of the vat, durably, and points their permits at the trash. It
// returns why each one stays, if it does. After a crash all have gone, or none has.
func (r *Reclaimer) doom(v *vat.Vat, objects []*whole) (stays []error, err error) {
	aside := vat.Aside{Vat: v}
	aside.Prepare()
	defer aside.Lock()()
	stays = make([]error, len(objects))
	inodes := make([]uint64, len(objects))
	for i, w := range objects {
		if w.Bundle != "" && r.Pins.Has(w.Bundle) {
			info, _ := v.Stat(w.Bundle) // withdraw meets any error too
			inodes[i] = info.Inode
		}
		if stays[i], err = w.withdraw(r, v); err != nil {
			return nil, errors.Join(err, aside.PutAllBack())
		}
		// On a full disk only so many names fit aside. The rest keep their turn, for the next batch.
		if errors.Is(stays[i], syscall.ENOSPC) && slices.Contains(stays[:i], nil) {
			for j := i; j < len(stays); j++ {
				stays[j] = vat.ErrChanged
			}
			break
		}
	}
	if !slices.Contains(stays, nil) {
		return stays, nil
	}
	trashed, err := aside.Doom()
	if err != nil {
		return nil, errors.Join(err, aside.PutAllBack())
	}
	r.Step("doomed")
	dirs := map[string]bool{}
	for i, w := range objects {
		if stays[i] != nil {
			continue
		}
		dir, _ := vat.Split(w.Name())
		dirs[dir], dirs[trashed("")] = true, true
		r.Pins.Drop(w.Bundle, inodes[i])
		for j := range w.permits {
			victim := &w.permits[j].victim
			*victim = vat.Victim{Path: trashed(w.setAside(victim.Path)), Inode: victim.Inode, Modified: victim.Modified, MaxLinks: victim.MaxLinks,
				NoLease: true, Settled: true}
		}
	}
	// Otherwise a power cut could bring back a bundle without the files that are unlinked next.
	return stays, v.SyncRemovals(maps.Keys(dirs))
}

// unlinkChoices is unlinkAll for a batch that may have objects of several files.
func (r *Reclaimer) unlinkChoices(v *vat.Vat, batch []choice, background bool) (outcomes []error, indexed []string, err error) {
	var objects []*whole
	for i := range batch {
		if batch[i].whole != nil {
			objects = append(objects, batch[i].whole)
		}
	}
	if len(objects) == 0 {
		outcomes, indexed = r.unlinkAll(v, batch, background)
		return outcomes, indexed, nil
	}
	stays, err := r.doom(v, objects)
	if err != nil {
		return nil, nil, err
	}
	outcomes = make([]error, len(batch))
	var files []choice
	var from []int // where in the batch each is
	for i, c := range batch {
		if c.whole == nil {
			files, from = append(files, c), append(from, i)
			continue
		}
		outcomes[i], stays = stays[0], stays[1:]
		for j := 0; j < len(c.members) && outcomes[i] == nil; j++ {
			c.members[j].permit = c.whole.permits[j]
			files, from = append(files, c.members[j]), append(from, i)
		}
	}
	results, indexed := r.unlinkAll(v, files, background)
	for i, failed := range results {
		if batch[from[i]].whole == nil {
			outcomes[from[i]] = failed
		} else if failed != nil { // it is out of the vat all the same
			indexed = append(indexed, files[i].Path)
		}
	}
	r.emptyTrash(v)
	return outcomes, indexed, nil
}

// emptyTrash reports what it cannot remove, which the next deletion of an object tries again.
func (r *Reclaimer) emptyTrash(v *vat.Vat) {
	const shownAs = ".vatd/trash"
	aside := vat.Aside{Vat: v}
	r.Indexer.Skips.Remove(shownAs)
	if rules.Grouping(r.Config()) {
		aside.Prepare()
	}
	if err := aside.EmptyTrash(r.Progress); err != nil {
		r.Indexer.Skips.Add(shownAs, err)
	}
}
