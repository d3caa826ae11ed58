package arima

import (
	"slices"

	"gonum.org/v1/gonum/stat"
)

// A Series is a value for each step. Those in its gaps are only guesses.
type Series struct {
	Values []float64
	Filled []bool // where a gap was; nil if there was none
}

// Observed is the values that were not filled in.
func (s Series) Observed() []float64 {
	values := make([]float64, 0, len(s.Values))
	for t, v := range s.Values {
		if s.Filled == nil || !s.Filled[t] {
			values = append(values, v)
		}
	}
	return values
}

// firstPredicted is the first step that has all the lags that the model reads.
func (o Order) firstPredicted() int { return o.Lost() + o.P + o.SP*o.Season }

// predictedGaps reports whether s has a gap that a model of this order can fill itself.
func (o Order) predictedGaps(s Series) bool {
	return s.Filled != nil && slices.Contains(s.Filled[o.firstPredicted():], true)
}

// fill returns the series with the model's own forecasts in its gaps. A gap then
// brings no shock, and so teaches the model nothing. The guesses stay only where
// the model has too little to go on.
func (m *Model) fill(s Series) []float64 {
	if !m.predictedGaps(s) {
		return s.Values
	}
	ar, ma, constant := m.ar().times(m.differencing()), m.ma(), m.constant()
	y, shocks := slices.Clone(s.Values), make([]float64, len(s.Values))
	for t := m.firstPredicted(); t < len(y); t++ {
		expected := constant - ar.past(y, t) + ma.past(shocks, t)
		if s.Filled[t] {
			y[t] = expected
		}
		shocks[t] = y[t] - expected
	}
	return y
}

// gapFactor corrects a variance that was averaged over every step of a filled
// series. A gap has no shock, and the step after it has one as large as the
// error of a forecast across the gap.
func (m *Model) gapFactor(s Series) float64 {
	if !m.predictedGaps(s) {
		return 1
	}
	filled := s.Filled[m.firstPredicted():]
	spread := m.Spread(len(filled))
	expected, gap := 0.0, 0
	for _, guessed := range filled {
		if guessed {
			gap++
			continue
		}
		expected += spread[gap] * spread[gap]
		gap = 0
	}
	return float64(len(filled)) / expected
}

// level is the mean of the differenced series w, to start the search from. A
// drift is the same whatever bridges a gap, but a plain mean is not.
func (o Order) level(s Series, w []float64) float64 {
	if o.Lost() == 0 {
		w = s.Observed()
	}
	return stat.Mean(w, nil)
}
