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
}

func (p *problem) search(c clustering, seed uint64) *search {
	n := len(p.devices)
	return &search{p, c, rand.New(rand.NewPCG(seed, 0)), make([]weights, n), make([]uint8, len(c.clusters)), make([]demand, n)}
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
// the last. After that, runs take turns: around the best point, and afresh.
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
		case run%2 == 1:
			from, spread = s.origin(), 2
			for i := range from {
				from[i] += 2 * s.random.NormFloat64()
			}
		}
		var covariance mat.Cholesky
		covariance.Factorize(mat.NewDiagDense(dim, slices.Repeat([]float64{spread * spread}, dim)))
		// An error means that the covariance has collapsed, which ends a run like any other.
		_, _ = optimize.Minimize(
			optimize.Problem{Func: evaluate, Status: func() (optimize.Status, error) { return optimize.NotTerminated, ctx.Err() }},
			from,
			&optimize.Settings{FuncEvaluations: 300 * dim, Converger: &optimize.FunctionConverge{Absolute: 1e-4, Iterations: 15}},
			&optimize.CmaEsChol{InitStepSize: 1, InitCholesky: &covariance, Population: population, Src: s.random},
		)
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		progress(float64(run+1) / float64(runs))
	}
	return best, nil
}
