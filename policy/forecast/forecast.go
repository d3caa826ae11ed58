// Package forecast predicts a load from its history, with seasonal ARIMA or a
// simple baseline, whichever did better on the most recent part of that
// history. It touches no disk, network, clock or log.
//
// A history is a value per step, oldest first, with NaN for a gap.
package forecast

import (
	"math"
	"time"
)

// The limits on a season and on a forecast, in steps.
const (
	MaxSeason  = 20_160
	MaxHorizon = 100_000
)

// z95 is the half-width of a 95% interval, in standard errors.
const z95 = 1.959964

// Options steer the choice of a model.
type Options struct {
	Horizon int   // the number of steps ahead at which models are compared
	Seasons []int // the periods to try, in steps; see Seasons
	// Totals compares models by squared error, which favours the expected value,
	// so that the forecasts of a spiky load add up. Otherwise absolute error is
	// used, which favours the typical value.
	Totals bool
}

// Seasons gives the day and the week in steps, where a whole number of steps makes one.
func Seasons(step time.Duration) (seasons []int) {
	for _, period := range []time.Duration{24 * time.Hour, 7 * 24 * time.Hour} {
		steps := float64(period) / float64(step)
		if whole := math.Round(steps); whole >= 2 && whole <= MaxSeason && math.Abs(steps-whole) < 0.01 {
			seasons = append(seasons, int(whole))
		}
	}
	return seasons
}

// A Point is the forecast of one step. Mean is never negative.
type Point struct{ Mean, Sigma float64 }

// Interval is the 95% prediction interval, cut off at zero.
func (p Point) Interval() (low, high float64) {
	return max(p.Mean-z95*p.Sigma, 0), p.Mean + z95*p.Sigma
}

// A Score is a model's error on the held-out part of a history.
type Score struct {
	Model string
	Error float64 // mean absolute, or root mean squared under Options.Totals
}

// A Coefficient is a fitted parameter, named as in R: ar1, ma1, sar1, sma1, mean or drift.
type Coefficient struct {
	Name  string
	Value float64
}

// A Model is a way to forecast one series. Choosing it is the costly part: it
// can be kept and applied to the same history as that grows. It is safe for
// concurrent use.
type Model struct {
	Name         string
	Season       int // in steps; 0 for none
	Coefficients []Coefficient
	Scores       []Score // of every model tried, best first; empty if the history was too short or flat

	method method
	sigma  float64 // the standard error of the first step
	keep   int     // how much of a history is read
}

// Forecast predicts the steps after history, which must be the one that the
// model was chosen on or a later state of it. A history too short for the
// model is forecast by its mean.
func (m *Model) Forecast(history []float64, steps int) []Point {
	points := make([]Point, min(max(steps, 0), MaxHorizon))
	s := prepare(history, m.keep, m.Season)
	if len(s.Values) == 0 {
		return points
	}
	if m.method == nil || len(s.Values) < m.method.minPoints() {
		m = plain(s)
	}
	means := make([]float64, len(points))
	m.method.read(s)(len(s.Values), means)
	for h, spread := range m.method.spread(len(points)) {
		points[h] = Point{max(means[h], 0), m.sigma * spread}
	}
	return points
}
