package indexer

import (
	"slices"

	"github.com/vatd-project/vatd/vat"
)

// DirSizes counts the blocks of a vat's directories. It is kept in memory only, and
// errs on the low side: what it has yet to see is never a reason to delete.
type DirSizes struct {
	byParent map[string]*subdirs
	root     int64
	total    int64
	// beforeScan is the total from before the scan of the whole vat that is under way, which may
	// meet a renamed tree under its new name before it finds the old one gone.
	beforeScan int64
	scanning   bool
}

// subdirs are the directories directly in one.
type subdirs struct {
	bytes map[string]int64 // by path
	total int64
}

// Total is the bytes of all directories.
func (d *DirSizes) Total() int64 {
	if d.scanning {
		return min(d.total, d.beforeScan)
	}
	d.beforeScan = d.total
	return d.total
}

// Of returns the bytes counted for a directory, and for it and its siblings together.
func (d *DirSizes) Of(dir string) (own, withSiblings int64) {
	above, _ := vat.Split(dir)
	if s := d.byParent[above]; s != nil {
		return s.bytes[dir], s.total
	}
	return 0, 0
}

// OfTree returns the bytes of a directory and of all those below it.
func (d *DirSizes) OfTree(dir string) int64 {
	bytes, _ := d.Of(dir)
	if s := d.byParent[dir]; s != nil {
		for sub := range s.bytes {
			bytes += d.OfTree(sub)
		}
	}
	return bytes
}

// OfPathsTo returns the bytes of the directories and of those above them.
func (d *DirSizes) OfPathsTo(dirs []string) (total int64) {
	counted := map[string]bool{"": true}
	for _, dir := range dirs {
		for ; !counted[dir]; dir, _ = vat.Split(dir) {
			bytes, _ := d.Of(dir)
			counted[dir], total = true, total+bytes
		}
	}
	return total
}

func (d *DirSizes) set(dir string, bytes int64) {
	if dir == "" {
		d.total, d.root = d.total+bytes-d.root, bytes
		return
	}
	above, _ := vat.Split(dir)
	s := d.byParent[above]
	if s == nil {
		s = &subdirs{bytes: map[string]int64{}}
		d.byParent[above] = s
	}
	grown := bytes - s.bytes[dir]
	s.bytes[dir], s.total, d.total = bytes, s.total+grown, d.total+grown
}

// Drop forgets a directory and all below it.
func (d *DirSizes) Drop(dir string) {
	if s := d.byParent[dir]; s != nil {
		for sub := range s.bytes {
			d.Drop(sub)
		}
	}
	above, _ := vat.Split(dir)
	if s := d.byParent[above]; s != nil {
		s.total, d.total = s.total-s.bytes[dir], d.total-s.bytes[dir]
		delete(s.bytes, dir)
		if len(s.bytes) == 0 {
			delete(d.byParent, above)
		}
	}
}

// listed takes a scan's listing of a directory.
func (d *DirSizes) listed(dir string, l vat.Listing) {
	if s := d.byParent[dir]; s != nil {
		for sub := range s.bytes {
			_, name := vat.Split(sub)
			if _, found := slices.BinarySearch(l.Dirs, name); !found {
				d.Drop(sub)
			}
		}
	}
	if l.Info.Dir {
		d.set(dir, l.Info.Bytes)
	} else {
		d.Drop(dir)
	}
}

// Refresh looks again at a directory that has gained or lost names, which changes its size with no event.
func (d *DirSizes) Refresh(v *vat.Vat, dir string) {
	var info vat.Info
	if dir == "" {
		info, _ = v.StatRoot()
	} else if d.knows(dir) { // or else a scan is on its way to it
		info, _ = v.Stat(dir)
	}
	if info.Dir { // after an error the old size stays
		d.set(dir, info.Bytes)
	}
}

func (d *DirSizes) knows(dir string) (known bool) {
	above, _ := vat.Split(dir)
	if s := d.byParent[above]; s != nil {
		_, known = s.bytes[dir]
	}
	return known
}

// refreshAbove refreshes the directories that hold the paths.
func (d *DirSizes) refreshAbove(v *vat.Vat, seen []sighting) {
	done := map[string]bool{}
	for _, s := range seen {
		if dir, _ := vat.Split(s.path); !done[dir] {
			done[dir] = true
			d.Refresh(v, dir)
		}
	}
}
