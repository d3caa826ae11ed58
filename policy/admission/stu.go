package admission

import (
	"math"

	"gonum.org/v1/gonum/stat/distuv"
)

// arrivals describes the work that arrives in the T seconds after a stream
// comes ON. Its mean is load·T and its variance noise·T + swing·T² (§3.2).
type arrivals struct {
	load  float64 // Σ p λ a
	noise float64 // Σ p λ (a² + b)
	swing float64 // Σ p (1 − p) λ² a²
}

// add counts a flow that is ON with probability p; a sign of −1 takes it out again.
func (a *arrivals) add(f *flow, p, sign float64) {
	a.load += sign * p * f.load()
	a.noise += sign * p * f.rate * (f.mean*f.mean + f.variance)
	a.swing += sign * p * (1 - p) * f.load() * f.load()
}

// stu is the left side of equation 2, for an interval of the given length.
func (a arrivals) stu(z, seconds float64) float64 {
	return a.load + z*math.Sqrt(max(a.noise/seconds+a.swing, 0))
}

// lowestBound is the shortest interval whose stu is under 1, or +Inf.
func (a arrivals) lowestBound(z float64) float64 {
	room := (1-a.load)*(1-a.load) - z*z*a.swing
	if a.load >= 1 || room <= 0 {
		return math.Inf(1)
	}
	return z * z * a.noise / room * (1 + 1e-9) // the inequality is strict
}

// paperTest holds the paper's n inequalities.
type paperTest struct {
	z      float64
	starts []arrivals // by the flow that comes ON
	bound  float64    // the lowest T_min that passes them all
}

// newPaperTest sums over all flows once, as if they were independent, and
// corrects the sums for each flow's links, so it is linear in flows and links.
func newPaperTest(flows []flow, percentile float64) paperTest {
	t := paperTest{z: distuv.UnitNormal.Quantile(percentile), starts: make([]arrivals, len(flows))}
	var all arrivals
	for i := range flows {
		all.add(&flows[i], flows[i].duty, 1)
	}
	for i := range flows {
		f, a := &flows[i], all
		a.add(f, f.duty, -1)
		a.add(f, 1, 1)
		for _, l := range f.links {
			other := &flows[l.other]
			a.add(other, other.duty, -1)
			a.add(other, l.atStart, 1)
		}
		t.starts[i] = a
		// Background load never comes ON and is promised nothing, so it counts
		// in the others' inequalities and has none of its own.
		if f.duty < 1 || f.bound > 0 {
			t.bound = max(t.bound, a.lowestBound(t.z))
		}
	}
	return t
}
