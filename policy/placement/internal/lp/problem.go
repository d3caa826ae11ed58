// Package lp solves linear programs in which most rows only say that a supply
// is divided among some columns. Those rows stay out of the basis matrix
// (generalised upper bounding, after Dantzig and Van Slyke), so a step costs
// in proportion to the few rows that couple the supplies.
//
// It only computes. Every tolerance is relative to the quantity it judges, so
// one problem may hold sizes that are ten orders of magnitude apart.
package lp

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// None stands for no row, no supply or no column.
const None = -1

// Problem is: minimise Σ Cost·x, with 0 ≤ x ≤ Upper, every row's terms summing
// to at most its limit, and every supply's columns summing to exactly it.
// No cost is negative.
type Problem struct {
	Rows     []Row
	Supplies []float64
	Columns  []Column
	terms    []Term
}

// Row is a constraint that couples columns.
type Row struct {
	Limit float64
	// Size is the magnitude that its terms can reach.
	Size float64
	// Exact makes the row an equation.
	Exact bool
}

// Column is a variable. It belongs to at most one supply.
type Column struct {
	Cost, Upper float64
	Supply      int32
	from, to    int32 // its terms
}

// Term is one coefficient.
type Term struct {
	Row   int32
	Value float64
}

// Solution is a feasible point and the prices that bound its distance from the optimum.
type Solution struct {
	X []float64
	// Prices holds what one more unit of each row's limit would save.
	Prices []float64
	// SupplyPrices holds what one more unit of each supply would cost.
	SupplyPrices []float64
}

// Grow makes room for further columns and terms.
func (p *Problem) Grow(columns, terms int) {
	p.Columns, p.terms = slices.Grow(p.Columns, columns), slices.Grow(p.terms, terms)
}

// AddRow adds a row and returns its index.
func (p *Problem) AddRow(limit, size float64) int32 {
	p.Rows = append(p.Rows, Row{Limit: limit, Size: size})
	return int32(len(p.Rows) - 1)
}

// AddSupply adds a supply and returns its index.
func (p *Problem) AddSupply(amount float64) int32 {
	p.Supplies = append(p.Supplies, amount)
	return int32(len(p.Supplies) - 1)
}

// AddColumn adds a column and returns its index. Terms that are zero or whose
// row is None are left out.
func (p *Problem) AddColumn(cost, upper float64, supply int32, terms ...Term) int32 {
	from := len(p.terms)
	for _, t := range terms {
		if t.Row != None && t.Value != 0 {
			p.terms = append(p.terms, t)
		}
	}
	p.Columns = append(p.Columns, Column{cost, upper, supply, int32(from), int32(len(p.terms))})
	return int32(len(p.Columns) - 1)
}

// Terms returns a column's coefficients.
func (p *Problem) Terms(column int32) []Term {
	c := &p.Columns[column]
	return p.terms[c.from:c.to]
}

// Objective is the cost of x.
func (p *Problem) Objective(x []float64) float64 {
	parts := make([]float64, 0, len(p.Rows)+len(p.Supplies))
	for j, amount := range x {
		if amount != 0 {
			parts = append(parts, amount*p.Columns[j].Cost)
		}
	}
	return floats.SumCompensated(parts)
}

// Slack returns by how much each row is under its limit at x, and the sum of
// the magnitudes that went into that figure.
func (p *Problem) Slack(x []float64) (slack, magnitude []float64) {
	slack, magnitude = make([]float64, len(p.Rows)), make([]float64, len(p.Rows))
	for i, r := range p.Rows {
		slack[i], magnitude[i] = r.Limit, math.Abs(r.Limit)
	}
	for j, amount := range x {
		if amount == 0 {
			continue
		}
		for _, t := range p.Terms(int32(j)) {
			slack[t.Row] -= t.Value * amount
			magnitude[t.Row] += math.Abs(t.Value * amount)
		}
	}
	return slack, magnitude
}

// Check returns an error unless x meets every constraint to nine digits.
func (p *Problem) Check(x []float64) error {
	const tolerance = 1e-9
	sums := make([]float64, len(p.Supplies))
	for j, c := range p.Columns {
		if !(x[j] >= 0 && x[j] <= c.Upper) {
			return fmt.Errorf("column %d is %g, outside 0 to %g", j, x[j], c.Upper)
		}
		if c.Supply != None {
			sums[c.Supply] += x[j]
		}
	}
	for g, want := range p.Supplies {
		if !(math.Abs(sums[g]-want) <= tolerance*want) {
			return fmt.Errorf("supply %d sums to %g, not %g", g, sums[g], want)
		}
	}
	slack, magnitude := p.Slack(x)
	for i, r := range p.Rows {
		if allowed := tolerance * magnitude[i]; !(slack[i] >= -allowed) || r.Exact && slack[i] > allowed {
			return fmt.Errorf("row %d misses its limit of %g by %g", i, r.Limit, -slack[i])
		}
	}
	return nil
}

// reducedCost is what one more unit of a column costs at the solution's
// prices, and the sum of the magnitudes that went into that figure.
func (p *Problem) reducedCost(column int32, s Solution) (cost, magnitude float64) {
	cost, magnitude = p.priced(column, s.Prices)
	if g := p.Columns[column].Supply; g != None {
		return cost - s.SupplyPrices[g], magnitude + math.Abs(s.SupplyPrices[g])
	}
	return cost, magnitude
}

// priced is reducedCost without the price of the column's supply.
func (p *Problem) priced(column int32, prices []float64) (cost, magnitude float64) {
	c := &p.Columns[column]
	cost, magnitude = c.Cost, c.Cost
	for _, t := range p.terms[c.from:c.to] {
		part := t.Value * prices[t.Row]
		cost += part
		magnitude += math.Abs(part)
	}
	return cost, magnitude
}

// Gap bounds (objective − optimum) / objective by weak duality, over every row
// and column. It trusts nothing about how the prices were found, except that
// those of inequalities are not negative. The difference between the primal and
// dual objectives is summed term by term, which keeps its digits.
func (p *Problem) Gap(s Solution) float64 {
	objective := p.Objective(s.X)
	if objective == 0 {
		return 0
	}
	gap := 0.0
	slack, _ := p.Slack(s.X)
	for i, price := range s.Prices {
		gap += math.Abs(price * slack[i])
	}
	for j, c := range p.Columns {
		cost, _ := p.reducedCost(int32(j), s)
		if cost >= 0 {
			gap += cost * s.X[j]
			continue
		}
		most := c.Upper
		if c.Supply != None {
			most = min(most, p.Supplies[c.Supply])
		}
		if c.Cost > 0 { // no optimum spends more than the objective on one column
			most = min(most, objective/c.Cost)
		}
		gap -= cost * max(most-s.X[j], 0)
	}
	return min(gap/objective, 1)
}

// Face returns the problem whose feasible points are all as good as the optimal
// solution s, with costs of zero, and the column of p behind each of its
// columns. Rows keep their indices.
func (p *Problem) Face(s Solution) (face *Problem, columns []int32) {
	members := make([]int32, len(p.Supplies))
	for j := range p.Columns {
		if cost, magnitude := p.reducedCost(int32(j), s); math.Abs(cost) <= priceTolerance*magnitude {
			columns = append(columns, int32(j))
			if g := p.Columns[j].Supply; g != None {
				members[g]++
			}
		}
	}
	columns = slices.DeleteFunc(columns, func(j int32) bool {
		g := p.Columns[j].Supply
		return g != None && members[g] == 1
	})

	face = &Problem{Rows: slices.Clone(p.Rows), Supplies: make([]float64, len(p.Supplies))}
	face.Grow(2*len(columns), 4*len(columns))
	slack, _ := p.Slack(s.X)
	for i := range face.Rows {
		r := &face.Rows[i]
		if r.Limit, r.Exact = max(slack[i], 0), r.Exact || s.Prices[i] > 0; r.Exact {
			r.Limit = 0
		}
	}
	for _, j := range columns {
		c := p.Columns[j]
		face.AddColumn(0, c.Upper, c.Supply, p.Terms(j)...)
		if c.Supply != None {
			face.Supplies[c.Supply] += s.X[j]
		}
		for _, t := range p.Terms(j) {
			face.Rows[t.Row].Limit += t.Value * s.X[j]
		}
	}
	return face, columns
}
