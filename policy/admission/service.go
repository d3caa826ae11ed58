package admission

import (
	"math"

	"gonum.org/v1/gonum/mathext"
	"gonum.org/v1/gonum/stat/distuv"
)

// shape is a guess at a service-time distribution of which only the mean and
// variance are known.
type shape interface {
	// below returns the share of requests that take at most x seconds.
	below(x float64) float64
	// workBelow returns the share of all work that those requests bring.
	workBelow(x float64) float64
}

type constant float64

func (c constant) workBelow(x float64) float64 { return c.below(x) }
func (c constant) below(x float64) float64 {
	if x >= float64(c) {
		return 1
	}
	return 0
}

type gamma struct{ k, scale float64 }

func (g gamma) below(x float64) float64     { return mathext.GammaIncReg(g.k, x/g.scale) }
func (g gamma) workBelow(x float64) float64 { return mathext.GammaIncReg(g.k+1, x/g.scale) }

type lognormal struct{ mu, sigma float64 }

func (l lognormal) below(x float64) float64 {
	return distuv.UnitNormal.CDF((math.Log(x) - l.mu) / l.sigma)
}

func (l lognormal) workBelow(x float64) float64 {
	return lognormal{l.mu + l.sigma*l.sigma, l.sigma}.below(x)
}

// shapeOf returns a gamma distribution, or a lognormal one if longTail is set.
// A nearly constant time is taken as constant, which the guard's margin covers.
func shapeOf(f *flow, longTail bool) shape {
	switch spread := f.variance / (f.mean * f.mean); {
	case spread < leastSpread:
		return constant(f.mean)
	case longTail:
		return lognormal{math.Log(f.mean) - math.Log1p(spread)/2, math.Sqrt(math.Log1p(spread))}
	default:
		return gamma{1 / spread, f.mean * spread}
	}
}

// Times are tabulated at perOctave points in each doubling, from 2^lowOctave
// to 2^highOctave seconds.
const (
	perOctave  = 4
	lowOctave  = -36
	highOctave = 28
	points     = (highOctave-lowOctave)*perOctave + 1
)

var tabulated = func() (times [points]float64) {
	for i := range times {
		times[i] = math.Exp2(lowOctave + float64(i)/perOctave)
	}
	return times
}()

// residual is the distribution of what is left of the request in service, as
// an arrival finds it: E[min(S, x)] / E[S] at each tabulated time x. Weighted
// by load, the residuals of several flows add up.
type residual [points]float64

func (r *residual) fill(s shape, mean float64) {
	i := points - 1
	for i > 0 && tabulated[i-1] >= mean {
		i--
	}
	first := max(i-8*perOctave, 0)
	for i = first; i < points; i++ {
		x := tabulated[i]
		if i > first && r[i-1] > 1-1e-7 {
			r[i] = 1
		} else {
			r[i] = s.workBelow(x) + x/mean*(1-s.below(x))
		}
	}
	// The curve is concave, so a chord from the origin errs towards longer waits.
	for i := range first {
		r[i] = r[first] * tabulated[i] / tabulated[first]
	}
}

func (r *residual) add(other *residual, weight float64) {
	for i := range r {
		r[i] += weight * other[i]
	}
}

// steps is the number of equal steps in which waiting times are computed.
const steps = 64

// lattice is a distribution over 0 to steps−1 steps. What is missing lies beyond.
type lattice [steps]float64

// onLattice shares each residual time between the two nearest multiples of
// 2^octave seconds so that its mean is kept. Rounding either way would add up
// over the many residuals of a long queue.
func (r *residual) onLattice(octave int) (mass lattice) {
	i := (octave - lowOctave) * perOctave
	step := tabulated[i]
	for j := range i {
		mass[0] += (r[j] + r[j+1]) / 2 * (tabulated[j+1] - tabulated[j]) / step
	}
	previous, below := r[i], mass[0]
	for m := 1; m < steps; m++ {
		x := float64(m+1) * step
		for tabulated[i+1] < x {
			i++
		}
		at := r[i] + (r[i+1]-r[i])*(x-tabulated[i])/(tabulated[i+1]-tabulated[i])
		mass[m] = (previous+at)/2 - below
		previous, below = at, (previous+at)/2
	}
	return mass
}
