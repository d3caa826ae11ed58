// Package outlook keeps each class's arrivals and reads in even steps, and
// their forecasts. It is fed records of traffic, and touches no disk or network.
package outlook

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/forecast"
)

const (
	keptSteps = 6 * 7 * 48 // steps: six weeks of half hours
	minSteps  = 8          // a shorter history says less than the present rate does
	// A model is chosen again when its history has grown by a quarter, or by this many steps.
	rechooseSteps = 48
	// choosingShare is the share of a step that may go on choosing models. Those that
	// miss their turn keep the model they have, or have no forecast yet.
	choosingShare = 0.01
	recentSteps   = 6 // steps
)

// A Key names a series.
type Key struct {
	Class string
	Reads bool // or else arrivals
}

type series struct {
	rates    []float32 // bytes a second in each closed step; NaN while the daemon was down
	open     float64   // bytes in the step that is not yet closed
	model    *forecast.Model
	modelAge int // steps since the model was chosen
}

// A Forecast is the next steps of a series, in bytes a second.
type Forecast struct {
	Points []forecast.Point
	// The least and the most that would be no surprise.
	low, high float64
	// last is the rate in the step before the first, or NaN.
	last float64
}

// Rates gives the forecast means, or nil for no forecast. If the present rate is
// outside both the first step's interval and the last few steps, the load has
// changed since the history ended, and all are shifted by as much. The present rate may be
// that of either the last step or the first, so it is compared with the last if that is much nearer.
func (f Forecast) Rates(present float64) (rates []float64) {
	shift := 0.0
	if len(f.Points) > 0 && (present < f.low || present > f.high) {
		shift = present - f.Points[0].Mean
		if math.Abs(present-f.last) < math.Abs(shift)/2 {
			shift = present - f.last
		}
	}
	for _, p := range f.Points {
		rates = append(rates, max(p.Mean+shift, 0))
	}
	return rates
}

// An Outlook forecasts at one length of step. Get is for any goroutine, and the rest for one.
type Outlook struct {
	step    time.Duration
	horizon int
	series  map[Key]*series
	start   time.Time // of the open step
	covered float64   // its seconds that some epoch covers
	last    time.Time // the end of the last epoch
	stale   bool

	mu        sync.Mutex
	forecasts map[Key]Forecast
	from      time.Time // the start of their first step
}

// New returns an outlook with no history, which forecasts horizon steps.
func New(step time.Duration, horizon int) *Outlook {
	return &Outlook{step: step, horizon: horizon, series: map[Key]*series{}}
}

// SkipTo takes the time since the last record as a gap.
func (o *Outlook) SkipTo(now time.Time) {
	for now.Sub(o.start) >= o.step && now.Sub(o.start) <= keptSteps*o.step {
		o.close()
	}
}

// Add spreads each epoch's traffic over the steps that it covers. Epochs come oldest first.
func (o *Outlook) Add(epochs ...api.Epoch) {
	for _, e := range epochs {
		// The last ones of a stored history may be told of again.
		if repeated := !e.Time.After(o.last) && o.last.Sub(e.Time) < time.Hour; !repeated && e.Duration > 0 {
			o.add(e)
			o.last = e.Time
		}
	}
}

func (o *Outlook) add(e api.Epoch) {
	from := e.Time.Add(-time.Duration(e.Duration * float64(time.Second)))
	if o.start.IsZero() || from.Sub(o.start) > keptSteps*o.step || o.start.Sub(e.Time) > time.Hour { // the first, or the date has jumped
		clear(o.series)
		o.start, o.covered = from.Truncate(o.step), 0
	}
	if from.Before(o.last) && o.last.Before(e.Time) { // that part has been told of
		from = o.last
	}
	for from.Before(e.Time) {
		end := o.start.Add(o.step)
		if until := slices.MinFunc([]time.Time{end, e.Time}, time.Time.Compare); until.After(from) {
			seconds := until.Sub(from).Seconds()
			for _, c := range e.Classes {
				o.note(Key{c.Name, false}, float64(c.ArrivedBytes)*seconds/e.Duration)
				o.note(Key{c.Name, true}, float64(c.ReadBytes)*seconds/e.Duration)
			}
			o.covered, from = o.covered+seconds, until
		}
		if !end.After(e.Time) {
			o.close()
		}
	}
}

func (o *Outlook) note(key Key, bytes float64) {
	if bytes > 0 && o.series[key] == nil {
		o.series[key] = &series{} // it starts here: the time before a class was in use says nothing of it
	}
	if bytes > 0 {
		o.series[key].open += bytes
	}
}

func (o *Outlook) close() {
	for key, s := range o.series {
		rate := math.NaN()
		if o.covered >= o.step.Seconds()/4 {
			rate = s.open / o.covered
		}
		s.rates, s.open, s.modelAge = append(s.rates[max(len(s.rates)+1-keptSteps, 0):], float32(rate)), 0, s.modelAge+1
		if len(s.rates) == keptSteps && !slices.ContainsFunc(s.rates, func(r float32) bool { return r > 0 }) {
			delete(o.series, key)
		}
	}
	o.start, o.covered, o.stale = o.start.Add(o.step), 0, true
}

// Refresh forecasts anew if a step has closed.
func (o *Outlook) Refresh(ctx context.Context) {
	if !o.stale {
		return
	}
	o.stale = false
	forecasts, budget := make(map[Key]Forecast, len(o.series)), time.Duration(choosingShare*float64(o.step))
	opts := forecast.Options{Horizon: o.horizon, Seasons: forecast.Seasons(o.step), Totals: true}
	var history []float64
	for key, s := range o.series { // in a new order each time, so that each gets its turn
		if len(s.rates) < minSteps || ctx.Err() != nil {
			continue
		}
		history = history[:0]
		for _, r := range s.rates {
			history = append(history, float64(r))
		}
		if began := time.Now(); budget > 0 && (s.model == nil || s.modelAge >= min(len(history)/4, rechooseSteps)) {
			s.model, s.modelAge = forecast.Choose(history, opts), 0
			budget -= time.Since(began)
		}
		if s.model == nil {
			continue
		}
		f := Forecast{Points: s.model.Forecast(history, o.horizon+recentSteps), last: history[len(history)-1]}
		f.low, f.high = f.Points[0].Interval()
		for _, r := range history[len(history)-recentSteps:] {
			if !math.IsNaN(r) {
				f.low, f.high = min(f.low, r), max(f.high, r)
			}
		}
		forecasts[key] = f
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.forecasts, o.from = forecasts, o.start
}

// Get returns a series' forecast from now on, to the nearest step. It has no points if there is
// none that recent.
func (o *Outlook) Get(key Key, now time.Time) Forecast {
	o.mu.Lock()
	defer o.mu.Unlock()
	f, late := o.forecasts[key], max(now.Sub(o.from).Round(o.step)/o.step, 0)
	if len(f.Points) == 0 || late > recentSteps {
		return Forecast{}
	}
	f.Points = f.Points[late:][:o.horizon]
	return f
}
