package admission

import (
	"fmt"
	"math"
	"slices"
)

// Verdict answers the what-if question for a workload.
type Verdict struct {
	Feasible bool
	// PaperBound is the lowest bound that the paper's test alone would accept
	// for any of the streams, or +Inf.
	PaperBound float64
	Streams    []Outlook // in the order of the workload
}

// Outlook is what one stream can expect.
type Outlook struct {
	STU         float64 // the paper's STU(p, P_i, T_min)
	LowestBound float64 // the least that can be promised, or +Inf
	Holds       bool    // the stream's bound is no lower, or it has none
}

// Evaluate tests every stream of w. An error means that w is not valid.
func Evaluate(w Workload) (Verdict, error) {
	d, err := newDevice(w)
	if err != nil {
		return Verdict{}, err
	}
	tightest := math.Inf(1)
	for _, f := range d.flows {
		if f.bound > 0 {
			tightest = min(tightest, f.bound)
		}
	}
	v := Verdict{Feasible: true, PaperBound: d.paper.bound, Streams: make([]Outlook, len(d.flows))}
	for i, f := range d.flows {
		lowest := d.lowestBound(i)
		v.Streams[i] = Outlook{d.paper.starts[i].stu(d.paper.z, tightest), lowest, f.bound == 0 || f.bound >= lowest}
		v.Feasible = v.Feasible && v.Streams[i].Holds
	}
	return v, nil
}

// Decision says whether one stream may join the others.
type Decision struct {
	Admitted bool
	// Breaks names a stream whose bound would not hold: the newcomer only if
	// all the others' would.
	Breaks string
	// LowestBound is the least bound with which the newcomer would pass at its
	// rate. It is +Inf if there is none, as when another stream's bound breaks.
	LowestBound float64
	// HighestRate is a rate at which the newcomer passes with its bound: its own
	// if it is admitted, else within 1% of the highest, or 0 if there is none.
	HighestRate float64
}

// Admit decides on the named stream of w. An error means that w is not valid.
func Admit(w Workload, name string) (Decision, error) {
	d, err := newDevice(w)
	if err != nil {
		return Decision{}, err
	}
	k := slices.IndexFunc(w.Streams, func(s Stream) bool { return s.Name == name })
	if k < 0 {
		return Decision{}, fmt.Errorf("the workload has no stream %q", name)
	}
	decision := Decision{LowestBound: math.Inf(1)}
	broken := d.firstBroken(k)
	if broken < 0 || broken == k {
		decision.LowestBound = d.lowestBound(k)
	}
	if broken < 0 {
		decision.Admitted, decision.HighestRate = true, w.Streams[k].Rate
		return decision, nil
	}
	decision.Breaks = w.Streams[broken].Name
	decision.HighestRate = d.highestRate(k, broken) * max(w.Streams[k].Burst, 1)
	return decision, nil
}

// device holds both tests for one workload.
type device struct {
	flows      []flow
	percentile float64
	paper      paperTest
	guards     []*guard
}

func newDevice(w Workload) (*device, error) {
	flows, percentile, err := prepare(w)
	if err != nil {
		return nil, err
	}
	d := &device{flows: flows, percentile: percentile, guards: []*guard{newGuard(flows, false)}}
	// Up to the 95th percentile a gamma distribution is the more cautious guess
	// at the same variance. Further out a longer tail overtakes it.
	if percentile > 0.95 {
		d.guards = append(d.guards, newGuard(flows, true))
	}
	d.refresh()
	return d, nil
}

func (d *device) refresh() {
	d.paper = newPaperTest(d.flows, d.percentile)
	p := newPhases(d.flows)
	for _, g := range d.guards {
		g.refresh(p)
	}
}

func (d *device) lowestBound(i int) float64 {
	bound := d.paper.bound
	for _, g := range d.guards {
		bound = max(bound, g.lowestBound(i, d.percentile, d.paper.bound))
	}
	return bound
}

func (d *device) holds(i int) bool {
	bound := d.flows[i].bound
	breaks := func(g *guard) bool { return !g.holds(i, d.percentile, d.paper.bound) }
	return bound == 0 || bound >= d.paper.bound && !slices.ContainsFunc(d.guards, breaks)
}

// firstBroken returns the flow with the tightest bound that does not hold, or
// −1. It returns the newcomer only if all the others hold.
func (d *device) firstBroken(newcomer int) int {
	broken := -1
	for i, f := range d.flows {
		if i != newcomer && (broken < 0 || f.bound < d.flows[broken].bound) && !d.holds(i) {
			broken = i
		}
	}
	if broken < 0 && !d.holds(newcomer) {
		return newcomer
	}
	return broken
}

// highestRate lowers the rate of flow k until every bound holds. It bisects
// for one broken flow at a time, and only then checks them all again.
func (d *device) highestRate(k, broken int) float64 {
	f := &d.flows[k]
	least := min(f.rate, 1/f.mean) * 1e-6
	holdsAt := func(rate float64) bool {
		f.rate = rate
		d.refresh()
		return d.holds(broken)
	}
	for broken >= 0 {
		low, high := least, f.rate
		if !holdsAt(low) {
			return 0
		}
		for high > 1.005*low {
			if middle := math.Sqrt(low * high); holdsAt(middle) {
				low = middle
			} else {
				high = middle
			}
		}
		f.rate = low
		d.refresh()
		broken = d.firstBroken(k)
	}
	return f.rate
}
