package lp

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"
)

func TestFactorsMatchDenseProducts(t *testing.T) {
	const n = 30
	r := rand.New(rand.NewPCG(1, 2))
	sparse := func(row int) []Term { // dominant in one row, so the matrix stays regular
		terms := []Term{{int32(row), 4 + r.Float64()}}
		for _, other := range r.Perm(n)[:3] {
			if other != row {
				terms = append(terms, Term{int32(other), 2*r.Float64() - 1})
			}
		}
		return terms
	}
	columns, pivots, f := make([][]Term, n), make([]int32, n), newFactors(n)
	for k := range columns {
		columns[k] = sparse(k)
	}
	for round := range 200 {
		k := r.IntN(n)
		if columns[k] = sparse(k); round%40 == 0 || !f.replace(pivots[k], columns[k]) {
			f.factorise(func(k int) []Term { return columns[k] }, pivots)
		}
		dense, want := mat.NewDense(n, n, nil), mat.NewVecDense(n, nil)
		for k, terms := range columns {
			want.SetVec(k, r.NormFloat64())
			for _, term := range terms {
				dense.Set(int(term.Row), int(pivots[k]), term.Value)
			}
		}
		var x, y mat.VecDense
		x.MulVec(dense, want)
		y.MulVec(dense.T(), want)
		f.solveLower(x.RawVector().Data)
		f.solveUpper(x.RawVector().Data)
		f.solveTransposed(y.RawVector().Data)
		if !mat.EqualApprox(&x, want, 1e-8) || !mat.EqualApprox(&y, want, 1e-8) {
			t.Fatalf("round %d: the solutions are wrong", round)
		}
	}
}

func TestDependentColumnGetsNoPivot(t *testing.T) {
	columns := [][]Term{{{0, 0.1}, {1, 0.3}}, {{0, 0.7}, {1, 2.1}}}
	pivots := make([]int32, 2)
	newFactors(2).factorise(func(k int) []Term { return columns[k] }, pivots)
	if (pivots[0] == None) == (pivots[1] == None) {
		t.Errorf("pivots %v, want exactly one", pivots)
	}
}

// twoWays sends 10 units by a free way that takes 4, or by one that costs 3.
func twoWays() *Problem {
	var p Problem
	row, supply := p.AddRow(4, 4), p.AddSupply(10)
	p.AddColumn(0, math.Inf(1), supply, Term{row, 1})
	p.AddColumn(3, math.Inf(1), supply)
	return &p
}

func TestGapCoversTheTrueDistance(t *testing.T) {
	p := twoWays()
	best, err := p.Solve(t.Context(), []float64{0, 10}, 100)
	if err != nil || p.Objective(best.X) != 18 || p.Gap(best) != 0 {
		t.Fatalf("got %+v, %v", best, err)
	}
	r := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		free := 4 * r.Float64()
		s := Solution{X: []float64{free, 10 - free}, Prices: []float64{5 * r.Float64()}, SupplyPrices: []float64{5 * r.Float64()}}
		if distance := 1 - 18/p.Objective(s.X); p.Gap(s) < distance-1e-12 {
			t.Fatalf("%+v: gap %g, but the optimum is %g away", s, p.Gap(s), distance)
		}
	}
}

func TestCheckRefusesInfeasiblePoints(t *testing.T) {
	for _, x := range [][]float64{{4.001, 5.999}, {4, 5}, {-1, 11}, {math.NaN(), 10}} {
		if twoWays().Check(x) == nil {
			t.Errorf("%v passed", x)
		}
	}
}
