package capacity

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize"
)

const (
	searchClusters = 1024
	restarts       = 8
)

// search is ExaPlan's Classifier Reconfiguration Unit. A point holds, for each
// device, the logarithms of β(1 − α) and βα. Unlike α and β these have no
// bounds, and a step means the same anywhere.
type search struct {
	*problem
	clustering
	random *rand.Rand
	prices []weights
	tiers  []uint8
	sums   []demand
	ends   [][]float64 // where each run ended
}

func (p *problem) search(c clustering, seed uint64) *search {
	n := len(p.devices)
	return &search{p, c, rand.New(rand.NewPCG(seed, 0)), make([]weights, n), make([]uint8, len(c.clusters)), make([]demand, n), nil}
}

// origin values a device's space and its time at its price. That assignment
// costs at most twice the least possible, so it is feasible or close to it.
func (s *search) origin() []float64 {
	var x []float64
	for _, d := range s.devices {
		x = append(x, math.Log(d.Price), math.Log(d.Price))
	}
	return x
}

// randomStart is a random point at which every device gets a fair share of the
// table, so that no run starts on the plateau where one is unused.
// A device's time is worth about e^haste times its space.
func (s *search) randomStart(timeBias float64) []float64 {
	x := s.origin()
	for k := range s.devices {
		x[2*k] += s.random.NormFloat64()
		x[2*k+1] += timeBias + s.random.NormFloat64()
	}
	for step := 1.0; step > 0.02; step *= 0.85 {
		s.set(x)
		s.classify(s.clusters, s.prices, s.tiers, s.sums)
		for k, d := range s.sums {
			if share := (d.size/max(s.total.size, 1) + d.rate/s.total.rate) / 2; share*float64(len(s.sums)) < 0.3 {
				x[2*k], x[2*k+1] = x[2*k]-step, x[2*k+1]-step
			}
		}
	}
	return x
}

// set makes x the classifier.
func (s *search) set(x []float64) {
	exp := func(v float64) float64 { return math.Exp(min(max(v, -200), 200)) }
	for k := range s.prices {
		s.prices[k] = s.weigh(k, exp(x[2*k]), exp(x[2*k+1]))
	}
}

// assign classifies groups by x.
func (s *search) assign(x []float64, groups []group) []uint8 {
	tiers := make([]uint8, len(groups))
	s.set(x)
	s.classify(groups, s.prices, tiers, s.sums)
	return tiers
}

// minimize runs CMA-ES again and again, and returns the best point that it saw.
// Until a point is feasible, each run has a wider spread and more samples than
// the last. After that, runs start afresh or around the best point.
func (s *search) minimize(ctx context.Context, start []float64, runs int, objective func([]demand) float64, progress func(float64)) ([]float64, error) {
	best, least := slices.Clone(start), math.Inf(1)
	evaluate := func(x []float64) float64 {
		s.set(x)
		s.classify(s.clusters, s.prices, s.tiers, s.sums)
		value := objective(s.sums)
		if value < least {
			least = value
			copy(best, x)
		}
		return math.Log(value + math.SmallestNonzeroFloat64) // so that the tolerance below is relative
	}
	evaluate(start)
	dim := len(start)
	for run := range runs {
		from, spread, population := slices.Clone(best), 1.0, 4+2*dim
		switch {
		case least >= overBudget:
			spread, population = float64(1+run), population*(2+run)/2
		case run == runs-1:
			spread = 0.2
		case run%4 != 0:
			from = s.randomStart(float64(run) / 2)
		}
		var covariance mat.Cholesky
		covariance.Factorize(mat.NewDiagDense(dim, slices.Repeat([]float64{spread * spread}, dim)))
		// An error means that the covariance has collapsed, which ends a run like any other.
		end, _ := optimize.Minimize(
			optimize.Problem{Func: evaluate, Status: func() (optimize.Status, error) { return optimize.NotTerminated, ctx.Err() }},
			from,
			&optimize.Settings{FuncEvaluations: 300 * dim, Converger: &optimize.FunctionConverge{Absolute: 1e-4, Iterations: 15}},
			&optimize.CmaEsChol{InitStepSize: 1, InitCholesky: &covariance, Population: population, Src: s.random},
		)
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if end != nil {
			s.ends = append(s.ends, end.X)
		}
		progress(float64(run+1) / float64(runs))
	}
	return best, nil
}
