package simulate

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/vatd-project/vatd/policy/placement"
)

// placementPolicy is a rule of thumb or, if it has none, a way to use the LP.
type placementPolicy struct {
	name string
	rule placementRule
	// fresh rules see the waterlines after every placement, not only at an epoch's start.
	fresh bool

	alpha        float64
	exact        bool // the LP is told the true arrivals, not their mean
	moves, limit bool
}

// placementRule weighs the vats that a class accepts.
type placementRule func(c *placementClass, w *placementWorld, vats []placementReading) []float64

// placementReading is what a rule knows of a vat.
type placementReading struct{ waterline, load float64 }

var placementPooled = placementPolicy{name: "pooled", rule: placeEvenly}

var placementPolicies = []placementPolicy{
	{name: "even", rule: placeEvenly},
	{name: "min-low", rule: placeOnFirstLowest},
	{name: "min-even", rule: placeOnLowest},
	{name: "min-access", rule: placeByAccess},
	{name: "min-intermediate", rule: placeOnLowest, fresh: true},
	{name: "lp"},
	{name: "lp-exact", exact: true},
	{name: "lp-limited", moves: true, limit: true},
	{name: "lp-limited-exact", moves: true, limit: true, exact: true},
	{name: "lp-free", moves: true},
	{name: "lp-free-exact", moves: true, exact: true},
	placementPooled,
}

// placementPolicyNames names the policies. "lp" is LP1-alpha as the daemon runs
// it by default, with no movement and estimated arrivals.
func placementPolicyNames() []string {
	var names []string
	for _, p := range placementPolicies {
		names = append(names, p.name)
	}
	return names
}

func placeEvenly(c *placementClass, w *placementWorld, _ []placementReading) []float64 {
	weights := make([]float64, len(c.accepts))
	for k, v := range c.accepts {
		weights[k] = w.vats[v].Capacity
	}
	return weights
}

func placeOnLowest(c *placementClass, _ *placementWorld, vats []placementReading) []float64 {
	lowest := vats[c.accepts[0]].waterline
	for _, v := range c.accepts {
		lowest = min(lowest, vats[v].waterline)
	}
	weights := make([]float64, len(c.accepts))
	for k, v := range c.accepts {
		if vats[v].waterline == lowest {
			weights[k] = 1
		}
	}
	return weights
}

func placeOnFirstLowest(c *placementClass, w *placementWorld, vats []placementReading) []float64 {
	weights := placeOnLowest(c, w, vats)
	clear(weights[slices.Index(weights, 1)+1:])
	return weights
}

// placeByAccess breaks ties by load: data that is read more than most goes to
// vats in proportion to their spare reads, other data in proportion to their load.
func placeByAccess(c *placementClass, w *placementWorld, vats []placementReading) []float64 {
	weights := placeOnLowest(c, w, vats)
	for k, v := range c.accepts {
		if c.ReadRate > w.meanRate {
			weights[k] *= max(1-vats[v].load, 0.01)
		} else {
			weights[k] *= max(vats[v].load, 0.01)
		}
	}
	return weights
}

func (v *placementVat) reading() placementReading {
	level, _ := v.waterline()
	return placementReading{float64(level), v.load / v.ReadLimit}
}

func (p placementPolicy) placeByRule(w *placementWorld, arrivals []float64) {
	readings := make([]placementReading, len(w.vats))
	for v := range w.vats {
		readings[v] = w.vats[v].reading()
	}
	for _, i := range w.order.Perm(len(arrivals)) { // writers decide at unrelated times
		c, bytes := &w.classes[i], arrivals[i]
		weights := p.rule(c, w, readings)
		total := floats.Sum(weights)
		for k, v := range c.accepts {
			w.write(v, i, bytes*weights[k]/total)
			if p.fresh && weights[k] > 0 {
				readings[v] = w.vats[v].reading()
			}
		}
	}
}

// state is the optimiser's input under this policy.
func (p placementPolicy) state(w *placementWorld, arrivals []float64, c PlacementConfig) placement.State {
	s := w.state(p.alpha)
	if s.Hedge = c.Hedge; p.exact {
		s.Hedge = 0
		for i, bytes := range arrivals {
			s.Classes[i].Incoming = bytes
		}
	}
	if c.MaxShareChange < 1 {
		s.Previous, s.MaxShareChange = w.shares, &c.MaxShareChange
	}
	if p.moves {
		s.Movement = &placement.Movement{}
	}
	if p.limit {
		s.Movement.Limit = new(c.MoveLimit * w.capacity())
	}
	return s
}

// placeByPlan solves s, follows the plan, and returns the bytes moved.
func placeByPlan(ctx context.Context, w *placementWorld, s placement.State, arrivals []float64) (float64, error) {
	plan, err := placement.Solve(ctx, s)
	if err != nil {
		return 0, err
	}
	w.shares = plan.Shares
	moved := w.move(plan.Moves)
	for i, c := range w.classes {
		shares := plan.Shares[c.Name]
		for k, v := range c.accepts {
			w.write(v, i, arrivals[i]*shares[c.Vats[k]])
		}
	}
	return moved, nil
}

// placementTrace is one run's measurements, by epoch.
type placementTrace struct {
	spread, load, held, moved []float64
	last                      placement.State
}

func runPlacement(ctx context.Context, c PlacementConfig, p placementPolicy, seed uint64, tick func()) (placementTrace, error) {
	var t placementTrace
	w, err := newPlacementWorld(c, seed)
	if err != nil {
		return t, err
	}
	if p.name == placementPooled.name {
		w.pool()
	}
	for ; int(w.epoch) < c.Epochs; w.epoch++ {
		if err := ctx.Err(); err != nil {
			return t, err
		}
		w.recount()
		arrivals, moved := w.arrivals(), 0.0
		if int(w.epoch) == c.Epochs-1 && seed == c.Seed {
			t.last = p.state(w, arrivals, c)
		}
		if p.rule != nil {
			p.placeByRule(w, arrivals)
		} else if moved, err = placeByPlan(ctx, w, p.state(w, arrivals, c), arrivals); err != nil {
			return t, err
		}
		w.reclaim()
		t.measure(w, moved)
		tick()
	}
	return t, nil
}

func (t *placementTrace) measure(w *placementWorld, moved float64) {
	var waterlines []float64
	var load, held float64
	for i := range w.vats {
		r := w.vats[i].reading()
		waterlines, load = append(waterlines, r.waterline), max(load, r.load)
		for value, bytes := range w.vats[i].byValue {
			held += float64(value) * bytes
		}
	}
	t.spread = append(t.spread, slices.Max(waterlines)-slices.Min(waterlines))
	t.load, t.held = append(t.load, load), append(t.held, held)
	t.moved = append(t.moved, moved/(placementArrivals*w.capacity()))
}
