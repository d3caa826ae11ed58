package device

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

func measure(r *rand.Rand, m Model, n int, noise float64) []Sample {
	samples := make([]Sample, n)
	for i := range samples {
		requests, size := float64(50+r.IntN(500)), 4096*math.Pow(1024, float64(i)/float64(n-1))
		samples[i] = Sample{requests, requests * size, requests * m.ServiceTime(size) * (1 + noise*(2*r.Float64()-1))}
	}
	return samples
}

func TestFitRecoversThePapersDevices(t *testing.T) {
	for delta, bandwidth := range map[float64]float64{608504.81: 81.93e6, 3164.24: 233.97e6, 0: 1e9} {
		got, err := Fit(measure(rand.New(rand.NewPCG(1, 1)), Model{Seek: delta / bandwidth, Bandwidth: bandwidth}, 20, 0))
		if err != nil || math.Abs(got.Bandwidth/bandwidth-1) > 1e-6 || math.Abs(got.EffectiveLength(0)-delta) > 0.01 {
			t.Errorf("δ = %g, B = %g: got %+v, %v", delta, bandwidth, got, err)
		}
	}
}

func TestFitMatchesSimplex(t *testing.T) {
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 2))
		samples := measure(r, Model{Seek: 0.01 * r.Float64(), Bandwidth: 1e8 + 1e9*r.Float64()}, 10, 0.2)
		// Columns: seek in ms, ns per byte, the error, and a slack for each row.
		rows := 2 * len(samples)
		a, b, cost := mat.NewDense(rows, 3+rows, nil), make([]float64, rows), make([]float64, 3+rows)
		cost[2] = 1
		for row := range rows {
			s, sign := samples[row/2], float64(1-2*(row%2))
			a.Set(row, 0, s.Requests/s.Seconds/1e3)
			a.Set(row, 1, s.Bytes/s.Seconds/1e9)
			a.Set(row, 2, -sign)
			a.Set(row, 3+row, sign)
			b[row] = 1
		}
		want, _, err := lp.Simplex(cost, a, b, 1e-10, nil)
		if err != nil {
			t.Fatal(err)
		}
		model, err := Fit(samples)
		if got, _ := model.Errors(samples); err != nil || math.Abs(got-want) > 1e-7 {
			t.Errorf("seed %d: largest error %g (%v), simplex reaches %g", seed, got, err, want)
		}
	}
}

func TestFitRefusesWhatItCannotFit(t *testing.T) {
	for name, samples := range map[string][]Sample{
		"none":            nil,
		"one size":        {{10, 40960, 1}, {20, 81920, 2}},
		"no time":         {{10, 40960, 0}, {20, 1e6, 2}},
		"large is faster": {{10, 40960, 2}, {10, 1e6, 1}},
	} {
		if m, err := Fit(samples); err == nil {
			t.Errorf("%s: got %+v", name, m)
		}
	}
}
