package indexer

import (
	"errors"
	"io/fs"
	"maps"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// arrivals is what the indexer remembers in order to tell when files came to the vat.
// It starts afresh with each Attach.
type arrivals struct {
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

func newArrivals(firstScan int, totals *store.Totals) arrivals {
	a := arrivals{firstScan: firstScan, newDirs: map[string]bool{}}
	for _, g := range totals.Groups {
		if len(g.Spans) > 0 {
			a.newestAtStart = max(a.newestAtStart, g.Spans[len(g.Spans)-1].Newest)
		}
	}
	return a
}

// tendArrivals follows the configuration, and relabels the files whose arrival no longer protects them.
func (x *Indexer) tendArrivals(v *vat.Vat) error {
	if err := x.configureArrivals(v); err != nil {
		return err
	}
	if len(x.scans.pending) == 0 {
		clear(x.arrivals.newDirs)
		x.arrivals.departed.forgetOld()
	}
	for _, g := range x.Index().Totals().Groups {
		if g.JustArrived && g.Files > 0 {
			if err := x.release(g.Label); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *Indexer) configureArrivals(v *vat.Vat) (err error) {
	a, cfg := &x.arrivals, x.Config()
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
		a.marked, err = x.markedAt(v)
	}
	if err != nil {
		return err
	}
	// Files that a longer min_age protects again are safe at once, but count as room until they are relabelled.
	if a.config != nil && tracked && !maps.Equal(minAges, a.minAges) {
		x.Rescan()
	}
	a.config, a.minAges, a.tracked = cfg, minAges, tracked
	return nil
}

func (x *Indexer) markedAt(v *vat.Vat) (int64, error) {
	marked, err := v.Marked()
	switch now := x.Clock.Read(); {
	case errors.Is(err, fs.ErrNotExist): // a preview of what marking it now would lead to
		return math.MaxInt64, nil
	case err == nil && marked > now.Now.Add(now.Skew).UnixNano()+eventLag: // a wrong date must not hide arrivals
		return 0, nil
	}
	return marked, err
}

// release takes all that are due at once: until then, files worth more would be deleted in their place.
func (x *Indexer) release(label store.Label) error {
	cutoff := int64(math.MaxInt64)
	if minAge := x.arrivals.minAges[label.Class]; minAge > 0 {
		cutoff = x.Clock.Now().Add(-minAge).UnixNano()
	}
	for {
		due, err := x.Index().ArrivedBy(label, cutoff, maxCommit)
		if err != nil || len(due) == 0 {
			return err
		}
		changes := make([]store.Change, len(due))
		for i, f := range due {
			f.JustArrived = false
			changes[i].File = f
		}
		if err := x.Apply(store.Update{Changes: changes}); err != nil {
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
