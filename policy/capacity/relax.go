package capacity

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// relaxation is the Vector-Sum problem with objects and devices that can be
// cut, for any number of device types:
//
//	minimise Σ price × count, such that each tier's space and time fit its count.
//
// It is solved by column generation. A column is a whole assignment, the answer
// mixes a few of them, and the best new one comes from classify. So the simplex
// has only three rows a device and one more, however long the table is.
type relaxation struct {
	*problem
	clustering
	money  float64  // the unit that keeps the simplex's numbers near 1
	pool   []column // kept from one solve to the next
	pivots int
}

// column is a variable of the simplex. Rows 3k and 3k+1 bound the space and the
// time of tier k, row 3k+2 its count, and the last makes the mix sum to 1.
type column struct {
	cost   float64
	rows   []float64
	tiers  []uint8 // of the clusters; nil for a count or a slack
	amount float64 // in a solution
}

// mix is a solution of the relaxation.
type mix struct {
	cost   float64
	counts []float64
	parts  []column
}

const (
	relaxedClusters = 4096
	relaxedGap      = 1e-5 // relative distance from the optimum at which to stop
	overLimitPrice  = 1e4  // multiplies the price of devices beyond an upper bound
)

func (p *problem) relax(c clustering) *relaxation {
	r := &relaxation{problem: p, clustering: c}
	prices := make([]weights, len(p.devices))
	for k, d := range p.devices {
		prices[k] = p.weigh(k, d.Price, d.Price/p.ceiling)
	}
	tiers, sums := make([]uint8, len(c.clusters)), make([]demand, len(p.devices))
	p.classify(c.clusters, prices, tiers, sums)
	r.money = max(p.exactCost(sums), 1e-100)
	r.pool = []column{r.column(tiers, sums)}
	return r
}

// unit is the value of one device of type k in the simplex.
func (r *relaxation) unit(k int) float64 { return r.devices[k].Price / r.money }

func (r *relaxation) column(tiers []uint8, sums []demand) column {
	c := column{rows: make([]float64, 3*len(sums)+1), tiers: tiers}
	for k := range sums {
		space, time := r.usage(k, &sums[k])
		c.rows[3*k], c.rows[3*k+1] = space*r.unit(k), time*r.unit(k)
	}
	c.rows[3*len(sums)] = 1
	return c
}

// cheapestColumn is the assignment that costs least at the given duals.
func (r *relaxation) cheapestColumn(duals []float64) column {
	prices := make([]weights, len(r.devices))
	for k := range prices {
		prices[k] = r.weigh(k, max(-duals[3*k], 0)*r.unit(k), max(-duals[3*k+1], 0)*r.unit(k)/r.ceiling)
	}
	tiers, sums := make([]uint8, len(r.clusters)), make([]demand, len(prices))
	r.classify(r.clusters, prices, tiers, sums)
	return r.column(tiers, sums)
}

// start returns the columns other than assignments, a feasible basis, and the
// right-hand side. A count is its lower bound, plus a part up to its upper
// bound, plus a dearer part beyond that.
func (r *relaxation) start(lower, upper []float64) (fixed, basis []column, bounds []float64) {
	n, first := 3*len(lower)+1, r.pool[0]
	bounds = make([]float64, n)
	bounds[n-1] = 1
	for row := range n - 1 {
		fixed = append(fixed, column{rows: make([]float64, n)})
		fixed[row].rows[row] = 1
	}
	basis = append(slices.Clone(fixed), first)
	for k := range lower {
		within, beyond := column{cost: 1, rows: make([]float64, n)}, column{cost: 1, rows: make([]float64, n)}
		copy(within.rows[3*k:], []float64{-1, -1, 1})
		copy(beyond.rows[3*k:], []float64{-1, -1})
		bounds[3*k], bounds[3*k+1], bounds[3*k+2] = lower[k]*r.unit(k), lower[k]*r.unit(k), 1
		if !math.IsInf(upper[k], 1) {
			beyond.cost, bounds[3*k+2] = overLimitPrice, (upper[k]-lower[k])*r.unit(k)
		}
		if tight := 3*k + floats.MaxIdx(first.rows[3*k:3*k+2]); first.rows[tight] > bounds[tight] {
			basis[tight] = beyond
		}
		fixed = append(fixed, within, beyond)
	}
	return fixed, basis, bounds
}

// solve finds the cheapest mix with counts between lower and upper. If there is
// none, the mix has counts above upper.
func (r *relaxation) solve(lower, upper []float64) mix {
	fixed, basis, bounds := r.start(lower, upper)
	n := len(bounds)
	var lu mat.LU
	matrix, costs := mat.NewDense(n, n, nil), make([]float64, n)
	amounts, duals, direction := make([]float64, n), make([]float64, n), make([]float64, n)
	solve := func(dst []float64, transposed bool, b []float64) bool {
		return lu.SolveVecTo(mat.NewVecDense(n, dst), transposed, mat.NewVecDense(n, b)) == nil
	}
	parts := []column{r.pool[0]}
	parts[0].amount = 1
	// Every basis is feasible, so the last sound one serves if the pivots run
	// out or the matrix degenerates.
	for range 200 * n {
		for j, c := range basis {
			matrix.SetCol(j, c.rows)
			costs[j] = c.cost
		}
		lu.Factorize(matrix)
		if !solve(amounts, false, bounds) || !solve(duals, true, costs) {
			break
		}
		parts = parts[:0]
		for j, c := range basis {
			if c.amount = amounts[j]; c.tiers != nil && c.amount > 0 {
				parts = append(parts, c)
			}
		}
		entering, found := r.entering(fixed, duals)
		if !found || !solve(direction, false, entering.rows) {
			break
		}
		leaving, room := -1, math.Inf(1)
		for j, d := range direction {
			// The small constant breaks ties for the largest, safest pivot.
			if ratio := (max(amounts[j], 0) + 1e-13) / d; d > 1e-9 && ratio < room {
				leaving, room = j, ratio
			}
		}
		if leaving < 0 {
			break
		}
		basis[leaving] = entering
		r.pivots++
	}
	return r.mix(parts, lower)
}

// entering picks the known column that lowers the cost fastest, or else a new one.
func (r *relaxation) entering(fixed []column, duals []float64) (column, bool) {
	var best *column
	least := -relaxedGap / 10
	for _, columns := range [][]column{fixed, r.pool} {
		for i := range columns {
			if reduced := columns[i].cost - floats.Dot(duals, columns[i].rows); reduced < least {
				best, least = &columns[i], reduced
			}
		}
	}
	if best != nil {
		return *best, true
	}
	c := r.cheapestColumn(duals)
	if floats.Dot(duals, c.rows) < relaxedGap { // the most that any mix could save
		return c, false
	}
	r.pool = append(r.pool, c)
	return c, true
}

func (r *relaxation) mix(parts []column, lower []float64) mix {
	rows := make([]float64, 3*len(lower)+1)
	for _, c := range parts {
		floats.AddScaled(rows, c.amount, c.rows)
	}
	m := mix{parts: parts}
	for k := range lower {
		m.counts = append(m.counts, max(lower[k], rows[3*k]/r.unit(k), rows[3*k+1]/r.unit(k)))
	}
	m.cost = r.price(m.counts)
	return m
}
