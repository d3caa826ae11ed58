package mover

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

const (
	// maxDoomed is how many files a round looks ahead, which takes the vat's keeper a few milliseconds.
	maxDoomed = 2048
	// tierPage is how many files of a class a round considers for their age.
	tierPage = 256
	// A vat is looked at looksPerLead times while its lead would be used up, so that
	// a slow one moves in few batches and a fast one is not late. That is within these bounds.
	looksPerLead          = 10
	leastPause, mostPause = 10 * time.Millisecond, tick
	// barPauses is for how many such pauses what a vat has refused is not offered to it again.
	barPauses = 30
	// idleRest is how many times longer than a look took the next one waits, if it found nothing to move.
	idleRest = 20
	// Data is moved for its age sweepsPerTier times during its stay in the first tier, and
	// at least every mostSweep, so that the next tier's disks get it in batches.
	sweepsPerTier = 100
	mostSweep     = 10 * time.Minute
)

// A source is one vat as the spiller knows it. Only the goroutine that has set running may use the rest.
type source struct {
	*Spiller
	name    string
	running atomic.Bool

	nextLook time.Time
	barred   map[bar]time.Time // until when
	sweeps   map[store.Label]*sweep
	lag      lag
}

// A bar keeps a file from a vat. With no path it is for a whole class.
type bar struct{ class, path, to string }

// A sweep goes through a label's files that are too old for the vat.
type sweep struct {
	after *store.File // all up to it have had to stay
	next  time.Time
}

func newSource(s *Spiller, name string) *source {
	return &source{Spiller: s, name: name, barred: map[bar]time.Time{}, sweeps: map[store.Label]*sweep{}}
}

// A leaver is a file with the place that it is to go to.
type leaver struct {
	store.File
	rules.Route
}

// A round is one look at a vat, and the moves that follow from it.
type round struct {
	*source
	keeper *keeper.Keeper
	cfg    *config.Config
	status keeper.Status
	flow   inflow.Flow
	lead   int64
	pause  time.Duration
	spill  rules.Spill
	noWay  map[string][]string // by class, the vats that it has come from
}

// round moves on what is due, and reports whether to look again at once.
func (s *source) round(ctx context.Context, k *keeper.Keeper) (again bool) {
	r := round{source: s, keeper: k, cfg: s.mover.host.Config(), status: k.Status(), flow: s.inflow.Of(s.name, time.Now()), noWay: map[string][]string{}}
	defer func() { s.lag.report(s.alerts, s.name, s.mover.host.Now()) }()
	conf := r.cfg.Vat(s.name)
	if conf == nil || r.status.State != api.StateOK && r.status.State != api.StateFull {
		return false
	}
	r.lead, r.pause = rules.Lead(r.flow.Burst, r.status.Usable), mostPause
	if seconds := float64(r.lead) / r.flow.Rate / looksPerLead; seconds < mostPause.Seconds() {
		r.pause = max(time.Duration(seconds*float64(time.Second)), leastPause)
	}
	r.spill = rules.Spill{Labels: conf.Labels, Level: r.cfg.Migration.Spill, Fixed: r.flow.Fixed}
	maps.DeleteFunc(s.barred, func(_ bar, until time.Time) bool { return time.Now().After(until) })
	again = r.makeRoom(ctx)
	for _, g := range r.status.Totals.Groups {
		again = r.passOn(ctx, g) || again
	}
	return again
}

// makeRoom moves what the vat would delete next.
func (r *round) makeRoom(ctx context.Context) (again bool) {
	tiered := slices.ContainsFunc(r.cfg.Classes, func(c config.Class) bool { return len(c.Tiers) > 0 })
	if r.lead == 0 || r.status.Room-r.status.ReservedBytes >= r.lead || !r.spill.Level && !tiered {
		r.lag.note(r, false)
		return false
	} else if wait := time.Until(r.nextLook); wait > 0 {
		return wait < tick && wake.After(ctx, wait, nil) // the arrival that woke it may be the last
	}
	began := time.Now()
	r.spill.Outlets = slices.DeleteFunc(r.outlets(ctx, r.keeper), func(o rules.Outlet) bool { return r.keeper.Moves().SharesShortage(o.Name) })
	leavers, first := r.doomed(ctx)
	r.lag.note(r, first)
	r.nextLook = began.Add(max(r.pause, idleRest*time.Since(began)))
	// The dearest go first. If moves cannot keep up, the cheapest would be deleted while they are being copied.
	slices.Reverse(leavers)
	if !r.send(ctx, leavers) {
		return false
	}
	r.nextLook = began.Add(r.pause)
	return true
}

// doomed routes the files that would be deleted to leave the lead free. first says that the very next one can move.
func (r *round) doomed(ctx context.Context) (leavers []leaver, first bool) {
	if len(r.spill.Outlets) == 0 {
		return nil, false
	}
	next, err := r.keeper.Moves().Doomed(ctx, r.lead, maxDoomed)
	if err != nil { // the vat has its own alert
		return nil, false
	}
	for i, f := range next.Files {
		route, verdict := r.route(f, true)
		if verdict == rules.Goes {
			leavers, first = append(leavers, leaver{f, route}), first || i == 0
		} else if !r.spill.LooksPast(r.cfg.Class(f.Class), verdict) {
			return leavers, first
		}
	}
	return append(leavers, r.young(next.Short)...), first
}

// young routes files that min_age keeps, where too little else may go. Writers that
// ask are sent elsewhere instead, but a fixed one would run the vat out of space.
func (r *round) young(short int64) (leavers []leaver) {
	ix, err := r.keeper.Index()
	for i := 0; i < len(r.cfg.Classes) && short > 0 && err == nil; i++ {
		class := &r.cfg.Classes[i]
		if class.MinAge == 0 || !r.spill.Fixed && len(class.Tiers) == 0 {
			continue
		}
		// An index that cannot be read has its own alert.
		arrived, _ := ix.Oldest(store.Label{Class: class.Name, JustArrived: true}, nil, tierPage)
		written, _ := ix.Oldest(store.Label{Class: class.Name}, &store.File{Written: r.mover.host.Now().Add(-class.MinAge).UnixNano()}, tierPage)
		files, _ := rules.OnePerObject(r.cfg, ix, append(arrived, written...))
		for j := 0; j < len(files) && short > 0; j++ {
			if route, verdict := r.route(files[j], true); verdict == rules.Goes {
				leavers, short = append(leavers, leaver{files[j], route}), short-files[j].Bytes
			}
		}
	}
	return leavers
}

// passOn moves a group's files that are too old for the vat's tier.
func (r *round) passOn(ctx context.Context, g store.Group) (again bool) {
	class, now := r.cfg.Class(g.Class), r.mover.host.Now()
	if class == nil || g.Files == 0 {
		return false
	}
	tier := class.TierOf(r.spill.Labels)
	if tier < 0 || class.TierAt(now.Sub(time.Unix(0, g.Spans[0].Oldest))) <= tier {
		return false
	}
	if r.sweeps[g.Label] == nil {
		r.sweeps[g.Label] = &sweep{}
	}
	sw := r.sweeps[g.Label]
	ix, err := r.keeper.Index()
	if err != nil || now.Before(sw.next) {
		return false
	}
	files, _ := ix.Oldest(g.Label, sw.after, tierPage) // the vat has its own alert
	files = slices.DeleteFunc(files, func(f store.File) bool { return class.TierAt(now.Sub(time.Unix(0, f.Written))) <= tier })
	r.spill.Outlets = r.outlets(ctx, r.keeper)
	var leavers []leaver
	objects, _ := rules.OnePerObject(r.cfg, ix, files) // as above
	for _, f := range objects {
		if route, verdict := r.route(f, false); verdict == rules.Goes {
			leavers = append(leavers, leaver{f, route})
		}
	}
	switch moved := r.send(ctx, leavers); {
	case moved && (len(files) == tierPage || slices.ContainsFunc(leavers, r.stillHere)):
		return true
	case len(files) == tierPage:
		sw.after, sw.next = &files[len(files)-1], now.Add(tick/looksPerLead)
	case len(leavers) > 0 && !moved, len(r.spill.Outlets) == 0:
		sw.after, sw.next = nil, now.Add(tick)
	default:
		sw.after, sw.next = nil, now.Add(min(max(class.Tiers[0].Until/sweepsPerTier, tick), mostSweep))
	}
	return false
}

func (r *round) route(f store.File, doomed bool) (rules.Route, rules.Verdict) {
	known := rules.Indexed(r.cfg, f, r.mover.host.Now())
	if known.Class == nil {
		return rules.Route{}, rules.NoOutlet
	}
	noWay, found := r.noWay[f.Class]
	if !found {
		noWay = r.cameFrom(f.Class, r.name)
		r.noWay[f.Class] = noWay
	}
	return r.spill.Route(rules.Leaver{Class: known.Class, Age: known.Age, Bytes: f.Bytes, Doomed: doomed, Kept: rules.WhyKeep(rules.Delete, known) != 0,
		Barred: func(to string) bool {
			_, file := r.barred[bar{f.Class, f.Path, to}]
			_, class := r.barred[bar{f.Class, "", to}]
			return file || class || slices.Contains(noWay, to)
		}})
}

func (r *round) stillHere(l leaver) bool {
	ix, err := r.keeper.Index()
	if err != nil {
		return false
	}
	_, found, _ := ix.Get(l.Path) // a damaged index knows of no file
	return found
}
