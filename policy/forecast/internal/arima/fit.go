package arima

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/optimize"
	"gonum.org/v1/gonum/stat"
)

// ExactCost is about the number of operations in one exact likelihood of n points.
func (o Order) ExactCost(n int) int {
	ar := o.P + o.SP*o.Season
	return (n-o.Lost())*max(ar, o.Q+o.SQ*o.Season+1) + ar*ar
}

// Fit estimates a stationary, invertible model of s by conditional sum of
// squares, and then, if exact is set, by maximum likelihood from there.
func Fit(s Series, order Order, exact bool) (*Model, error) {
	observed := len(s.Observed())
	if observed < order.MinPoints() {
		return nil, fmt.Errorf("the model needs at least %d points, and the series has %d", order.MinPoints(), observed)
	}
	w, gaps := order.difference(s.Values), order.predictedGaps(s)
	shocks := make([]float64, len(w))
	m := &Model{Order: order, Exact: exact}
	x := make([]float64, order.coefficients(), order.coefficients()+1)
	mean, spread := order.level(s, w), stat.StdDev(w, nil)
	if order.Constant {
		m.Mean = mean
		if len(x) > 0 {
			x = append(x, 0)
		}
	}
	set := func(x []float64) {
		take := func(n int, sign float64) []float64 {
			part := x[:n]
			x = x[n:]
			return stable(part, sign)
		}
		m.AR, m.MA, m.SAR, m.SMA = take(order.P, 1), take(order.Q, -1), take(order.SP, 1), take(order.SQ, -1)
		if len(x) > 0 {
			m.Mean = mean + spread*x[0]
		}
		if gaps {
			w = order.difference(m.fill(s))
		}
	}
	fit := func(deviance func(w, shocks []float64) (float64, float64)) {
		x = minimize(x, func(x []float64) float64 {
			set(x)
			d, _ := deviance(w, shocks)
			return d
		})
		set(x)
		_, m.Variance = deviance(w, shocks)
	}
	fit(m.conditionalDeviance)
	if exact {
		for i := range x { // near the edge of the region the search would find no slope
			x[i] = min(max(x[i], -2), 2)
		}
		fit(m.exactDeviance)
	}
	m.Variance *= m.gapFactor(s)
	if math.IsNaN(m.Variance) || math.IsInf(m.Variance, 0) {
		return nil, fmt.Errorf("the model's likelihood is not finite on this series; try a simpler model")
	}
	return m, nil
}

// stable maps any numbers, as partial autocorrelations, to the coefficients of
// a polynomial whose roots lie outside the unit circle.
func stable(free []float64, sign float64) []float64 {
	phi := make([]float64, len(free))
	for k, x := range free {
		phi[k] = 0.999 * math.Tanh(x)
		mirror(phi[:k], -phi[k], 1)
	}
	for k := range phi {
		phi[k] *= sign
	}
	return phi
}

// minimize returns the best point that BFGS visits. A line search that gives
// up is no failure here: it does so where the slope is lost in rounding.
func minimize(start []float64, f func([]float64) float64) []float64 {
	if len(start) == 0 {
		return start
	}
	best, least := slices.Clone(start), math.Inf(1)
	at, value := make([]float64, 0, len(start)), 0.0
	eval := func(x []float64) float64 {
		if !slices.Equal(x, at) {
			if at, value = append(at[:0], x...), f(x); math.IsNaN(value) {
				value = math.Inf(1)
			}
			if value < least {
				least = value
				copy(best, x)
			}
		}
		return value
	}
	slope := func(grad, x []float64) {
		const h = 1e-6
		here := eval(x)
		for i := range x {
			at[i] += h
			grad[i] = (f(at) - here) / h
			at[i] = x[i]
		}
	}
	_, _ = optimize.Minimize(optimize.Problem{Func: eval, Grad: slope}, start,
		&optimize.Settings{GradientThreshold: 3e-4, FuncEvaluations: 30 + 15*len(start)},
		&optimize.BFGS{Linesearcher: &optimize.MoreThuente{CurvatureFactor: 0.9}})
	return best
}
