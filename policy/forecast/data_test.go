package forecast

import (
	"encoding/csv"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"
)

// load reads a public series. With a step, its rows are put on that grid.
func load(t *testing.T, name string, step time.Duration) (values []float64) {
	t.Helper()
	dir := os.Getenv("VATD_TESTDATA")
	if dir == "" {
		t.Skip("needs VATD_TESTDATA")
	}
	f, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	rows, err := csv.NewReader(f).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	first, _ := time.Parse(time.DateTime, rows[1][0])
	for _, row := range rows[1:] {
		v, err := strconv.ParseFloat(row[1], 64)
		if err != nil {
			t.Fatal(err)
		}
		if at, err := time.Parse(time.DateTime, row[0]); err == nil {
			for len(values) < int(at.Sub(first)/step) {
				values = append(values, math.NaN())
			}
		}
		values = append(values, v)
	}
	return values
}

func TestFitsMatchR(t *testing.T) {
	air := load(t, "arima/AirPassengers.csv", 0)
	for i := range air {
		air[i] = math.Log10(air[i])
	}
	deaths, lh := load(t, "arima/USAccDeaths.csv", 0), load(t, "arima/lh.csv", 0)
	const airline = "(0,1,1)(0,1,1)12"
	worst := 0.0
	for _, c := range []struct {
		series      []float64
		order       string
		conditional bool
		want        []float64
	}{
		{air, airline, false, []float64{-0.4018, -0.5569}},
		{air, airline, true, []float64{-0.3772, -0.5724}},
		{deaths, airline, false, []float64{-0.4303, -0.5528}},
		{deaths, airline, true, []float64{-0.3732, -0.4549}},
		{lh, "(3,0,0)", false, []float64{0.6448, -0.0634, -0.2198, 2.3931}},
		{lh, "(3,0,0)", true, []float64{0.6578, -0.0658, -0.2348, 2.3918}},
	} {
		m, err := FitARIMA(c.series, c.order, c.conditional)
		if err != nil {
			t.Fatal(err)
		}
		for i, want := range c.want {
			off := math.Abs(m.Coefficients[i].Value - want)
			if worst = max(worst, off); !(off <= 0.01) {
				t.Errorf("%s, conditional %v: %v, want %v", c.order, c.conditional, m.Coefficients, c.want)
			}
		}
	}
	t.Logf("largest difference from R: %.4f", worst)
}

// backtest forecasts each of the last days from the history before it.
type backtest struct {
	values    []float64
	day, days int
}

// run gives the mean absolute error, and the share of values inside the 95% intervals.
func (b backtest) run(forecast func(history []float64) []Point) (mae, coverage float64) {
	n := 0.0
	for origin := len(b.values) - b.days*b.day; origin < len(b.values); origin += b.day {
		for h, p := range forecast(b.values[:origin]) {
			actual := b.values[origin+h]
			if math.IsNaN(actual) || math.IsNaN(p.Mean) {
				continue
			}
			n++
			mae += math.Abs(actual - p.Mean)
			if low, high := p.Interval(); low <= actual && actual <= high {
				coverage++
			}
		}
	}
	return mae / n, coverage / n
}

func (b backtest) chosen(step time.Duration, totals bool) (mae, coverage float64) {
	return b.run(func(history []float64) []Point {
		return Choose(history, Options{Horizon: b.day, Seasons: Seasons(step), Totals: totals}).Forecast(history, b.day)
	})
}

// baselines shares no code with the package's own.
func (b backtest) baselines() map[string]float64 {
	seen := func(y []float64) []float64 { return slices.DeleteFunc(slices.Clone(y), math.IsNaN) }
	level := func(v float64) []float64 { return slices.Repeat([]float64{v}, b.day) }
	errors := map[string]float64{}
	for name, rule := range map[string]func([]float64) []float64{
		"last week":  func(y []float64) []float64 { return y[len(y)-7*b.day:][:b.day] },
		"yesterday":  func(y []float64) []float64 { return y[len(y)-b.day:] },
		"last value": func(y []float64) []float64 { return level(y[len(y)-1]) },
		"mean":       func(y []float64) []float64 { return level(stat.Mean(seen(y), nil)) },
		"median": func(y []float64) []float64 {
			return level(stat.Quantile(0.5, stat.Empirical, slices.Sorted(slices.Values(seen(y))), nil))
		},
	} {
		errors[name], _ = b.run(func(history []float64) (points []Point) {
			for _, v := range rule(history) {
				points = append(points, Point{Mean: v})
			}
			return points
		})
	}
	return errors
}

func TestRealSeries(t *testing.T) {
	for _, c := range []struct {
		name  string
		step  time.Duration
		days  int
		limit float64 // of the best baseline's error
	}{
		{"nyc-taxi", 30 * time.Minute, 28, 0.85},
		{"ec2-disk-write", 5 * time.Minute, 7, 1.05},
		{"elb-requests", 5 * time.Minute, 7, 1.05},
	} {
		t.Run(c.name, func(t *testing.T) {
			if testing.Short() && c.days > 7 {
				c.days, c.limit = 2, 1 // the figure is for all 28
			}
			b := backtest{load(t, "series/"+c.name+".csv", c.step), int(24 * time.Hour / c.step), c.days}
			baselines, best := b.baselines(), math.Inf(1)
			for _, mae := range baselines {
				best = min(best, mae)
			}
			if c.days == 28 && math.Round(best) != 2346 {
				t.Fatalf("same time last week has error %g; the known figure is 2,346", best)
			}
			mae, coverage := b.chosen(c.step, false)
			t.Logf("error %.4g, %.3f of the best baseline (%.4g); intervals cover %.1f%%", mae, mae/best, best, 100*coverage)
			if mae > c.limit*best || coverage < 0.88 {
				t.Errorf("want at most %g of the best baseline's error, and a coverage of 88%%", c.limit)
			}
			if os.Getenv("VATD_LONG") != "" {
				mae, coverage = b.chosen(c.step, true)
				t.Logf("for totals: error %.4g, %.3f of the best; intervals cover %.1f%%", mae, mae/best, 100*coverage)
				for b.days == 28 && len(b.values) > 2*28*b.day+7*b.day*3 {
					b.values = b.values[:len(b.values)-28*b.day]
					mae, coverage = b.chosen(c.step, false)
					t.Logf("the 28 days before: %.3f of last week's error; intervals cover %.1f%%", mae/b.baselines()["last week"], 100*coverage)
				}
			}
		})
	}
}
