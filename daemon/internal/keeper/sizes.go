package keeper

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/sizes"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// membership is a vat's place in the node's census.
type membership struct {
	member *sizes.Member // nil while its files are not known, or no class has sizes
	// counted is the index whose sources are being counted, under the labels with that digest.
	counted *store.Index
	labels  string
}

// joinCensus tells the other vats of this one, and takes a view of them all.
// It comes before a change is weighed, so that of two vats at least one sees the other.
func (l *loop) joinCensus(m *ledger.Measure) error {
	if l.settings.sizes == nil && l.reclaimer.Sizes.View() == nil && l.census.counted == nil {
		return nil
	}
	defer l.reclaimer.Sizes.Refresh()
	if l.settings.sizes == nil || !l.indexer.Known() {
		l.leaveCensus()
		return l.countSources(nil)
	} else if err := l.countSources(m.Index); err != nil {
		return err
	}
	l.census.member = &sizes.Member{Vat: l.name, Index: m.Index, Labels: l.settings.labelsDigest, Sizes: l.settings.sizes, Room: m.Status.Room,
		Verified: !m.QuotaUnverified, Accepted: !l.limitsChanged(), Wake: m.Wake,
		Hung:    func() bool { return elapsed(&l.activity.loop) > l.env.Patience.Stall },
		Deletes: func() bool { return l.ledger.Last().State.MayExpire },
		Stays:   func(path string) bool { return l.ledger.Last().Stuck[path] || l.reclaimer.Sizes.Stays(path) }}
	l.env.Census.Join(l.census.member)
	return nil
}

// noteAccepted lets the caps apply in the very turn in which a change has been found harmless.
func (l *loop) noteAccepted() {
	if was := l.census.member; was != nil && !was.Accepted && !l.limitsChanged() {
		is := *was
		is.Accepted, l.census.member = true, &is
		l.env.Census.Join(&is)
	}
}

func (l *loop) leaveCensus() {
	l.census.member = nil
	l.env.Census.Leave(l.name)
}

// countSources has an index count its sources, if any class has some. With nil, none does.
func (l *loop) countSources(ix *store.Index) error {
	cfg, was := l.settings.Config, l.census
	if !slices.ContainsFunc(cfg.Classes, func(c config.Class) bool { return len(c.Sources) > 0 }) {
		ix = nil
	}
	if ix == was.counted && l.settings.labelsDigest == was.labels {
		return nil
	}
	var err error
	if ix != nil {
		err = ix.CountSources(func(name, path string) (string, bool) {
			if class := cfg.Class(name); class != nil {
				return class.SourceOf(path)
			}
			return "", false
		})
	} else if was.counted != nil {
		err = was.counted.CountSources(nil)
	}
	if err == nil {
		l.census.counted, l.census.labels = ix, l.settings.labelsDigest
	}
	return err
}

// lookAtNode is the reclaimer's Sizes.Look.
func (l *loop) lookAtNode() *sizes.View {
	if l.census.member == nil {
		return nil
	}
	return l.env.Census.View(l.env.Store, l.census.member, l.settings.Config, l.env.Clock.Now())
}

// outsideFloors leaves out the files that min_size keeps.
func (l *loop) outsideFloors(files []store.File, now time.Time) []store.File {
	if l.census.member == nil {
		return files
	}
	return slices.DeleteFunc(slices.Clone(files), func(f store.File) bool {
		known := rules.FileOf(l.settings.Config, f.Label, f.Written, now)
		known.InFloor = l.reclaimer.Sizes.InFloor(f)
		return rules.WhyKeep(rules.Delete, known)&rules.Floor != 0
	})
}

// floorDates is for Measure.FloorFrom.
func (l *loop) floorDates() map[string]int64 {
	view := l.reclaimer.Sizes.View()
	if view == nil {
		return nil
	}
	dates := map[string]int64{}
	for name, s := range l.settings.sizes {
		if s.Min > 0 {
			dates[name] = view.FloorFrom(l.settings.Class(name))
		}
	}
	return dates
}

// Backdate says that the claim's data will be that old when it is stored, and so perhaps outside its class's floor.
func (c *Claim) Backdate(age time.Duration) {
	if c.MinSize > 0 && age > 0 && c.k.env.Clock.Now().Add(-age).UnixNano() < c.k.ledger.Last().FloorFrom[c.Class()] {
		c.MinSize = 0
	}
}

// sizeHarm weighs a change of floors and caps over the whole node.
func (l *loop) sizeHarm(change rules.Change) string {
	if l.settings.sizes == nil && l.accepted.Sizes == nil {
		return ""
	}
	view := l.lookAtNode()
	if view == nil { // the last of the keys has gone, and with it the census
		self := &sizes.Member{Vat: l.name, Index: l.indexer.Index()}
		view = l.env.Census.View(l.env.Store, self, l.settings.Config, l.env.Clock.Now())
	}
	holdings, free := view.Holdings()
	return change.SizeHarm(l.accepted.Sizes, holdings, free)
}

// noteGrowth keeps account of which classes have made the vat short.
func (l *loop) noteGrowth(growth map[string]ledger.Growth, short int64) {
	for class, grown := range growth {
		l.reclaimer.Sizes.NoteGrowth(class, max(grown.Bytes-grown.Moved, 0))
	}
	l.reclaimer.Sizes.Settle(short, func(class string) int64 {
		writing, promised := l.ledger.Expected(class)
		return writing + promised
	})
}
