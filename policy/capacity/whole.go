package capacity

import (
	"cmp"
	"math"
	"slices"
)

const (
	branchNodes     = 100
	branchPivots    = 5000
	branchGap       = 5e-4    // a smaller saving is not looked for
	exhaustiveNodes = 200_000 // of the search over a short table
	exhaustiveUpTo  = 40      // groups
)

// purchase is an assignment with the least whole counts that carry it.
type purchase struct {
	tiers           []uint8
	counts, exact   []float64
	cost, exactCost float64
}

// buyer keeps the cheapest purchase that it has been offered.
type buyer struct {
	*problem
	owned []float64 // the least count of each device
	best  purchase
}

func (p *problem) buyer(owned []float64) *buyer {
	if owned == nil {
		owned = make([]float64, len(p.devices))
	}
	return &buyer{problem: p, owned: owned, best: purchase{cost: math.Inf(1)}}
}

func (b *buyer) offer(tiers []uint8) purchase {
	u := purchase{tiers: tiers}
	for k, d := range b.sum(b.groups, tiers) {
		u.exact = append(u.exact, b.need(k, &d))
		u.counts = append(u.counts, max(b.owned[k], b.wholeNeed(k, &d)))
	}
	u.cost, u.exactCost = b.price(u.counts), b.price(u.exact)
	if u.cheaper(b.best) {
		b.best = u
	}
	return u
}

func (u purchase) cheaper(than purchase) bool {
	return u.cost < than.cost || u.cost == than.cost && u.exactCost < than.exactCost*(1-1e-9)
}

// search looks for the cheapest whole devices by branch and bound on the
// relaxation, and stops early at a cost of enough. It returns the relaxed optimum.
func (b *buyer) search(c clustering, enough float64) float64 {
	for k := range b.devices {
		if tiers := b.allOn(k); tiers != nil {
			b.offer(tiers)
		}
	}
	type node struct {
		lower, upper []float64
		bound        float64
	}
	r, relaxed := b.relax(c), 0.0
	open := []node{{lower: b.owned, upper: slices.Repeat([]float64{math.Inf(1)}, len(b.devices))}}
	for visited := 0; len(open) > 0 && visited < branchNodes && r.pivots < branchPivots && b.best.cost > enough; visited++ {
		slices.SortStableFunc(open, func(a, b node) int { return cmp.Compare(a.bound, b.bound) })
		n := open[0]
		if open = open[1:]; n.bound >= b.best.cost*(1-branchGap) {
			break
		}
		m := r.solve(n.lower, n.upper)
		if visited == 0 {
			relaxed = m.cost
		}
		counts, split, widest, feasible := make([]float64, len(m.counts)), -1, 0.0, true
		for k, x := range m.counts {
			counts[k] = math.Ceil(x - 1e-6)
			feasible = feasible && counts[k] <= n.upper[k]
			if waste := (counts[k] - x) * b.devices[k].Price; counts[k]-x > 1e-6 && waste > widest {
				split, widest = k, waste
			}
		}
		if !feasible || visited > 0 && m.cost >= b.best.cost {
			continue
		}
		if visited == 0 || b.price(counts) < b.best.cost {
			b.offer(r.round(m, counts))
		}
		branch := func(k int, lower, upper float64) {
			child := node{slices.Clone(n.lower), slices.Clone(n.upper), m.cost}
			child.lower[k], child.upper[k] = lower, upper
			open = append(open, child)
		}
		if split >= 0 {
			branch(split, n.lower[split], counts[split]-1)
			branch(split, counts[split], n.upper[split])
			continue
		}
		for k := range counts { // if whole objects did not fit these counts, one more device may do
			if counts[k] < n.upper[k] && m.cost+b.devices[k].Price < b.best.cost {
				branch(k, counts[k]+1, n.upper[k])
			}
		}
	}
	if len(b.groups) <= exhaustiveUpTo && b.best.cost > enough {
		b.exhaust()
	}
	return relaxed
}

// byWeight sorts indexes of groups so that the largest share of the table comes first.
func (p *problem) byWeight(indexes []int) {
	share := func(part, whole float64) float64 { return part / max(whole, math.SmallestNonzeroFloat64) }
	weight := make([]float64, len(p.groups))
	for _, i := range indexes {
		g := &p.groups[i]
		weight[i] = share(g.size, p.total.size) + share(g.rate, p.total.rate) + share(g.bytes, p.total.bytes)
	}
	slices.SortFunc(indexes, func(a, b int) int { return cmp.Compare(weight[b], weight[a]) })
}

// round turns a mix into an assignment of whole groups that fits counts, if it can.
// Large groups go first, each to the tier that keeps the sums nearest to the mix.
func (r *relaxation) round(m mix, counts []float64) []uint8 {
	tiers := r.expand(m.parts[0].tiers)
	var cut []int
	for i, at := range r.of {
		if slices.ContainsFunc(m.parts, func(c column) bool { return c.tiers[at] != tiers[i] }) {
			cut = append(cut, i)
		}
	}
	r.byWeight(cut)
	type miss struct{ space, time float64 } // in money
	misses := make([]miss, len(r.devices))
	for _, i := range cut {
		value := func(k uint8) (float64, float64) {
			space, time := r.usage(int(k), &r.groups[i].demand)
			return space * r.devices[k].Price, time * r.devices[k].Price
		}
		for _, c := range m.parts {
			k := c.tiers[r.of[i]]
			space, time := value(k)
			misses[k].space -= c.amount * space
			misses[k].time -= c.amount * time
		}
		least := math.Inf(1)
		for _, c := range m.parts {
			k := c.tiers[r.of[i]]
			space, time := value(k)
			if growth := space*(2*misses[k].space+space) + time*(2*misses[k].time+time); growth < least {
				tiers[i], least = k, growth
			}
		}
		space, time := value(tiers[i])
		misses[tiers[i]].space += space
		misses[tiers[i]].time += time
	}
	r.improve(r.groups, tiers, 0.2, func(sums []demand) float64 { return r.overflow(sums, counts) })
	return tiers
}

// overflow is the price of the space and time that sums need beyond counts.
func (p *problem) overflow(sums []demand, counts []float64) float64 {
	over := 0.0
	for k := range sums {
		space, time := p.usage(k, &sums[k])
		if limit := counts[k] * (1 + 1e-12); space > limit || time > limit {
			over += (max(space-limit, 0) + max(time-limit, 0)) * p.devices[k].Price
		}
	}
	return over
}

// exhaust tries every assignment of a short table, where single objects are too
// large for rounding to work well.
func (b *buyer) exhaust() {
	nodes := 0
	b.walk(func(tiers []uint8, sums []demand, complete bool) bool {
		u := purchase{exactCost: b.exactCost(sums)}
		for k := range sums {
			u.cost += max(b.owned[k], b.wholeNeed(k, &sums[k])) * b.devices[k].Price
		}
		if nodes++; nodes > exhaustiveNodes || !u.cheaper(b.best) {
			return false
		}
		if complete {
			b.offer(slices.Clone(tiers))
		}
		return true
	})
}

// walk assigns the groups in every way, the largest first. It shows each partial
// assignment to visit, and goes deeper only if that returns true.
func (p *problem) walk(visit func(tiers []uint8, sums []demand, complete bool) bool) {
	order := make([]int, len(p.groups))
	for i := range order {
		order[i] = i
	}
	p.byWeight(order)
	tiers, sums := make([]uint8, len(order)), make([]demand, len(p.devices))
	var descend func(depth int)
	descend = func(depth int) {
		if complete := depth == len(order); !visit(tiers, sums, complete) || complete {
			return
		}
		g := &p.groups[order[depth]]
		for k, was := range sums {
			if !p.barred(g).has(k) {
				sums[k].add(&g.demand)
				tiers[order[depth]] = uint8(k)
				descend(depth + 1)
				sums[k] = was
			}
		}
	}
	descend(0)
}
