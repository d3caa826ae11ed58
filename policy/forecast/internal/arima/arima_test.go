package arima

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"
)

// mixed is (1 − 0.5B)(1 − 0.3B⁴) y = (1 + 0.4B)(1 − 0.6B⁴) e.
var mixed = Model{Order: Order{P: 1, Q: 1, SP: 1, SQ: 1, Season: 4}, AR: []float64{0.5}, MA: []float64{0.4}, SAR: []float64{0.3}, SMA: []float64{-0.6}}

// respond is the output of mixed, written out by hand.
func respond(shocks []float64) []float64 {
	e := append(make([]float64, 5), shocks...)
	y := make([]float64, len(e))
	for t := 5; t < len(e); t++ {
		y[t] = 0.5*y[t-1] + 0.3*y[t-4] - 0.15*y[t-5] + e[t] + 0.4*e[t-1] - 0.6*e[t-4] - 0.24*e[t-5]
	}
	return y[5:]
}

func sample(n int) []float64 {
	r := rand.New(rand.NewPCG(5, 6))
	shocks := make([]float64, n)
	for i := range shocks {
		shocks[i] = r.NormFloat64()
	}
	return respond(shocks)
}

func TestExactLikelihoodMatchesTheDenseFormula(t *testing.T) {
	const n = 30
	psi := respond(append([]float64{1}, make([]float64, 500)...))
	cov := mat.NewSymDense(n, nil)
	for i := range n {
		for j := i; j < n; j++ {
			cov.SetSym(i, j, mat.Dot(mat.NewVecDense(400, psi[:400]), mat.NewVecDense(400, psi[j-i:][:400])))
		}
	}
	var chol mat.Cholesky
	var solved mat.VecDense
	y := mat.NewVecDense(n, sample(n))
	if !chol.Factorize(cov) || chol.SolveVecTo(&solved, y) != nil {
		t.Fatal("the covariance is singular")
	}
	want := math.Log(mat.Dot(y, &solved)/n) + chol.LogDet()/n
	if got, _ := mixed.exactDeviance(sample(n), make([]float64, n)); math.Abs(got-want) > 1e-9 {
		t.Errorf("deviance %g, want %g", got, want)
	}
}

func TestFitRecoversTheProcessAndItsIntervals(t *testing.T) {
	const train, ahead = 5000, 6
	y := sample(2 * train)
	for _, exact := range []bool{false, true} {
		m, err := Fit(Series{Values: y[:train]}, mixed.Order, exact)
		if err != nil {
			t.Fatal(err)
		}
		if off := max(math.Abs(m.AR[0]-0.5), math.Abs(m.MA[0]-0.4), math.Abs(m.SAR[0]-0.3), math.Abs(m.SMA[0]+0.6)); off > 0.08 {
			t.Errorf("fitted %+v", m)
		}
		run, out, inside := m.Run(Series{Values: y}), make([]float64, ahead), 0.0
		reach := 1.96 * math.Sqrt(m.Variance) * m.Spread(ahead)[ahead-1]
		for origin := train - ahead; origin < len(y)-ahead; origin++ {
			if run.Forecast(origin, out); math.Abs(out[ahead-1]-y[origin+ahead-1]) <= reach {
				inside++
			}
		}
		if math.Abs(inside/train-0.95) > 0.015 {
			t.Errorf("95%% intervals cover %.3f", inside/train)
		}
	}
}
