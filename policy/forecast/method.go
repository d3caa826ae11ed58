package forecast

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/policy/forecast/internal/arima"
)

// A method is a baseline or a fitted ARIMA model.
type method interface {
	minPoints() int
	// read returns a function that fills out with the forecast from the steps of s before origin.
	read(s series) func(origin int, out []float64)
	// spread is each step's standard error, in units of the first's.
	spread(steps int) []float64
	// describe is a Model of this method, yet without its sigma.
	describe() *Model
}

// A baseline predicts the mean or median of the values at the same point of the last few seasons.
type baseline struct {
	season int // 1 for none
	last   int // how many seasons; 0 for all
	median bool
}

func (b baseline) minPoints() int { return b.season * min(max(b.last, 1), 2) }

func (b baseline) read(s series) func(int, []float64) {
	var same []float64
	return func(origin int, out []float64) {
		for h := range out {
			if h >= b.season {
				out[h] = out[h-b.season]
				continue
			}
			same = b.lookBack(same[:0], s, origin+h-b.season)
			if b.median {
				slices.Sort(same)
				out[h] = (same[(len(same)-1)/2] + same[len(same)/2]) / 2
			} else {
				out[h] = stat.Mean(same, nil)
			}
		}
	}
}

// lookBack appends the values observed at step from and at the same point of
// earlier seasons. Where the last few seasons have none, it goes on to the latest one.
func (b baseline) lookBack(same []float64, s series, from int) []float64 {
	for t, seasons := from, 0; t >= 0 && (b.last == 0 || seasons < b.last || len(same) == 0); t, seasons = t-b.season, seasons+1 {
		if !s.Filled[t] {
			same = append(same, s.Values[t])
		}
	}
	if len(same) == 0 { // this point of the season has always been a gap
		same = append(same, s.Values[from])
	}
	return same
}

func (b baseline) spread(steps int) []float64 {
	spread := make([]float64, steps)
	for h := range spread {
		spread[h] = 1
		if b.last == 1 { // a random walk, from season to season
			spread[h] = math.Sqrt(float64(h/b.season + 1))
		}
	}
	return spread
}

func (b baseline) describe() *Model {
	m := &Model{Name: "mean", method: b}
	if b.median {
		m.Name = "median"
	}
	switch {
	case b.season > 1 && b.last == 1:
		m.Name, m.Season = fmt.Sprintf("same as %d steps before", b.season), b.season
	case b.season > 1:
		m.Name, m.Season = fmt.Sprintf("%s over seasons of %d steps", m.Name, b.season), b.season
	case b.last == 1:
		m.Name = "last value"
	case b.last > 1:
		m.Name = fmt.Sprintf("%s of the last %d steps", m.Name, b.last)
	}
	return m
}

type fitted struct{ *arima.Model }

func (f fitted) minPoints() int                     { return f.MinPoints() }
func (f fitted) read(s series) func(int, []float64) { return f.Run(s).Forecast }
func (f fitted) spread(steps int) []float64         { return f.Spread(steps) }

func (f fitted) describe() *Model {
	m := &Model{Name: fmt.Sprintf("ARIMA(%d,%d,%d)", f.P, f.D, f.Q), Season: f.Season, method: f}
	if f.Season > 0 {
		m.Name += fmt.Sprintf("(%d,%d,%d)%d", f.SP, f.SD, f.SQ, f.Season)
	}
	add := func(prefix string, values []float64) {
		for i, v := range values {
			m.Coefficients = append(m.Coefficients, Coefficient{fmt.Sprint(prefix, i+1), v})
		}
	}
	add("ar", f.AR)
	add("ma", f.MA)
	add("sar", f.SAR)
	add("sma", f.SMA)
	if f.Constant && f.Lost() == 0 {
		m.Coefficients = append(m.Coefficients, Coefficient{"mean", f.Mean})
	} else if f.Constant {
		m.Name += " with drift"
		m.Coefficients = append(m.Coefficients, Coefficient{"drift", f.Mean / float64(f.Lost())})
	}
	return m
}

// An average predicts halfway between a baseline and an ARIMA model.
type average struct{ baseline, model method }

func (a average) minPoints() int { return max(a.baseline.minPoints(), a.model.minPoints()) }

func (a average) read(s series) func(int, []float64) {
	first, second := a.baseline.read(s), a.model.read(s)
	var other []float64
	return func(origin int, out []float64) {
		other = append(other[:0], out...)
		first(origin, out)
		second(origin, other)
		for h := range out {
			out[h] = (out[h] + other[h]) / 2
		}
	}
}

// spread takes the baseline to be always as wrong as the model is a season ahead.
func (a average) spread(steps int) []float64 {
	spread := a.model.spread(max(steps, a.describe().Season, 1))
	floor := spread[max(a.describe().Season, 1)-1]
	for h := range spread {
		spread[h] = (spread[h] + floor) / (1 + floor)
	}
	return spread[:steps]
}

func (a average) describe() *Model {
	m, simple := a.model.describe(), a.baseline.describe()
	m.Name, m.Season, m.method = "average of "+m.Name+" and "+simple.Name, max(m.Season, simple.Season), a
	return m
}

const (
	maxFitted     = 200_000   // steps that FitARIMA reads
	maxLikelihood = 5_000_000 // operations in one exact likelihood
)

var orderSyntax = regexp.MustCompile(`^(?:arima)?\(?([0-5]),([0-2]),([0-5])\)?(?:\(([0-2]),([01]),([0-2])\)\[?(\d{1,5})\]?)?$`)

// FitARIMA fits the one model that order names, as in "(3,0,0)" or
// "(0,1,1)(0,1,1)12", by maximum likelihood or, if conditional is set, by
// conditional sum of squares. A model without differencing has a mean.
func FitARIMA(history []float64, order string, conditional bool) (*Model, error) {
	parts := orderSyntax.FindStringSubmatch(strings.ToLower(strings.ReplaceAll(order, " ", "")))
	if parts == nil {
		return nil, fmt.Errorf("%q is not a model; write (p,d,q) or (p,d,q)(P,D,Q)season, at most (5,2,5)(2,1,2)", order)
	}
	var o arima.Order
	for i, field := range []*int{&o.P, &o.D, &o.Q, &o.SP, &o.SD, &o.SQ, &o.Season} {
		*field, _ = strconv.Atoi(parts[i+1]) // an absent part stays 0
	}
	if parts[7] != "" && (o.Season < 2 || o.Season > MaxSeason) {
		return nil, fmt.Errorf("season %d is out of range; use 2 to %d steps", o.Season, MaxSeason)
	}
	o.Constant = o.Lost() == 0
	s := prepare(history, maxFitted, o.Season)
	if !conditional && len(s.Values) >= o.MinPoints() && o.ExactCost(len(s.Values)) > maxLikelihood {
		return nil, errors.New("the series and season are too long for exact likelihood; fit by conditional sum of squares")
	}
	f, err := arima.Fit(s, o, !conditional)
	if err != nil {
		return nil, err
	}
	m := fitted{f}.describe()
	m.sigma, m.keep = math.Sqrt(f.Variance), maxFitted
	return m, nil
}
