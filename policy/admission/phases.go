package admission

import (
	"cmp"
	"math"
	"slices"
)

// level is a load on the device, and the share of time for which it holds.
type level struct{ load, share float64 }

// factor is a set of flows whose phases are taken as independent of all
// others. The flows of one group run together as far as their duties allow,
// which is the worst case. No two groups of a factor run at once.
type factor struct {
	groups  [][]int
	levels  []level // when nothing is known of any flow's state
	moments cumulants
}

// cumulants add up over independent loads.
type cumulants struct{ mean, variance, skew float64 }

func cumulantsOf(levels []level) (c cumulants) {
	for _, l := range levels {
		c.mean += l.share * l.load
	}
	for _, l := range levels {
		d := l.load - c.mean
		c.variance += l.share * d * d
		c.skew += l.share * d * d * d
	}
	return c
}

func (c *cumulants) add(other cumulants, sign float64) {
	c.mean += sign * other.mean
	c.variance += sign * other.variance
	c.skew += sign * other.skew
}

// levels returns the two levels that have these cumulants.
func (c cumulants) levels() []level {
	if c.variance < 1e-12 {
		return []level{{max(c.mean, 0), 1}}
	}
	middle := c.skew / c.variance / 2
	half := math.Sqrt(middle*middle + c.variance)
	high := (half - middle) / (2 * half)
	return []level{{max(c.mean+middle-half, 0), 1 - high}, {c.mean + middle + half, high}}
}

// exactFactors is how many factors, those that swing most, are combined level
// by level. The rest form a crowd that is known by its cumulants, so that the
// work for one flow does not grow with the number of flows.
const exactFactors = 10

// phases gives the distribution of the load that comes and goes.
type phases struct {
	flows    []flow
	factors  []factor // the widest swing first
	factorOf []int
	crowd    cumulants
	on       []float64 // by flow, the chance that it is ON; seenBy borrows it
}

func newPhases(flows []flow) *phases {
	p := &phases{flows: flows, factorOf: make([]int, len(flows)), on: make([]float64, len(flows))}
	for i := range flows {
		p.on[i] = flows[i].duty
	}
	for _, groups := range exclusiveSets(flows) {
		levels := p.levelsOf(groups)
		p.factors = append(p.factors, factor{groups, levels, cumulantsOf(levels)})
	}
	slices.SortStableFunc(p.factors, func(a, b factor) int { return cmp.Compare(b.moments.variance, a.moments.variance) })
	for n, f := range p.factors {
		for _, group := range f.groups {
			for _, i := range group {
				p.factorOf[i] = n
			}
		}
		if n >= exactFactors {
			p.crowd.add(f.moments, 1)
		}
	}
	return p
}

// runTogether partitions the flows into groups that are joined by overlapping
// clearly more often than chance would have it.
func runTogether(flows []flow) (groups [][]int, groupOf []int) {
	groupOf = slices.Repeat([]int{-1}, len(flows))
	for first := range flows {
		if groupOf[first] >= 0 {
			continue
		}
		group := []int{first}
		groupOf[first] = len(groups)
		for n := 0; n < len(group); n++ {
			f := &flows[group[n]]
			for _, l := range f.links {
				duty := flows[l.other].duty
				// The second test is the first as the other flow sees it.
				if groupOf[l.other] < 0 && (l.during > 0.1+0.9*duty || min(l.during*f.duty/duty, 1) > 0.1+0.9*f.duty) {
					groupOf[l.other] = len(groups)
					group = append(group, l.other)
				}
			}
		}
		groups = append(groups, group)
	}
	return groups, groupOf
}

// exclusiveSets gathers groups, greedily, into sets in which no flow ever
// overlaps a flow of another group. An exclusion that fits no set is treated as
// independence, which errs towards more load at once.
func exclusiveSets(flows []flow) (sets [][][]int) {
	groups, groupOf := runTogether(flows)
	setOf, sizes := make([]int, len(groups)), []int{}
	for g, group := range groups {
		never := map[int]int{} // by set, the pairs of flows that exclude each other
		chosen := len(sets)
		for _, i := range group {
			for _, l := range flows[i].links {
				if other := groupOf[l.other]; other < g && l.during == 0 {
					set := setOf[other]
					if never[set]++; never[set] == sizes[set]*len(group) {
						chosen = min(chosen, set)
					}
				}
			}
		}
		if chosen == len(sets) {
			sets, sizes = append(sets, nil), append(sizes, 0)
		}
		setOf[g], sets[chosen], sizes[chosen] = chosen, append(sets[chosen], group), sizes[chosen]+len(group)
	}
	return sets
}

// levelsOf returns the loads of a factor, without the flows that are surely ON.
func (p *phases) levelsOf(groups [][]int) (levels []level) {
	for _, group := range groups {
		from := len(levels)
		for _, i := range group {
			if on := p.on[i]; on > 0 && on < 1 {
				levels = append(levels, level{p.flows[i].load(), on})
			}
		}
		// A flow is ON whenever a rarer one of its group is.
		nested := levels[from:]
		slices.SortFunc(nested, func(a, b level) int { return cmp.Compare(b.share, a.share) })
		for n := 1; n < len(nested); n++ {
			nested[n].load += nested[n-1].load
			nested[n-1].share -= nested[n].share
		}
	}
	// Duties that exclude each other may be declared to sum past 1. The
	// heaviest loads then keep their time.
	slices.SortFunc(levels, func(a, b level) int { return cmp.Compare(b.load, a.load) })
	left := 1.0
	for n := range levels {
		levels[n].share = min(levels[n].share, left)
		left -= levels[n].share
	}
	return slices.DeleteFunc(append(levels, level{0, left}), func(l level) bool { return l.share <= 0 })
}

// seenBy returns the distribution of the whole load while flow k is ON, given
// the load of the flows that are then surely ON.
func (p *phases) seenBy(k int, sure float64) []level {
	f := &p.flows[k]
	p.on[k] = 1
	changed := map[int][]level{}
	touched := []int{p.factorOf[k]}
	for _, l := range f.links {
		p.on[l.other] = l.during
		touched = append(touched, p.factorOf[l.other])
	}
	slices.Sort(touched)
	crowd := p.crowd
	for _, n := range slices.Compact(touched) {
		changed[n] = p.levelsOf(p.factors[n].groups)
		if n >= exactFactors {
			crowd.add(p.factors[n].moments, -1)
			crowd.add(cumulantsOf(changed[n]), 1)
		}
	}
	p.on[k] = f.duty
	for _, l := range f.links {
		p.on[l.other] = p.flows[l.other].duty
	}

	total := sum([]level{{sure, 1}}, crowd.levels(), fineBin)
	for n := range min(exactFactors, len(p.factors)) {
		levels, ok := changed[n]
		if !ok {
			levels = p.factors[n].levels
		}
		total = sum(total, levels, fineBin)
	}
	return sum(total, []level{{0, 1}}, coarseBin)
}

// bins is how many levels short of overload a distribution keeps.
const bins = 100

func fineBin(load float64) int { return int(load * bins) }

// coarseBin joins loads at which waits are within about a quarter of each other.
func coarseBin(load float64) int { return min(int(-3*math.Log2(1-load)), bins-1) }

// sum adds two independent loads. Levels that share a bin merge at their mean.
func sum(a, b []level, binOf func(load float64) int) []level {
	var merged [bins + 1]level
	for _, x := range a {
		for _, y := range b {
			load, bin := x.load+y.load, bins
			if load < 1 {
				bin = binOf(load)
			}
			merged[bin].share += x.share * y.share
			merged[bin].load += x.share * y.share * load
		}
	}
	levels := make([]level, 0, min(len(a)*len(b), len(merged)))
	for _, l := range merged {
		if l.share > 1e-9 {
			levels = append(levels, level{l.load / l.share, l.share})
		}
	}
	return levels
}
