package capacity

import (
	"cmp"
	"math"
	"slices"
	"sort"
)

// Point is a place in the optimisation diagram: what the slow tier holds.
type Point struct {
	Size float64 // bytes
	IO   float64 // effective bytes per second, on the slow device
}

func (a Point) plus(b Point) Point    { return Point{a.Size + b.Size, a.IO + b.IO} }
func (a Point) minus(b Point) Point   { return Point{a.Size - b.Size, a.IO - b.IO} }
func (a Point) times(f float64) Point { return Point{a.Size * f, a.IO * f} }

// above is positive if a is steeper than b, and negative if it is flatter.
func (a Point) above(b Point) float64 { return a.IO*b.Size - a.Size*b.IO }

// Case says where Theorem 1 finds the optimum.
type Case string

// The cases of Theorem 1.
const (
	CaseCompact    Case = "compact"     // where the characteristic lines cross: both tiers full and busy
	CaseKnapsack   Case = "knapsack"    // on the C-B curve, with the slow tier full and busy
	CaseFiveMinute Case = "five-minute" // on the C-B curve, with the fast tier full and the slow one busy
	CaseFastTier   Case = "fast-tier"   // on the C-B curve, with the fast tier full and busy
	CaseOneDevice  Case = "one-device"  // at an end of the region
)

// Diagram is the optimisation diagram of two types of device.
type Diagram struct {
	Fast, Slow         int     // indexes of the devices
	Curve              []Point // the C-B curve; turned by 180° it is the reversed curve
	FastUnit, SlowUnit Point   // what one unit of money buys
	Case               Case
	Optimum            Point // by Theorem 1
	FiveMinute         Point
	Knapsack           Point
}

// cbCurve is the C-B curve of Definition 3.
type cbCurve struct {
	steps  []step  // by rising slope
	points []Point // points[i] is the sum of steps[:i]
}

type step struct {
	Point
	slope float64
	group int
}

func (p *problem) curve(slow int) cbCurve {
	model := p.devices[slow].Model
	c := cbCurve{steps: make([]step, len(p.groups)), points: make([]Point, 1, len(p.groups)+1)}
	for i, g := range p.groups {
		c.steps[i] = step{Point: Point{Size: g.size}, group: i}
		if g.rate > 0 {
			c.steps[i].IO = g.rate * model.EffectiveLength(g.bytes/g.rate) // equation 10
		}
		if c.steps[i].IO > 0 {
			c.steps[i].slope = c.steps[i].IO / g.size
		}
	}
	slices.SortFunc(c.steps, func(a, b step) int { return cmp.Compare(a.slope, b.slope) })
	for i, s := range c.steps {
		c.points = append(c.points, c.points[i].plus(s.Point))
	}
	return c
}

func (c cbCurve) total() Point { return c.points[len(c.steps)] }

// tangent is the number of steps that are no steeper than slope.
func (c cbCurve) tangent(slope float64) int {
	return sort.Search(len(c.steps), func(i int) bool { return c.steps[i].slope > slope })
}

// crossing is where the curve passes from side ≤ 0 to side > 0, for a linear
// side that changes sign once, and the number of whole steps before that.
func (c cbCurve) crossing(side func(Point) float64) (Point, int) {
	i := sort.Search(len(c.steps), func(i int) bool { return side(c.points[i+1]) > 0 })
	if i == len(c.steps) || side(c.points[i]) >= 0 {
		return c.points[i], i
	}
	before, after := side(c.points[i]), side(c.points[i+1])
	return c.points[i].plus(c.steps[i].times(before / (before - after))), i
}

// head is the longest start of the curve that is no steeper than unit.
func (c cbCurve) head(unit Point) (Point, int) {
	return c.crossing(func(x Point) float64 { return x.above(unit) })
}

// tail is where the longest end of the curve starts that is steeper than unit.
func (c cbCurve) tail(unit Point) Point {
	x, _ := c.crossing(func(x Point) float64 {
		if rest := c.total().minus(x); rest != (Point{}) {
			return rest.above(unit)
		}
		return math.SmallestNonzeroFloat64
	})
	return x
}

// contains reports whether x lies in the C-B region.
func (c cbCurve) contains(x Point) bool {
	overCurve := func(x Point) bool {
		on, _ := c.crossing(func(y Point) float64 { return y.Size - x.Size })
		return x.Size >= 0 && x.IO >= on.IO
	}
	return overCurve(x) && overCurve(c.total().minus(x))
}

// theorem1 finds the cheapest corner of a solution path in the C-B region, given
// what a unit of money buys of each device.
func (c cbCurve) theorem1(fast, slow Point) (Point, Case) {
	total := c.total()
	cost := func(x Point) float64 {
		rest := total.minus(x)
		return max(x.Size/slow.Size, x.IO/slow.IO) + max(rest.Size/fast.Size, rest.IO/fast.IO)
	}
	best, kind := total, CaseOneDevice
	try := func(x Point, k Case) {
		if cost(x) < cost(best)*(1-1e-12) {
			best, kind = x, k
		}
	}
	try(Point{}, CaseOneDevice)
	if fast.IO <= slow.IO || fast.Size >= slow.Size { // inequality 3 fails: one device is better at both
		return best, kind
	}
	if x := slow.times(fast.above(total) / fast.above(slow)); c.contains(x) { // equation 8
		try(x, CaseCompact)
		return best, kind
	}
	// The lines cross below the region. They cannot cross above it: between its
	// ends, the slow line runs under the diagonal. So v_C never wins alone.
	knapsack, _ := c.head(slow)
	try(knapsack, CaseKnapsack)                                 // v_A
	try(c.points[c.tangent(slow.IO/fast.Size)], CaseFiveMinute) // v_B
	try(c.tail(fast), CaseFastTier)                             // v_D
	return best, kind
}

// place is Algorithm 1. It returns the run steps[from:to] whose sum is near x.
func (c cbCurve) place(x Point) (from, to int) {
	n := len(c.steps)
	switch x {
	case Point{}:
		return 0, 0
	case c.total():
		return 0, n
	}
	from = c.tangent(x.IO / x.Size)
	to = from
	// The run grows within steps[first:last]. An end closes at a step that would
	// overshoot by more than it helps, and the other end may still go on.
	for sum, first, last := (Point{}), 0, n; from > first || to < last; {
		up := from == first || to < last && sum.above(x) < 0
		next := from - 1
		if up {
			next = to
		}
		grown := sum.plus(c.steps[next].Point)
		full := grown.Size >= x.Size && grown.Size > 0 || grown.IO >= x.IO && grown.IO > 0
		switch {
		case !full || placementError(grown, x) < placementError(sum, x):
			from, to, sum = min(from, next), max(to, next+1), grown
		case up:
			last = to
		default:
			first = from
		}
	}
	return from, to
}

// placementError is the larger relative miss of the two axes, as in §5.3.
func placementError(got, want Point) float64 {
	const tiny = 1e-300
	return max(math.Abs(got.Size-want.Size)/(want.Size+tiny), math.Abs(got.IO-want.IO)/(want.IO+tiny))
}

// twoTiers is the diagram of a pair of devices, and the assignment of each rule.
type twoTiers struct {
	diagram                       *Diagram
	theorem, fiveMinute, knapsack []uint8
}

func (p *problem) twoTiers(c cbCurve, fast, slow int) twoTiers {
	d := &Diagram{Fast: fast, Slow: slow, Curve: c.points}
	f, s := p.devices[fast], p.devices[slow]
	d.SlowUnit = Point{s.Capacity, p.ceiling * s.Model.Bandwidth}.times(1 / s.Price)
	assign := func(from, to int) []uint8 {
		tiers := slices.Repeat([]uint8{uint8(fast)}, len(c.steps))
		for _, s := range c.steps[from:to] {
			tiers[s.group] = uint8(slow)
		}
		for i, k := range tiers {
			if p.barred(&p.groups[i]).has(int(k)) {
				tiers[i] = uint8(fast + slow - int(k))
			}
		}
		return tiers
	}
	d.FastUnit = Point{f.Capacity, p.ceiling * f.Model.Bandwidth}.times(1 / f.Price)
	fiveMinute := c.tangent(d.SlowUnit.IO / d.FastUnit.Size) // Definition 1
	_, knapsack := c.head(d.SlowUnit)                        // Definition 2
	d.FiveMinute, d.Knapsack = c.points[fiveMinute], c.points[knapsack]
	result := twoTiers{diagram: d, fiveMinute: assign(0, fiveMinute), knapsack: assign(0, knapsack)}

	// The diagram has one I/O axis, so the fast device is rated by how much of the
	// slow one's work it does. That depends on the sizes of the requests that it
	// gets: try those of the whole table, and those that each rule gives it.
	unit, least := d.FastUnit, math.Inf(1)
	for _, mix := range []demand{p.total, p.sum(p.groups, result.fiveMinute)[fast], p.sum(p.groups, result.knapsack)[fast]} {
		if load := mix.load(f.Model); load > 0 {
			unit.IO = p.ceiling * mix.load(s.Model) * s.Model.Bandwidth / load / f.Price
		}
		optimum, kind := c.theorem1(unit, d.SlowUnit)
		tiers := assign(c.place(optimum))
		if cost := p.exactCost(p.sum(p.groups, tiers)); cost < least {
			least, result.theorem, d.FastUnit, d.Optimum, d.Case = cost, tiers, unit, optimum, kind
		}
	}
	return result
}
