package indexer

import (
	"slices"

	"github.com/vatd-project/vatd/vat"
)

// An unlink's event costs about half as much as a scan's look at a file. So a directory
// goes without its watch if it loses at least minEmptied files, and emptiedShare for each that stays.
const minEmptied, emptiedShare = 256, 4

// Mute spares the indexer the events of unlinking the files. The caller then calls end with those that it
// did not unlink after all. A directory that is nearly emptied gets its watch back from a scan in the
// next Update, which also finds whatever else has happened there.
func (x *Indexer) Mute(paths []string) (end func(spared []string)) {
	going, unwatched := map[string]int{}, map[string]bool{}
	for _, path := range paths {
		dir, _ := vat.Split(path)
		going[dir]++
	}
	for dir, files := range going {
		if x.nearlyEmptied(dir, files) && x.watcher.Suspend(dir) {
			unwatched[dir] = true
			x.Dirs.Doubt(dir)
			x.scans.add(dir, true)
		}
	}
	silent := func(path string) bool {
		dir, _ := vat.Split(path)
		return unwatched[dir]
	}
	unmute := x.watcher.Mute(slices.DeleteFunc(slices.Clone(paths), silent))
	return func(spared []string) { unmute(slices.DeleteFunc(slices.Clone(spared), silent)) }
}

func (x *Indexer) nearlyEmptied(dir string, going int) bool {
	if going < minEmptied {
		return false
	}
	most := going + going/emptiedShare
	names, err := x.Index().Names(dir, "", most+1)
	return err == nil && len(names) <= most
}
