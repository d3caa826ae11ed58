package forecast

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func generate(n int, noise float64, signal func(t int) float64) []float64 {
	r := rand.New(rand.NewPCG(1, 2))
	y := make([]float64, n)
	for t := range y {
		y[t] = signal(t) + noise*r.NormFloat64()
	}
	return y
}

func daily(t int) float64 { return 100 + 50*math.Sin(2*math.Pi*float64(t)/24) }

func weekdays(t int) float64 {
	if t/24%7 >= 5 {
		return 20
	}
	return daily(t)
}

func TestFindsTheSignal(t *testing.T) {
	const n, horizon = 24 * 33, 48
	for name, c := range map[string]struct {
		signal   func(int) float64
		seasonal bool
		spoil    func([]float64)
	}{
		"level":        {signal: func(int) float64 { return 80 }},
		"growth":       {signal: func(t int) float64 { return 20 + float64(t)/2 }},
		"level shift":  {signal: func(t int) float64 { return 50 + 100*float64(min(t/700, 1)) }},
		"daily":        {signal: daily, seasonal: true},
		"weekly":       {signal: weekdays, seasonal: true},
		"daily growth": {signal: func(t int) float64 { return daily(t) + float64(t)/2 }, seasonal: true},
		"gappy": {daily, true, func(y []float64) {
			for t := range y {
				if t%7 == 0 || t > 600 && t < 660 || t > n-6 {
					y[t] = math.NaN()
				}
			}
		}},
		"spiky": {daily, true, func(y []float64) { y[300], y[600], y[n-5] = 1e4, 1e3, 1e3 }},
	} {
		y := generate(n, 3, c.signal)
		if c.spoil != nil {
			c.spoil(y)
		}
		m := Choose(y, Options{Horizon: horizon, Seasons: Seasons(time.Hour)})
		miss := 0.0
		for h, p := range m.Forecast(y, horizon) {
			miss += math.Abs(p.Mean-c.signal(n+h)) / horizon
		}
		if miss > 3 || c.seasonal && m.Season == 0 {
			t.Errorf("%s: %s misses the signal by %.1f", name, m.Name, miss)
		}
	}
}

func TestTotalsKeepTheSpikes(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	y := generate(2000, 0, func(int) float64 { return 1000 * float64(r.IntN(10)/9) })
	typical := Choose(y, Options{Horizon: 10}).Forecast(y, 1)[0]
	expected := Choose(y, Options{Horizon: 10, Totals: true}).Forecast(y, 1)[0]
	if typical.Mean != 0 || typical.Sigma < 250 || math.Abs(expected.Mean-100) > 20 {
		t.Errorf("typical %v, expected %v; want 0 and about 100", typical, expected)
	}
}

func TestShortAndFlatHistories(t *testing.T) {
	for _, c := range []struct {
		history []float64
		want    Point
	}{
		{nil, Point{}},
		{[]float64{math.NaN()}, Point{}},
		{[]float64{7}, Point{7, 7}},
		{[]float64{1, 3}, Point{2, math.Sqrt(3)}},
		{slices.Concat([]float64{1, 9}, gap(50), []float64{2}), Point{4, math.Sqrt(19 * 4.0 / 3)}},
		{slices.Repeat([]float64{5}, 500), Point{5, 0}},
		{[]float64{10, 20, 30, 40, 50, 60}, Point{70, 0}},
		{[]float64{50, 40, 30, 20, 10, 0}, Point{0, 0}},
	} {
		got := Choose(c.history, Options{Horizon: 1, Seasons: []int{24}}).Forecast(c.history, 1)[0]
		if math.Abs(got.Mean-c.want.Mean)+math.Abs(got.Sigma-c.want.Sigma) > 1e-9 {
			t.Errorf("%v: got %v, want %v", c.history, got, c.want)
		}
	}
}

func gap(steps int) []float64 { return slices.Repeat([]float64{math.NaN()}, steps) }

// A line from the spike across the gap would lift every mean, and hide the noise.
func TestGapsDoNotCount(t *testing.T) {
	const level, noise, spike = 100, 10, 160
	y := generate(400, noise, func(int) float64 { return level })
	y = slices.Concat(y[:390], []float64{spike}, gap(1000), y[390:])
	models := []*Model{Choose(y, Options{Horizon: 1}), Choose(y, Options{Horizon: 1, Totals: true})}
	for _, order := range []string{"(0,0,0)", "(1,0,0)", "(0,1,1)"} {
		for _, conditional := range []bool{false, true} {
			m, err := FitARIMA(y, order, conditional)
			if err != nil {
				t.Fatal(err)
			}
			models = append(models, m)
		}
	}
	for _, m := range models {
		got := m.Forecast(y, 1)[0]
		if math.Abs(got.Mean-level) > noise/2 || math.Abs(got.Sigma-noise) > noise/4.0 {
			t.Errorf("%s gives %v; want about %d and %d", m.Name, got, level, noise)
		}
	}
}

func TestASeasonalBaselineSkipsGaps(t *testing.T) {
	// The second point of the season was seen once, and the third never.
	nan := math.NaN()
	s := prepare([]float64{1, 50, nan, 4, 1, nan, nan, 4}, 0, 4)
	for _, last := range []int{1, baselineCycles} {
		got := make([]float64, 4)
		baseline{season: 4, last: last}.read(s)(len(s.Values), got)
		if want := []float64{1, 50, 3, 4}; !slices.Equal(got, want) {
			t.Errorf("over %d seasons: got %v, want %v", last, got, want)
		}
	}
}

func TestForecastsAreFiniteAndNotNegative(t *testing.T) {
	value := rapid.OneOf(rapid.Float64Range(0, 10), rapid.SampledFrom([]float64{0, 0, -1, 1e18, 1e99, 1e-300, math.NaN(), math.Inf(1)}))
	rapid.Check(t, func(t *rapid.T) {
		history := func() []float64 {
			return rapid.SliceOfN(value, rapid.IntRange(0, 80).Draw(t, "n"), 80).Draw(t, "history")
		}
		y := history()
		m := Choose(y, Options{Horizon: rapid.IntRange(0, 30).Draw(t, "horizon"), Seasons: []int{0, 4, 12}, Totals: rapid.Bool().Draw(t, "totals")})
		for _, p := range append(m.Forecast(y, 30), m.Forecast(history(), 30)...) {
			if !(p.Mean >= 0 && p.Sigma >= 0) || math.IsInf(p.Mean+p.Sigma, 0) {
				t.Fatalf("%s gives %v", m.Name, p)
			}
		}
	})
}

func TestSeasons(t *testing.T) {
	for step, want := range map[time.Duration][]int{
		30 * time.Minute: {48, 336}, 24 * time.Hour: {7}, 7 * time.Minute: {1440}, time.Second: nil, 0: nil,
	} {
		if got := Seasons(step); !slices.Equal(got, want) {
			t.Errorf("Seasons(%v) = %v, want %v", step, got, want)
		}
	}
}

func TestFitARIMARefuses(t *testing.T) {
	for order, want := range map[string]string{"(9,0,0)": "not a model", "(0,1,1)(0,1,1)1": "out of range", "(0,1,1)(0,1,1)48": "needs at least"} {
		if _, err := FitARIMA(generate(50, 1, daily), order, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", order, err, want)
		}
	}
}

// BenchmarkForecast takes four weeks of half-hour epochs, as the daemon does for a class.
func BenchmarkForecast(b *testing.B) {
	y := generate(28*48, 10, func(t int) float64 { return weekdays(t / 2) })
	opts := Options{Horizon: 48, Seasons: Seasons(30 * time.Minute), Totals: true}
	m := Choose(y, opts)
	b.Run("choose", func(b *testing.B) {
		for b.Loop() {
			Choose(y, opts)
		}
	})
	b.Run("apply", func(b *testing.B) {
		for b.Loop() {
			m.Forecast(y, 48)
		}
	})
}
