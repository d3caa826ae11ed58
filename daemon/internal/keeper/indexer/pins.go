package indexer

import (
	"errors"
	"io/fs"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// replaceWindow is how long after a pinned file has gone a new one of its name counts as
// its replacement. Some programs unlink a file and then write it anew.
const replaceWindow = time.Second

func (x *Indexer) followPins(v *vat.Vat, seen []sighting) {
	x.Pins.Follow(v, func(yield func(string, vat.Info) bool) {
		for _, s := range seen {
			if (s.err == nil || errors.Is(s.err, fs.ErrNotExist)) && !yield(s.path, s.info) {
				return
			}
		}
	})
}

// endSearches tells the pins which of their files are nowhere in the vat, once the index has caught up.
func (x *Indexer) endSearches(v *vat.Vat) error {
	if len(x.scans.pending) == 0 {
		x.held.report(x.Pins)
	}
	before := time.Now().Add(-replaceWindow)
	if x.Polled() { // only a scan that began afterwards can tell
		before = x.scans.lastWhole.Add(-x.scans.lastTook)
	}
	if x.watcher == nil || len(x.scans.pending) > 0 || !x.Pins.Seeks(before) {
		return nil
	}
	x.watcher.CatchUp(v)
	if err := x.takeChanges(v); err != nil {
		return err
	}
	if len(x.scans.pending) == 0 {
		x.Pins.GiveUp(before)
	}
	return nil
}
