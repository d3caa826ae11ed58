package indexer

import (
	"errors"
	"io/fs"
	"maps"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// arrivals is what the indexer remembers in order to tell when files came to the vat.
// It starts afresh with each Attach.
type arrivals struct {
	x       *Indexer
	config  *config.Config
	minAges map[string]time.Duration // by class, where there is one
	// tracked says that some class has a use for arrivals. They are then kept for all
	// files, as any may be renamed into that class.
	tracked bool
	marked  int64 // when the vat was marked, by the disk's clock
	// firstScan is the number of the scan that Attach began, and newestAtStart the newest date in the index then.
	firstScan     int
	newestAtStart int64
	newDirs       map[string]bool
	departed      departures
}

func newArrivals(x *Indexer, firstScan int) arrivals {
	a := arrivals{x: x, firstScan: firstScan, newDirs: map[string]bool{}}
	for _, g := range x.Index().Totals().Groups {
		if len(g.Spans) > 0 {
			a.newestAtStart = max(a.newestAtStart, g.Spans[len(g.Spans)-1].Newest)
		}
	}
	return a
}

// tend follows the configuration, and relabels the files whose arrival no longer protects them.
func (a *arrivals) tend(v *vat.Vat) error {
	if err := a.configure(v); err != nil {
		return err
	}
	if len(a.x.scans.pending) == 0 {
		clear(a.newDirs)
		a.departed.forgetOld()
	}
	for _, g := range a.x.Index().Totals().Groups {
		if g.JustArrived && g.Files > 0 {
			if err := a.release(g.Label); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *arrivals) configure(v *vat.Vat) (err error) {
	cfg := a.x.Config()
	if a.config == cfg {
		return nil
	}
	minAges, tracked := map[string]time.Duration{}, false
	for _, class := range cfg.Classes {
		if class.MinAge > 0 {
			minAges[class.Name] = class.MinAge
		}
		tracked = tracked || class.MinAge > 0 || class.AgeFrom != config.AgeFromWrite
	}
	if tracked {
		a.marked, err = markedAt(v, a.x.Clock.Read())
	}
	if err != nil {
		return err
	}
	// Files that a longer min_age protects again are safe at once, but count as room until they are relabelled.
	if a.config != nil && tracked && !maps.Equal(minAges, a.minAges) {
		a.x.Rescan()
	}
	a.config, a.minAges, a.tracked = cfg, minAges, tracked
	return nil
}

func markedAt(v *vat.Vat, now clock.Saved) (int64, error) {
	marked, err := v.Marked()
	switch {
	case errors.Is(err, fs.ErrNotExist): // a preview of what marking it now would lead to
		return math.MaxInt64, nil
	case err == nil && marked > now.Now.Add(now.Skew).UnixNano()+eventLag: // a wrong date must not hide arrivals
		return 0, nil
	}
	return marked, err
}

// release takes all that are due at once: until then, files worth more would be deleted in their place.
func (a *arrivals) release(label store.Label) error {
	cutoff := int64(math.MaxInt64)
	if minAge := a.minAges[label.Class]; minAge > 0 {
		cutoff = a.x.Clock.Now().Add(-minAge).UnixNano()
	}
	for {
		due, err := a.x.Index().ArrivedBy(label, cutoff, maxCommit)
		if err != nil || len(due) == 0 {
			return err
		}
		changes := make([]store.Change, len(due))
		for i, f := range due {
			f.JustArrived = false
			changes[i].File = f
		}
		if err := a.x.Apply(store.Update{Changes: changes}); err != nil {
			return err
		}
	}
}

const (
	// departuresLast covers the two events of a rename being taken in different turns.
	departuresLast = 5 * time.Second
	// maxDepartures bounds their memory to about 100 MB. Past it, renamed files count as arrivals.
	maxDepartures = 1 << 20
)

// departures are the files that have lately left the index, by inode. They may be
// about to turn up under another name, and are kept for as long as scans are under way.
type departures struct {
	recent, older map[uint64]departure
	turned        time.Time
}

type departure struct{ modified, size, arrived, born int64 }

func (d *departures) note(f store.File) {
	if d.recent == nil {
		d.recent = map[uint64]departure{}
	}
	if len(d.recent)+len(d.older) < maxDepartures {
		d.recent[f.Inode] = departure{f.Modified, f.Size, f.Arrived, f.Born}
	}
}

// find returns the zero File if there is none.
func (d *departures) find(inode uint64) store.File {
	for _, generation := range [...]map[uint64]departure{d.recent, d.older} {
		if f, found := generation[inode]; found {
			return store.File{Inode: inode, Modified: f.modified, Size: f.size, Arrived: f.arrived, Born: f.born}
		}
	}
	return store.File{}
}

func (d *departures) forgetOld() {
	if time.Since(d.turned) > departuresLast {
		d.recent, d.older, d.turned = nil, d.recent, time.Now()
	}
}
