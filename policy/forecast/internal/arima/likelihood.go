package arima

import (
	"math"
	"slices"
)

// A deviance is −2 log likelihood per point, but for a constant, with the
// variance at its best value. Both kinds write the estimated shocks of the
// differenced series w into shocks.

// tiny keeps the logarithm of a perfect fit finite.
const tiny = 1e-30

// conditionalDeviance takes the first autoregressive lags as given, and the shocks before them as zero.
func (m *Model) conditionalDeviance(w, shocks []float64) (deviance, variance float64) {
	ar, ma := m.ar(), m.ma()
	start, level := ar.degree(), m.constant()
	sum := 0.0
	for t := start; t < len(w); t++ {
		e := w[t] - level + ar.past(w, t) - ma.past(shocks, t)
		shocks[t] = e
		sum += e * e
	}
	variance = sum / float64(len(w)-start)
	return math.Log(variance + tiny), variance
}

// exactDeviance runs the Kalman filter in its Chandrasekhar form, which
// updates two vectors in place of the state's covariance matrix.
func (m *Model) exactDeviance(w, shocks []float64) (deviance, variance float64) {
	ar, ma := m.ar(), m.ma()
	size := max(ar.degree(), ma.degree()+1)
	gamma := autocovariances(ar, ma, size)
	// The state is the forecasts of the next size points; f is the variance of the first.
	state, gain, change, f := make([]float64, size), gamma[1:], slices.Clone(gamma[1:]), gamma[0]
	advance := func(x []float64) {
		next := -ar.past(x, size)
		copy(x, x[1:])
		x[size-1] = next
	}
	sum, logs := 0.0, 0.0
	for t := range w {
		surprise := w[t] - m.Mean - state[0]
		shock, reflection := surprise/f, change[0]/f
		shocks[t] = shock
		sum += surprise * shock
		logs += math.Log(f)
		advance(state)
		advance(change)
		for i, g := range gain {
			state[i] += g * shock
			gain[i] -= reflection * change[i]
			change[i] -= reflection * g
		}
		f = max(f*(1-reflection*reflection), 1) // it falls towards 1, and below only by rounding
	}
	n := float64(len(w))
	return math.Log(sum/n+tiny) + logs/n, sum / n
}

// autocovariances gives lags 0 to last of a stationary ARMA process whose shocks have variance 1.
func autocovariances(ar, ma polynomial, last int) []float64 {
	pure := arAutocovariances(ar, last+ma.degree())
	ma = append(slices.Clip(ma), term{0, 1})
	gamma := make([]float64, last+1)
	for _, a := range ma {
		for _, b := range ma {
			for k := range gamma {
				lag := k + a.lag - b.lag
				gamma[k] += a.weight * b.weight * pure[max(lag, -lag)]
			}
		}
	}
	return gamma
}

// arAutocovariances runs the Durbin–Levinson recursion down to the partial
// autocorrelations, and up again to the covariances.
func arAutocovariances(ar polynomial, last int) []float64 {
	phi := make([]float64, ar.degree())
	for _, t := range ar {
		phi[t.lag-1] -= t.weight
	}
	partial, gamma := make([]float64, len(phi)), make([]float64, last+1)
	gamma[0] = 1
	for k := len(phi) - 1; k >= 0; k-- {
		partial[k] = phi[k]
		shrink := 1 - phi[k]*phi[k]
		gamma[0] /= shrink
		mirror(phi[:k], phi[k], 1/shrink)
	}
	for k := range last {
		if k < len(phi) {
			mirror(phi[:k], -partial[k], 1)
			phi[k] = partial[k]
		}
		for i, weight := range phi[:min(k+1, len(phi))] {
			gamma[k+1] += weight * gamma[k-i]
		}
	}
	return gamma
}

// mirror sets x to (x + weight × x reversed) × scale: one Levinson step.
func mirror(x []float64, weight, scale float64) {
	for i, j := 0, len(x)-1; i <= j; i, j = i+1, j-1 {
		x[i], x[j] = (x[i]+weight*x[j])*scale, (x[j]+weight*x[i])*scale
	}
}
