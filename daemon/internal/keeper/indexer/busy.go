package indexer

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// Even an event that the kernel merges adds a tenth to a write of 4 KiB, and a watch cannot
// leave out one file. So a small directory with a busy writer goes without its watch for a
// while, and is compared with the index at every turn instead.
const (
	// A comparison takes about a millisecond at that size.
	maxBusyNames = 256
	maxBusyDirs  = 4
	busyFor      = time.Second
)

// busyDirs are the directories that are without a watch. It starts afresh with each Attach.
type busyDirs struct {
	x     *Indexer
	until map[string]time.Time
}

// poll returns the paths in them that the index does not have as they are. The
// watch comes back through a scan, which also finds whatever else has happened there.
func (b *busyDirs) poll(v *vat.Vat) (changed []string) {
	x := b.x
	for _, dir := range x.watcher.TakeBusy() {
		b.add(v, dir)
	}
	for dir, until := range b.until {
		paths, whole := b.compare(v, dir)
		changed = append(changed, paths...)
		if !whole || time.Now().After(until) {
			delete(b.until, dir)
			x.watcher.EndMute()
			x.Dirs.Doubt(dir)
			x.scans.add(dir, true)
		}
		x.Changed.Send() // for the next turn, as an event would
		x.Progress()
	}
	return changed
}

// add takes a directory's watch away, if it is one that can be polled.
func (b *busyDirs) add(v *vat.Vat, dir string) {
	if _, polled := b.until[dir]; polled || len(b.until) >= maxBusyDirs {
		return
	}
	names, err := v.CountNames(dir, maxBusyNames)
	if err == nil && names <= maxBusyNames && b.x.watcher.Suspend(dir) {
		b.until[dir] = time.Now().Add(busyFor)
	}
}

// compare returns the files that differ. whole is false if it takes a scan to find them all.
func (b *busyDirs) compare(v *vat.Vat, dir string) (changed []string, whole bool) {
	l, err := v.List(dir)
	if err != nil || len(l.Dirs) > 0 {
		return nil, false
	}
	ix := b.x.Index()
	names, err := ix.Names(dir, "", maxBusyNames+1)
	names = slices.AppendSeq(names, l.Files.Drain())
	slices.Sort(names)
	names = slices.Compact(names)
	if err != nil || len(names) > maxBusyNames {
		return nil, false
	}
	indexed, err := ix.GetAll(len(names), func(i int) string { return vat.Join(dir, names[i]) })
	for i, f := range indexed {
		path := vat.Join(dir, names[i])
		info, err := v.Stat(path)
		same := err == nil && unchanged(f, info) && f.Bytes == info.Bytes && f.Links == info.Links
		if neither := err != nil && f.Path == ""; !same && !neither {
			changed = append(changed, path)
		}
	}
	return changed, err == nil
}
