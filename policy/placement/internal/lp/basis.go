package lp

import (
	"math"
	"slices"
)

// basis is a feasible point and the columns that adjust when another one moves:
// one key column for each supply, and one column for each row. In the basis
// matrix a supply's other columns appear less its key's column.
//
// Columns outside the basis need not be at a bound, so any feasible point can
// be the start, and a column can be dropped from a singular basis where it is.
type basis struct {
	Problem           // with a slack column for each row after the others
	slacks  int32     // the first slack column
	x       []float64 // by column
	basic   []bool    // by column, keys included
	key     []int32   // by supply
	head    []int32   // by row
	cost    []float64 // by row: the cost of its head, less the key's
	prices  []float64
	factors *factors
	age     int // updates since the last factorisation
	scratch []Term
}

func newBasis(p *Problem, start []float64) *basis {
	rows := len(p.Rows)
	b := &basis{
		Problem: *p, slacks: int32(len(p.Columns)), factors: newFactors(rows),
		key: slices.Repeat([]int32{None}, len(p.Supplies)), basic: make([]bool, len(p.Columns)+rows),
		head: make([]int32, rows), cost: make([]float64, rows), prices: make([]float64, rows),
	}
	b.x = append(make([]float64, 0, len(b.basic)), start...)
	slack, _ := p.Slack(start)
	for i, r := range p.Rows {
		upper := math.Inf(1)
		if r.Exact {
			upper = 0
		}
		b.head[i] = b.AddColumn(0, upper, None, Term{int32(i), 1})
		b.basic[b.head[i]] = true
		b.x = append(b.x, min(max(slack[i], 0), upper))
	}
	freedom := func(j int32) float64 { return min(b.x[j], b.Columns[j].Upper-b.x[j]) }
	for j, c := range p.Columns {
		if g := c.Supply; g != None && (b.key[g] == None || freedom(int32(j)) > freedom(b.key[g])) {
			b.key[g] = int32(j)
		}
	}
	for _, j := range b.key {
		if j != None {
			b.basic[j] = true
		}
	}
	return b
}

// column returns j's column of the basis matrix, valid until the next call.
func (b *basis) column(j int32) []Term {
	g := b.Columns[j].Supply
	if g == None {
		return b.Terms(j)
	}
	terms := append(b.scratch[:0], b.Terms(j)...)
	for _, t := range b.Terms(b.key[g]) {
		if at := find(terms, t.Row); at == None {
			terms = append(terms, Term{t.Row, -t.Value})
		} else if terms[at].Value -= t.Value; terms[at].Value == 0 {
			terms = remove(terms, at)
		}
	}
	b.scratch = terms
	return terms
}

// netCost is j's cost less that of its supply's key.
func (b *basis) netCost(j int32) float64 {
	c := &b.Columns[j]
	if c.Supply == None {
		return c.Cost
	}
	return c.Cost - b.Columns[b.key[c.Supply]].Cost
}

func (b *basis) setHead(row, j int32) {
	b.head[row], b.cost[row], b.basic[j] = j, b.netCost(j), true
}

// refactor factors the basis anew. Slacks take the place of dependent columns.
func (b *basis) refactor() {
	columns, pivots := slices.Clone(b.head), make([]int32, len(b.head))
	b.factors.factorise(func(k int) []Term { return b.column(columns[k]) }, pivots)
	for i, j := range columns {
		b.head[i], b.basic[j] = None, false
	}
	for k, row := range pivots {
		if row != None {
			b.setHead(row, columns[k])
		}
	}
	for i, j := range b.head {
		if j == None {
			b.setHead(int32(i), b.slacks+int32(i))
		}
	}
	b.age = 0
	b.reprice()
}

func (b *basis) reprice() {
	for i, c := range b.cost {
		b.prices[i] = -c
	}
	b.factors.solveTransposed(b.prices)
}

// exchange brings a column into the basis for the one that heads row or, if
// row is None, for the key column leaving.
func (b *basis) exchange(entering, leaving, row int32) {
	b.basic[leaving] = false
	stable := true
	put := func(row, j int32) {
		b.setHead(row, j)
		stable = stable && b.factors.replace(row, b.column(j))
		b.age++
	}
	if row == None {
		// Another basic column of the supply becomes its key, and gives up its row.
		g := b.Columns[leaving].Supply
		for i, j := range b.head {
			switch {
			case b.Columns[j].Supply != g:
			case row == None:
				row, b.key[g] = int32(i), j
			default:
				put(int32(i), j)
			}
		}
		if row == None {
			b.key[g], b.basic[entering] = entering, true
			return
		}
	}
	put(row, entering)
	if !stable || b.factors.tooDense() {
		b.refactor()
	} else {
		b.reprice()
	}
}

// noise is how far a column may be pushed past a bound without harm: a few
// hundred roundings of the smallest quantity that it is part of.
func (b *basis) noise(j int32) float64 {
	c := &b.Columns[j]
	size := c.Upper
	if c.Supply != None {
		size = min(size, b.Supplies[c.Supply])
	}
	for _, t := range b.Terms(j) {
		size = min(size, b.Rows[t.Row].Size/math.Abs(t.Value))
	}
	return 1e-13 * size
}

// move changes a column, and puts it on a bound if it ends within rounding of it.
func (b *basis) move(j int32, by float64) {
	x := b.x[j] + by
	near := 1e-14 * math.Abs(by)
	if upper := b.Columns[j].Upper; x <= near {
		x = 0
	} else if x >= upper-near {
		x = upper
	}
	b.x[j] = x
}

// polish removes from the basic columns the error that the steps have gathered.
func (b *basis) polish() {
	missing := slices.Clone(b.Supplies)
	for j, c := range b.Columns {
		if c.Supply != None {
			missing[c.Supply] -= b.x[j]
		}
	}
	for g, amount := range missing {
		if math.Abs(amount) > 1e-14*b.Supplies[g] {
			b.move(b.key[g], amount)
		}
	}
	residual, magnitude := b.Slack(b.x)
	for i, r := range residual {
		if math.Abs(r) <= 1e-14*magnitude[i] { // a large row's rounding must not land on a small one
			residual[i] = 0
		}
	}
	b.factors.solveLower(residual)
	b.factors.solveUpper(residual)
	for i, by := range residual {
		b.move(b.head[i], by)
		if g := b.Columns[b.head[i]].Supply; g != None {
			b.move(b.key[g], -by)
		}
	}
}

func (b *basis) solution() Solution {
	s := Solution{X: b.x[:b.slacks], Prices: b.prices, SupplyPrices: make([]float64, len(b.key))}
	for i, r := range b.Rows {
		if !r.Exact {
			s.Prices[i] = max(s.Prices[i], 0)
		}
	}
	for g, j := range b.key {
		if j != None {
			s.SupplyPrices[g], _ = b.priced(j, s.Prices)
		}
	}
	return s
}
