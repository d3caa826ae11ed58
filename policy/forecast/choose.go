package forecast

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/policy/forecast/internal/arima"
)

const (
	minHeldOut     = 2    // points; a shorter history is forecast by its mean
	minKept        = 2048 // steps of history that are read, at least
	keptCycles     = 24   // and seasons of it: enough that one holiday does not decide the choice
	baselineCycles = 8    // seasons that a seasonal baseline looks back
	origins        = 24   // forecasts that each model makes in the held-out part
	// A later, more complex model must lower the error by this share to be chosen.
	margin = 0.02
	// Exact likelihood matters on short series, where it is also cheap.
	cheapLikelihood = 4000
)

// Choose fits each candidate to the first two thirds of history, lets it
// forecast from many points of the last third, and refits the best to all of
// it. The width of its intervals comes from the same held-out errors. Any
// history gives a model, even an empty one.
func Choose(history []float64, opts Options) *Model {
	seasons := slices.DeleteFunc(slices.Clone(opts.Seasons), func(s int) bool { return s < 2 || s > MaxSeason })
	slices.Sort(seasons)
	keep, shortest := minKept, 0
	if len(seasons) > 0 {
		keep, shortest = max(keep, keptCycles*seasons[len(seasons)-1]), seasons[0]
	}
	s := prepare(history, keep, shortest)
	split := splitOf(s)
	if split == 0 || floats.Min(s.Values) == floats.Max(s.Values) {
		m := plain(s)
		m.keep = keep
		return m
	}
	var scores []Score
	try := func(methods ...method) (best trial) {
		best.err = math.Inf(1)
		for _, method := range methods {
			t := holdOut(method, s, split, opts)
			if !known(t.err) {
				continue
			}
			scores = append(scores, Score{method.describe().Name, t.err})
			if t.beats(best, scores[0].Error) {
				best = t
			}
		}
		return best
	}
	best := try(baselines(split, seasons, opts.Totals)...)
	if best.method == nil {
		return plain(s)
	}
	if rival := try(models(series{Values: s.Values[:split], Filled: s.Filled[:split]}, seasons)...); rival.method != nil {
		simple := best
		// Two methods that are about as good err in different ways, so their average beats a bet on either.
		both := try(average{simple.method, rival.method})
		if rival.beats(both, scores[0].Error) && rival.beats(simple, scores[0].Error) {
			best = rival
			best.method = refit(rival.method, s)
		} else if both.method != nil && both.beats(simple, scores[0].Error) {
			best = both
			best.method = average{simple.method, refit(rival.method, s)}
		}
	}
	slices.SortStableFunc(scores, func(a, b Score) int { return cmp.Compare(a.Error, b.Error) })
	m := best.method.describe()
	m.Scores, m.sigma, m.keep = scores, best.sigma(), keep
	return m
}

// splitOf is where the last third of the observed values starts, or 0 if they are too few.
func splitOf(s series) int {
	held := len(s.Observed()) / 3
	if held < minHeldOut {
		return 0
	}
	t := len(s.Values)
	for held > 0 {
		if t--; !s.Filled[t] {
			held--
		}
	}
	return t
}

// plain is the model of a history that is too short or too flat to compare models on.
func plain(s series) *Model {
	m := baseline{season: 1}.describe()
	switch values := s.Observed(); {
	case len(values) == 1:
		m.sigma = values[0] // one value says nothing of the spread, so do not claim certainty
	case len(values) > 1 && floats.Min(values) < floats.Max(values):
		m.sigma = stat.StdDev(values, nil) * math.Sqrt(1+1/float64(len(values)))
	}
	return m
}

func fit(s series, order arima.Order) (method, error) {
	m, err := arima.Fit(s, order, order.ExactCost(len(s.Values)) <= cheapLikelihood)
	return fitted{m}, err
}

// refit fits an ARIMA model again, to the whole history.
func refit(m method, s series) method {
	if f, ok := m.(fitted); ok {
		if whole, err := fit(s, f.Order); err == nil {
			return whole
		}
	}
	return m
}

// baselines lists those that n points are enough for, simplest first. Absolute
// error calls for medians, and squared error for means.
func baselines(n int, seasons []int, totals bool) (methods []method) {
	median := !totals
	all := []baseline{{1, 0, median}, {1, 1, false}, {1, max(n/8, 2), median}}
	for _, season := range seasons {
		all = append(all, baseline{season, 1, false}, baseline{season, baselineCycles, median})
	}
	for _, b := range all {
		if n >= b.minPoints() {
			methods = append(methods, b)
		}
	}
	return methods
}

// models fits the ARIMA models that train is long enough for, simplest first.
func models(train series, seasons []int) (methods []method) {
	orders := []arima.Order{{D: 1, Constant: true}, {D: 1, Q: 1}, {P: 1, Q: 1, Constant: true}, {D: 1, Q: 1, Constant: true}, {P: 2, Q: 1, Constant: true}}
	for _, season := range seasons {
		orders = append(orders,
			arima.Order{SD: 1, Season: season, Constant: true},
			arima.Order{P: 1, SD: 1, SQ: 1, Season: season},
			arima.Order{D: 1, Q: 1, SD: 1, SQ: 1, Season: season},
			arima.Order{P: 1, SD: 1, SQ: 1, Season: season, Constant: true},
			arima.Order{P: 2, Q: 1, SD: 1, SQ: 1, Season: season})
	}
	for _, order := range orders {
		if m, err := fit(train, order); err == nil {
			methods = append(methods, m)
		}
	}
	return methods
}

// A trial is how a method did on the held-out part.
type trial struct {
	method method
	err    float64
	misses []float64 // absolute errors over their step's spread
}

// beats reports whether t is better by the margin, and by more than rounding at the given scale.
func (t trial) beats(other trial, scale float64) bool { return t.err < (1-margin)*other.err-1e-9*scale }

func holdOut(m method, s series, split int, opts Options) trial {
	var observed []int // the held-out steps that can be scored
	for t := split; t < len(s.Values); t++ {
		if !s.Filled[t] {
			observed = append(observed, t)
		}
	}
	held := len(observed)
	horizon := min(max(opts.Horizon, 1), held)
	// With a short horizon, more origins are needed to see all of the held-out part.
	count := min(max(origins, min(2*held/horizon+1, 20*origins)), held)
	forecast, spread, out := m.read(s), m.spread(horizon), make([]float64, horizon)
	t := trial{method: m, misses: make([]float64, 0, count*horizon)}
	for i := range count {
		origin := observed[i*held/count]
		out := out[:min(horizon, len(s.Values)-origin)]
		forecast(origin, out)
		for h, mean := range out {
			if s.Filled[origin+h] {
				continue
			}
			miss := math.Abs(s.Values[origin+h] - max(mean, 0))
			t.misses = append(t.misses, miss/spread[h])
			if opts.Totals {
				miss *= miss
			}
			t.err += miss
		}
	}
	if t.err /= float64(len(t.misses)); opts.Totals {
		t.err = math.Sqrt(t.err)
	}
	return t
}

// sigma is the first step's standard error, widened where the errors' tails
// are heavy until 95% of them lie in the interval.
func (t trial) sigma() float64 {
	slices.Sort(t.misses)
	rms := floats.Norm(t.misses, 2) / math.Sqrt(float64(len(t.misses)))
	return max(rms, stat.Quantile(0.95, stat.Empirical, t.misses, nil)/z95)
}
