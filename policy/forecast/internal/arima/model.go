// Package arima fits and runs seasonal ARIMA models (Box and Jenkins). Moving
// average terms carry a plus sign, as in R. It touches no disk, network, clock or log.
package arima

import "math"

// Order is the shape (P,D,Q)(SP,SD,SQ)Season of a model.
type Order struct {
	P, D, Q    int
	SP, SD, SQ int
	Season     int
	Constant   bool // the differenced series has a mean: a level, or a drift
}

func (o Order) coefficients() int { return o.P + o.Q + o.SP + o.SQ }

// Lost is the number of points that differencing uses up.
func (o Order) Lost() int { return o.D + o.SD*o.Season }

// MinPoints is the shortest series that the order can be fitted to.
func (o Order) MinPoints() int {
	return o.Lost() + o.P + (o.SP+o.SQ)*o.Season + 5*o.coefficients() + 2
}

// Model is a fitted model.
type Model struct {
	Order
	AR, MA, SAR, SMA []float64
	Mean             float64 // of the differenced series
	Variance         float64 // of the innovations
	Exact            bool    // fitted by exact likelihood, not by conditional sum of squares
}

// A polynomial in the backshift operator is 1 plus its terms. A weekly season
// has hundreds of lags, and only a handful of them are not zero.
type polynomial []term

type term struct {
	lag    int
	weight float64
}

func factor(weights []float64, stride int, sign float64) polynomial {
	p := make(polynomial, len(weights))
	for i, w := range weights {
		p[i] = term{(i + 1) * stride, sign * w}
	}
	return p
}

func (p polynomial) times(q polynomial) polynomial {
	product := append(append(make(polynomial, 0, (len(p)+1)*(len(q)+1)), p...), q...)
	for _, a := range p {
		for _, b := range q {
			product = append(product, term{a.lag + b.lag, a.weight * b.weight})
		}
	}
	return product
}

func (p polynomial) degree() (lag int) {
	for _, t := range p {
		lag = max(lag, t.lag)
	}
	return lag
}

// past applies the terms to x at time t. Values before the start count as zero.
func (p polynomial) past(x []float64, t int) (sum float64) {
	for _, term := range p {
		if i := t - term.lag; i >= 0 {
			sum += term.weight * x[i]
		}
	}
	return sum
}

func (m *Model) ar() polynomial { return factor(m.AR, 1, -1).times(factor(m.SAR, m.Season, -1)) }
func (m *Model) ma() polynomial { return factor(m.MA, 1, 1).times(factor(m.SMA, m.Season, 1)) }

func (o Order) differencing() (p polynomial) {
	for range o.D {
		p = p.times(polynomial{{1, -1}})
	}
	for range o.SD {
		p = p.times(polynomial{{o.Season, -1}})
	}
	return p
}

func (o Order) difference(y []float64) []float64 {
	p, lost := o.differencing(), o.Lost()
	w := make([]float64, len(y)-lost)
	for t := range w {
		w[t] = y[t+lost] + p.past(y, t+lost)
	}
	return w
}

// A Run is a model that has read a series, and can forecast from any point of it.
type Run struct {
	ar, ma         polynomial // ar includes the differencing
	constant       float64
	y, shocks      []float64
	path, expected []float64 // scratch copies of the two
}

// constant is what each step gains, beside its lags and shocks.
func (m *Model) constant() float64 {
	constant := m.Mean
	for _, t := range m.ar() {
		constant += m.Mean * t.weight
	}
	return constant
}

// Run reads s, which must have at least MinPoints.
func (m *Model) Run(s Series) *Run {
	y := m.fill(s)
	r := &Run{ar: m.ar().times(m.differencing()), ma: m.ma(), constant: m.constant(), y: y, shocks: make([]float64, len(y))}
	if w, shocks := m.difference(y), r.shocks[m.Lost():]; m.Exact {
		m.exactDeviance(w, shocks)
	} else {
		m.conditionalDeviance(w, shocks)
	}
	return r
}

// Forecast fills out with the values that follow y[:origin], and uses nothing later.
func (r *Run) Forecast(origin int, out []float64) {
	from := max(origin-max(r.ar.degree(), r.ma.degree()), 0)
	r.path = append(r.path[:0], r.y[from:origin]...)
	r.expected = append(r.expected[:0], r.shocks[from:origin]...)
	for h := range out {
		t := len(r.path)
		out[h] = r.constant - r.ar.past(r.path, t) + r.ma.past(r.expected, t)
		r.path, r.expected = append(r.path, out[h]), append(r.expected, 0)
	}
}

// Spread is the standard error of each of the next steps, in units of the first's.
func (m *Model) Spread(steps int) []float64 {
	ar := m.ar().times(m.differencing())
	psi, spread := make([]float64, steps), make([]float64, steps)
	for _, t := range append(m.ma(), term{0, 1}) {
		if t.lag < steps {
			psi[t.lag] += t.weight
		}
	}
	sum := 0.0
	for h := range psi {
		psi[h] -= ar.past(psi, h)
		sum += psi[h] * psi[h]
		spread[h] = math.Sqrt(sum)
	}
	return spread
}
