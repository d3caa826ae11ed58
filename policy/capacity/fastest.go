package capacity

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
)

// ShortfallError refuses a budget, or a set of devices, that cannot carry the table.
type ShortfallError struct {
	Least *Plan // the cheapest plan found that can; for Arrange it includes the given devices
}

func (e *ShortfallError) Error() string {
	return fmt.Sprintf("the least that carries the load costs %g", e.Least.Cost)
}

// planner runs ExaPlan on one table, for one budget after another.
type planner struct {
	*problem
	fine, coarse clustering
	options      Options
}

func (w *Workload) planner(o Options, budget float64) (*planner, error) {
	p, err := w.problem(o, true)
	if err != nil {
		return nil, err
	}
	for _, d := range p.devices {
		if !(budget >= 0 && budget/d.Price <= maxCount) {
			return nil, fmt.Errorf("a budget of %g is out of range; it must buy from 0 to 1e12 of device %q", budget, d.Name)
		}
	}
	fine := cluster(p.groups, relaxedClusters)
	return &planner{p, fine, cluster(fine.clusters, searchClusters), o}, nil
}

// Fastest finds the whole devices within the budget, and the assignment, with
// the lowest mean response time: ExaPlan. Too small a budget is a *ShortfallError.
func (w *Workload) Fastest(ctx context.Context, budget float64, o Options) (*Plan, error) {
	p, err := w.planner(o, budget)
	if err != nil {
		return nil, err
	}
	return p.fastest(ctx, budget, nil, o.report)
}

// fastest also starts from the known assignments.
func (p *planner) fastest(ctx context.Context, budget float64, known [][]uint8, progress func(float64)) (*Plan, error) {
	d, cheap := p.dimensioner(budget), p.buyer(nil)
	cheap.search(p.fine, budget)
	if !d.affords(cheap.best.cost) {
		return nil, &ShortfallError{cheap.plan()}
	}
	if p.total.rate == 0 { // nothing to speed up
		cheap.search(p.fine, math.Inf(-1))
		return cheap.plan(), nil
	}
	s := p.search(p.coarse, p.options.Seed)
	x, err := s.minimize(ctx, s.origin(), restarts, d.exact, func(f float64) { progress(0.6 * f) })
	if err != nil {
		return nil, err
	}
	balanced := p.balanceBest(s, d, x)
	candidates := append([][]uint8{cheap.best.tiers, p.enumerate(d.whole)}, known...)
	goal, reached := d.exact(p.sum(p.fine.clusters, balanced)), math.Inf(1)
	if tiers := d.roundCounts(ctx, p.fine.clusters, balanced); tiers != nil {
		candidates, reached = append(candidates, p.fine.expand(tiers)), d.whole(p.sum(p.fine.clusters, tiers))
	}
	if reached > 1.005*goal || goal >= overBudget { // with few devices, the best whole system may be of another kind
		if x, err = s.minimize(ctx, x, restarts/2, d.whole, func(f float64) { progress(0.7 + 0.3*f) }); err != nil {
			return nil, err
		}
		candidates = append(candidates, s.assign(x, p.groups))
	}
	for k := range p.devices {
		candidates = append(candidates, p.allOn(k))
	}
	tiers := p.refineBest(candidates, d.whole, func() []float64 { return d.counts })
	sums := p.sum(p.groups, tiers)
	d.whole(sums)
	counts := slices.Clone(d.counts)
	d.exact(sums)
	return p.plan(tiers, counts, d.counts), ctx.Err()
}

// balanceBest returns a refined assignment of the fine clusters. It tries the end
// of every run, as one that lags may be in a better valley, and then lets pairs
// of tiers trade roles, which no small step of the search can do.
func (p *planner) balanceBest(s *search, d *dimensioner, best []float64) []uint8 {
	var winner []uint8
	least := math.Inf(1)
	try := func(tiers []uint8) {
		tiers = d.balance(s.clusters, tiers, 8)
		if value := d.exact(p.sum(s.clusters, tiers)); value < least {
			winner, least = tiers, value
		}
	}
	for _, x := range append(s.ends, best) {
		try(s.assign(x, s.clusters))
	}
	for a := range uint8(len(p.devices)) {
		for b := range a {
			traded := slices.Clone(winner)
			for i, k := range traded {
				if (k == a || k == b) && !p.barred(&s.clusters[i]).has(int(a+b-k)) {
					traded[i] = a + b - k
				}
			}
			if slices.Contains(winner, a) && slices.Contains(winner, b) {
				try(traded)
			}
		}
	}
	return d.balance(p.fine.clusters, p.coarse.expand(winner), 14)
}

// refineBest refines the most promising assignments group by group and returns the
// best. After each call of objective, counts gives the devices that it assumed.
func (p *problem) refineBest(candidates [][]uint8, objective func([]demand) float64, counts func() []float64) []uint8 {
	type scored struct {
		tiers []uint8
		value float64
	}
	score := func(tiers []uint8) scored { return scored{tiers, objective(p.sum(p.groups, tiers))} }
	var all []scored
	for _, tiers := range candidates {
		if tiers != nil {
			all = append(all, score(tiers))
		}
	}
	slices.SortStableFunc(all, func(a, b scored) int { return cmp.Compare(a.value, b.value) })
	best := all[0]
	// Refining takes time by the group, and matters most for a short table.
	for _, c := range all[:min(len(all), 1+relaxedClusters/len(p.groups))] {
		for round := 0; round < 4 && c.value < overBudget; round++ {
			tiers := slices.Clone(score(c.tiers).tiers)
			if round == 0 && len(p.groups) <= 4*relaxedClusters {
				tiers = p.fit(p.groups, tiers, counts())
			}
			p.improve(p.groups, tiers, 1e-3, p.onCounts(counts()))
			before := c.value
			if refined := score(tiers); refined.value < c.value {
				c = refined
			}
			if round > 0 && c.value > before*(1-1e-3) {
				break
			}
		}
		if c.value < best.value {
			best = c
		}
	}
	return best.tiers
}

// Arrange finds the assignment with the lowest mean response time on a fixed
// number of each device. Too few devices are a *ShortfallError.
func (w *Workload) Arrange(ctx context.Context, counts []int64, o Options) (*Plan, error) {
	p, err := w.planner(o, 0)
	if err != nil {
		return nil, err
	}
	if len(counts) != len(p.devices) || slices.Min(counts) < 0 || slices.Max(counts) > maxCount {
		return nil, fmt.Errorf("give a count from 0 to 1e12 for each of the %d devices", len(p.devices))
	}
	owned, absent := make([]float64, len(counts)), deviceSet(0)
	for k, n := range counts {
		if owned[k] = float64(n); n == 0 {
			absent |= 1 << k
		}
	}
	cheap := p.buyer(owned)
	cheap.search(p.fine, p.price(owned))
	if !slices.Equal(cheap.best.counts, owned) {
		return nil, &ShortfallError{cheap.plan()}
	}
	p.absent = absent
	objective, s := p.onCounts(owned), p.search(p.coarse, o.Seed)
	x, err := s.minimize(ctx, s.origin(), restarts, objective, o.report)
	if err != nil {
		return nil, err
	}
	fitted := p.fine.expand(p.fit(p.fine.clusters, s.assign(x, p.fine.clusters), owned))
	tiers := p.refineBest([][]uint8{fitted, s.assign(x, p.groups), cheap.best.tiers, p.enumerate(objective)}, objective, func() []float64 { return owned })
	return p.plan(tiers, owned, owned), nil
}
