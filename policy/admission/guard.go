package admission

import "math"

// The guard's margins, for service times that are not of the shape it assumes.
const (
	lateShare   = 0.8  // of the requests that may be late, it plans for this share
	boundMargin = 1.05 // and it lengthens the result by this factor
)

const (
	// quickMargin is what the quick test in holds leaves for its coarser lattice.
	quickMargin = 1.2
	// leastSpread is the variance, over the squared mean, below which a service time
	// counts as constant. It also keeps Cantelli's inequality from dividing by zero.
	leastSpread = 1e-4
	// noLoad is more than the rounding error that taking flows out of a mix leaves.
	noLoad = 1e-12
)

// guard computes the response time that the paper only approximates. At each
// level of load that a flow meets, the device is an M/G/1 queue; the flow's
// response time is the wait in that queue, weighted over the levels, plus its
// own service time.
type guard struct {
	flows     []flow
	phases    *phases
	shapes    []shape
	residuals []residual
	all       mix // when nothing is known of any flow's state
}

// mix sums the flows that are surely ON apart from those that may be.
type mix struct{ sure, maybe part }

type part struct {
	load     float64
	residual residual
}

// add counts a flow that is ON with probability p; a sign of −1 takes it out again.
func (m *mix) add(load float64, r *residual, p, sign float64) {
	if p == 0 {
		return
	}
	to := &m.maybe
	if p == 1 {
		to = &m.sure
	}
	to.load += sign * p * load
	to.residual.add(r, sign*p*load)
}

func newGuard(flows []flow, longTail bool) *guard {
	g := &guard{flows: flows, shapes: make([]shape, len(flows)), residuals: make([]residual, len(flows))}
	for i := range flows {
		g.shapes[i] = shapeOf(&flows[i], longTail)
		g.residuals[i].fill(g.shapes[i], flows[i].mean)
	}
	return g
}

// refresh takes in the flows' present rates. It must precede lowestBound.
func (g *guard) refresh(p *phases) {
	g.phases, g.all = p, mix{}
	for i := range g.flows {
		g.all.add(g.flows[i].load(), &g.residuals[i], g.flows[i].duty, 1)
	}
}

// mixSeenBy is the mix while flow k is ON.
func (g *guard) mixSeenBy(k int) mix {
	m := g.all
	move := func(i int, p float64) {
		if f := &g.flows[i]; p != f.duty {
			m.add(f.load(), &g.residuals[i], f.duty, -1)
			m.add(f.load(), &g.residuals[i], p, 1)
		}
	}
	move(k, 1)
	for _, l := range g.flows[k].links {
		move(l.other, l.during)
	}
	return m
}

// lowestBound returns the response time that flow k meets at the percentile,
// or floor if that is longer. It is +Inf if the device is overloaded too often.
func (g *guard) lowestBound(k int, percentile, floor float64) float64 {
	return g.solve(k, percentile, floor, g.shapes[k].below)
}

// holds reports whether flow k's bound is at least its lowestBound. Most bounds
// are loose enough to pass, with room for a coarser lattice, on Cantelli's
// inequality for the flow's own service time, which is far quicker to compute.
func (g *guard) holds(k int, percentile, floor float64) bool {
	f := &g.flows[k]
	cantelli := func(x float64) float64 {
		over := max(x-f.mean, 0)
		return over * over / (over*over + f.variance + leastSpread*f.mean*f.mean)
	}
	// Starting from half the bound skips the finer lattices, on which a pass would say no more.
	return quickMargin*g.solve(k, percentile, max(floor, f.bound/2), cantelli) <= f.bound || g.lowestBound(k, percentile, floor) <= f.bound
}

// solve is lowestBound for the given distribution of the flow's own service time.
func (g *guard) solve(k int, percentile, floor float64, servedWithin func(seconds float64) float64) float64 {
	m := g.mixSeenBy(k)
	slack := 1 - m.sure.load - m.maybe.load
	if slack <= 0 || math.IsInf(floor, 1) {
		return math.Inf(1)
	}
	levels := g.phases.seenBy(k, m.sure.load)
	// Every request is late during an overload, and while its backlog drains.
	// The draining starts from a high level, so it gets half the mean slack.
	need, stable := 1-lateShare*(1-percentile), 1.0
	if last := levels[len(levels)-1]; last.load >= 1 {
		levels, stable = levels[:len(levels)-1], 1-last.share
		need += last.share * (last.load - 1) / (slack / 2)
	}
	if need >= stable {
		return math.Inf(1)
	}
	// Double the step until the percentile falls on the lattice.
	_, octave := math.Frexp(max(g.flows[k].mean, floor) / steps)
	for octave = max(octave, lowOctave); math.Ldexp(steps, octave) <= tabulated[points-1]; octave++ {
		step := math.Ldexp(1, octave)
		wait := m.wait(levels, octave)
		var served lattice // the chance that the flow's own service ends within so many steps
		for n := 1; n < steps; n++ {
			served[n] = servedWithin(float64(n) * step)
			inTime := 0.0
			for w := range n {
				inTime += wait[w] * served[n-w]
			}
			if inTime >= need {
				// Half a step more covers what rounding to the lattice may have lost.
				return max(floor, boundMargin*(float64(n)+0.5)*step)
			}
		}
	}
	return math.Inf(1)
}

// wait returns the distribution of the time in the queue, in steps of 2^octave
// seconds. By the Pollaczek–Khinchine formula it is a geometric sum of
// residuals, which Panjer's recursion adds up.
func (m *mix) wait(levels []level, octave int) (total lattice) {
	sure, maybe := m.sure.residual.onLattice(octave), m.maybe.residual.onLattice(octave)
	for _, l := range levels {
		// The flows that may be ON keep their proportions at every level.
		scale := 0.0
		if m.maybe.load > noLoad {
			scale = max(l.load-m.sure.load, 0) / m.maybe.load
		}
		var mass, wait lattice
		for n := range mass {
			mass[n] = sure[n] + scale*maybe[n]
		}
		wait[0] = (1 - l.load) / (1 - mass[0])
		total[0] += l.share * wait[0]
		for n := 1; n < steps; n++ {
			sum := 0.0
			for i := 1; i <= n; i++ {
				sum += mass[i] * wait[n-i]
			}
			wait[n] = sum / (1 - mass[0])
			total[n] += l.share * wait[n]
		}
	}
	return total
}
