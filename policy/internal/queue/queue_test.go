package queue

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/stat"
)

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= tolerance) {
		t.Errorf("%s = %g, want %g", what, got, want)
	}
}

func TestMeanFollowsPollaczekKhinchine(t *testing.T) {
	const rate, mean = 50, 0.01
	for variance, service := range map[float64]Service{0: Constant(mean), 1e-4: Exponential(mean), 2e-4: Lognormal(mean, 2e-4)} {
		got := Run(1, []Source{{Rate: rate, Service: service}}, 300_000)[0]
		near(t, "mean response", stat.Mean(got, nil), mean+rate*(mean*mean+variance)/(2*(1-rate*mean)), 0.03)
	}
}

func TestPercentileOfMM1(t *testing.T) {
	got := Run(2, []Source{{Rate: 30, Service: Exponential(0.01)}}, 100_000)[0]
	near(t, "95th percentile", got.Percentile(0.95), math.Log(20)/(100-30), 0.03)
}

func TestPhasesShareTimeByTheirMeans(t *testing.T) {
	cycle := &Cycle{Means: []float64{3, 1, 2}}
	got := Run(3, []Source{
		{Rate: 5, Service: Constant(1e-3), Cycle: cycle},
		{Rate: 5, Service: Constant(1e-3), Cycle: cycle, Phase: 1},
		{Rate: 5, Service: Constant(1e-3)},
	}, 200_000)
	near(t, "share of phase 0", float64(len(got[0]))/float64(len(got[2])), 3.0/6, 0.05)
	near(t, "share of phase 1", float64(len(got[1]))/float64(len(got[2])), 1.0/6, 0.05)
}
