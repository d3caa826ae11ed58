package rules

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
)

const (
	// A vat moves data on early enough to have room for leadBursts of its largest
	// bursts. That room holds nothing, so it is at most a tenth of the vat.
	leadBursts, leadDivisor = 2, 10
	// Where writers ask, the plan levels the vats without copying, and a move only
	// mends what is far off: the target has an eighth of itself free, which is more
	// than any lead, or data that is worth a quarter less.
	steeredRoomDivisor = 8
	steeredMargin      = 0.25
	// Nothing else levels a vat that writers are fixed to. Its margin only keeps
	// data from being copied for no gain.
	fixedMargin = 0.02
	// maxLevels bounds what an Outlet tells of its cheapest data.
	maxLevels = 256
)

// Lead is the room beyond its headroom that a vat tries to keep by moving data on.
// It is 0 if nothing arrives, since nothing is then about to be deleted.
func Lead(burst, usable int64) int64 { return min(leadBursts*burst, usable/leadDivisor) }

// A Level is bytes that could be deleted, and are worth at most Value.
type Level struct {
	Value float64 `json:"value"`
	Bytes int64   `json:"bytes"`
}

// Levels lists a vat's cheapest data, in rising value. next is the value of the
// next file to go, which counts alone cannot tell. floorFrom is as for TakeStock.
func Levels(cfg *config.Config, totals *store.Totals, next float64, floorFrom map[string]int64, now time.Time) (levels []Level) {
	for lot := range Lots(cfg, totals, now) {
		from, hasFloor := floorFrom[lot.Class]
		if lot.Keep == 0 && (!hasFloor || lot.Oldest < from) {
			levels = append(levels, Level{max(lot.Value, next), lot.Bytes})
		}
	}
	if len(levels) > 0 {
		levels = append(levels, Level{next, 1})
	}
	slices.SortFunc(levels, func(a, b Level) int { return cmp.Compare(a.Value, b.Value) })
	return levels[:min(len(levels), maxLevels)]
}

// An Outlet is an open vat that another could move data on to.
type Outlet struct {
	Name   string   `json:"name"`
	Labels []string `json:"labels"`
	// Room is what is neither used nor reserved. Lead is the part of it that writers which are fixed to the vat need.
	Room   int64   `json:"room"`
	Lead   int64   `json:"lead"`
	Usable int64   `json:"usable"`
	Levels []Level `json:"levels"`
}

// book takes room for bytes: what is free, and then that of the cheapest data.
func (o *Outlet) book(bytes int64) {
	free := min(bytes, max(o.Room-o.Lead, 0))
	o.Room, bytes = o.Room-free, bytes-free
	for bytes > 0 && len(o.Levels) > 0 {
		part := min(bytes, o.Levels[0].Bytes)
		o.Levels[0].Bytes, bytes = o.Levels[0].Bytes-part, bytes-part
		if o.Levels[0].Bytes == 0 {
			o.Levels = o.Levels[1:]
		}
	}
}

// A Cause is why a file moves on.
type Cause int

// The causes.
const (
	Spilled   Cause = iota // its vat is about to delete it, and another of its tier can hold it
	PushedOn               // the same, and it goes to a later tier
	OutOfTier              // it is too old for its tier
)

// A Leaver is a file that might move on.
type Leaver struct {
	Class *config.Class
	Age   time.Duration
	Bytes int64
	// Doomed says that its vat needs its room. Otherwise only its age can move it.
	Doomed bool
	// Kept says that something protects it, so that max_age does not end it.
	Kept bool
	// Barred, if set, names the vats that it may not go to just now.
	Barred func(vat string) bool
}

// A Route is where a file goes, and why.
type Route struct {
	To    string
	Cause Cause
}

// A Verdict says whether a file moves on.
type Verdict int

// The verdicts.
const (
	Goes      Verdict = iota
	NoOutlet          // no other vat may have it
	NoGain            // those that may are full of data that is worth about as much, or more
	Worthless         // it has reached max_age
)

// A Spill routes the files of one vat. It uses up its Outlets as it does.
type Spill struct {
	Labels []string // of the vat
	// Level says that data may spill within its tier, and Fixed that the vat's writers do not ask.
	Level, Fixed bool
	Outlets      []Outlet
}

// Price is the most that data may be worth that is deleted to make room for a
// file of that value. Data never returns to an earlier tier, so there it needs no
// margin, and displaces older data of its own value, as new data would.
func (s *Spill) Price(cause Cause, value float64) float64 {
	switch {
	case cause != Spilled:
		return value
	case s.Fixed:
		return math.Nextafter(value*(1-fixedMargin), 0)
	}
	return math.Nextafter(value*(1-steeredMargin), 0)
}

// An option is an outlet that would take a file. Lower fields are better, in their order.
type option struct {
	outlet *Outlet
	cause  Cause
	detour int     // how far its tier is from the one that is wanted
	cost   float64 // the value that it would delete, or below zero the share of it that is free
}

// Route picks a vat for a file, and books the room.
func (s *Spill) Route(f Leaver) (Route, Verdict) {
	if f.Class.Expired(f.Age) && !f.Kept {
		return Route{}, Worthless
	}
	var best option
	verdict := NoOutlet
	for i := range s.Outlets {
		o, allowed := s.consider(f, &s.Outlets[i])
		if !allowed {
			continue
		}
		verdict = NoGain
		if s.appraise(f, &o) && (best.outlet == nil || cmp.Or(o.detour-best.detour, cmp.Compare(o.cost, best.cost)) < 0) {
			best = o
		}
	}
	if best.outlet == nil {
		return Route{}, verdict
	}
	best.outlet.book(f.Bytes)
	return Route{best.outlet.Name, best.cause}, Goes
}

// consider says whether a file may go to an outlet at all. It prefers the tier of
// the file's age, then those after it, and then those that it is too old for.
func (s *Spill) consider(f Leaver, to *Outlet) (_ option, allowed bool) {
	if !f.Class.Accepts(to.Name, to.Labels) || f.Bytes > to.Usable || f.Barred != nil && f.Barred(to.Name) {
		return option{}, false
	}
	here, there, due := f.Class.TierOf(s.Labels), f.Class.TierOf(to.Labels), f.Class.TierAt(f.Age)
	o := option{outlet: to, cause: PushedOn, detour: there - due}
	if there < due {
		o.detour = len(f.Class.Tiers) + due - there
	}
	switch {
	case there == here:
		o.cause = Spilled
		return o, f.Doomed && s.Level
	case here < 0: // it was written to a vat of no tier
		return o, f.Doomed
	case due > here:
		o.cause = OutOfTier
		return o, there > here
	}
	return o, there > here && f.Doomed
}

// appraise fills in an option's cost, and reports whether the move is worth it.
func (s *Spill) appraise(f Leaver, o *option) bool {
	to, value := o.outlet, f.Class.Curve.Value(f.Age)
	free := to.Room - to.Lead - to.Lead/leadOvershoot
	if o.cause == Spilled && !s.Fixed {
		free = to.Room - to.Usable/steeredRoomDivisor
	}
	if free >= f.Bytes {
		o.cost = -float64(free) / float64(to.Usable)
		return true
	} else if len(to.Levels) == 0 {
		return false
	}
	o.cost = to.Levels[0].Value
	return o.cost <= s.Price(o.cause, value) && (o.cause != Spilled || o.cost < value)
}

// leadOvershoot is the part of its lead by which a vat's last file may overshoot it. That is not free room.
const leadOvershoot = 4

// LooksPast reports whether the files that would be deleted after one with that verdict are
// worth asking about. Where writers ask, NoGain means that the waterlines are level.
func (s *Spill) LooksPast(class *config.Class, v Verdict) bool {
	return v != NoGain || s.Fixed || len(class.Tiers) > 0
}

// OnePerObject keeps the first of the files of each object, and gives it the bytes of all its members.
func OnePerObject(cfg *config.Config, ix *store.Index, files []store.File) (firsts []store.File, _ error) {
	met := map[string]bool{}
	for _, f := range files {
		if met[f.Path] {
			continue
		}
		o, err := ObjectOf(cfg, ix, f.Path)
		if err != nil {
			return nil, err
		}
		for _, member := range o.Members {
			met[member.Path] = true
		}
		f.Bytes = max(f.Bytes, o.Bytes())
		firsts = append(firsts, f)
	}
	return firsts, nil
}
