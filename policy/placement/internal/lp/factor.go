package lp

import (
	"math"
	"slices"
)

const (
	// cancelled is the share of its operands below which a difference is
	// rounding noise. Dropping it keeps true zeros zero at any scale.
	cancelled = 1e-11
	// pivotShare is the least share of its column's largest entry that a pivot may be.
	pivotShare = 0.1
)

// minus is a − b, or 0 if they agree but for rounding.
func minus(a, b float64) float64 {
	if d := a - b; math.Abs(d) > cancelled*math.Abs(b) {
		return d
	}
	return 0
}

// factors is a sparse LU factorisation of the basis, kept current by
// Forrest–Tomlin updates. Each basis column is known by the row it pivots on.
type factors struct {
	lower   []eta // column operations of the elimination
	updates []eta // row operations of the updates
	upper   []eta // the columns of U in triangular order, but for unit columns
	terms   []Term
	fresh   int // how many terms there were before any update
	work    []float64
	active  submatrix
}

// eta is a pivot and the other entries of its row or column.
type eta struct {
	row      int32
	from, to int32
	inverse  float64 // of the pivot
}

// submatrix is the part of the basis that elimination has not reached.
type submatrix struct {
	columns  [][]Term  // entries in rows without a pivot
	finished [][]Term  // entries in rows with one
	rows     [][]int32 // the columns that have, or had, an entry
	count    []int32   // of each row's entries
	pending  []int32
	singles  []int32
}

func newFactors(rows int) *factors {
	lists := func() [][]Term {
		const each = 6
		all, backing := make([][]Term, rows), make([]Term, each*rows)
		for i := range all {
			all[i] = backing[each*i : each*i : each*(i+1)]
		}
		return all
	}
	return &factors{work: make([]float64, rows), active: submatrix{
		columns: lists(), finished: lists(), rows: make([][]int32, rows), count: make([]int32, rows),
	}}
}

// factorise factors the matrix whose k-th column is column(k). It sets
// pivots[k] to that column's row, or to None if it depends on the others; the
// rows left over behave as if they had unit columns.
func (f *factors) factorise(column func(k int) []Term, pivots []int32) {
	f.lower, f.updates, f.upper, f.terms = f.lower[:0], f.updates[:0], f.upper[:0], f.terms[:0]
	a := &f.active
	a.pending, a.singles = a.pending[:0], a.singles[:0]
	for i := range a.rows {
		a.rows[i], a.count[i] = a.rows[i][:0], 0
	}
	for k := range pivots {
		pivots[k] = None
		a.columns[k], a.finished[k] = append(a.columns[k][:0], column(k)...), a.finished[k][:0]
		for _, t := range a.columns[k] {
			a.rows[t.Row] = append(a.rows[t.Row], int32(k))
			a.count[t.Row]++
		}
		if len(a.columns[k]) == 1 {
			a.singles = append(a.singles, int32(k))
		} else {
			a.pending = append(a.pending, int32(k))
		}
	}
	for {
		k, at := a.choosePivot()
		if k == None {
			f.fresh = len(f.terms)
			return
		}
		pivots[k] = a.columns[k][at].Row
		f.eliminate(k, at)
	}
}

// tooDense reports whether updates have added so much that factorising anew pays.
func (f *factors) tooDense() bool { return len(f.terms)+len(f.updates) > 2*(f.fresh+len(f.work)) }

// choosePivot returns a column and the index of an entry that is large enough
// and causes little fill (Markowitz's rule), or None when no entry is left.
func (a *submatrix) choosePivot() (column int32, at int) {
	for i, k := range a.singles {
		if len(a.columns[k]) == 1 {
			a.singles = a.singles[i+1:]
			return k, 0
		}
	}
	a.singles = a.singles[:0]
	column = None
	least := int32(math.MaxInt32)
	for i, seen := len(a.pending)-1, int32(0); i >= 0 && seen < 8*least-4 || i >= 0 && column == None; i-- {
		k := a.pending[i]
		entries := a.columns[k]
		if len(entries) == 0 {
			a.pending[i] = a.pending[len(a.pending)-1]
			a.pending = a.pending[:len(a.pending)-1]
			continue
		}
		seen++
		largest := 0.0
		for _, t := range entries {
			if v := math.Abs(t.Value); v > largest {
				largest = v
			}
		}
		for e, t := range entries {
			if fill := (a.count[t.Row] - 1) * int32(len(entries)-1); fill < least && math.Abs(t.Value) >= pivotShare*largest {
				column, at, least = k, e, fill
			}
		}
	}
	return column, at
}

// eliminate pivots on an entry of column k.
func (f *factors) eliminate(k int32, at int) {
	a := &f.active
	pivot := a.columns[k][at]
	if len(a.finished[k]) > 0 || pivot.Value != 1 {
		f.upper = append(f.upper, f.store(pivot.Row, 1/pivot.Value, a.finished[k]))
	}
	below := slices.Delete(a.columns[k], at, at+1)
	a.columns[k] = below[:0]
	for i := range below {
		below[i].Value /= pivot.Value
		a.count[below[i].Row]--
	}
	if len(below) > 0 {
		f.lower = append(f.lower, f.store(pivot.Row, 1, below))
	}
	for _, other := range a.rows[pivot.Row] {
		entries := a.columns[other]
		e := find(entries, pivot.Row)
		if e == None {
			continue
		}
		above := entries[e]
		a.finished[other] = append(a.finished[other], above)
		entries = remove(entries, e)
		for _, t := range below {
			if e = find(entries, t.Row); e == None {
				entries = append(entries, Term{t.Row, -t.Value * above.Value})
				a.rows[t.Row] = append(a.rows[t.Row], other)
				a.count[t.Row]++
			} else if entries[e].Value = minus(entries[e].Value, t.Value*above.Value); entries[e].Value == 0 {
				entries = remove(entries, e)
				a.count[t.Row]--
			}
		}
		if a.columns[other] = entries; len(entries) == 1 {
			a.singles = append(a.singles, other)
		}
	}
}

func find(terms []Term, row int32) int {
	for i := range terms {
		if terms[i].Row == row {
			return i
		}
	}
	return None
}

func remove(terms []Term, i int) []Term {
	terms[i] = terms[len(terms)-1]
	return terms[:len(terms)-1]
}

func (f *factors) store(row int32, inverse float64, terms []Term) eta {
	from := len(f.terms)
	f.terms = append(f.terms, terms...)
	return eta{row, int32(from), int32(len(f.terms)), inverse}
}

// scatter subtracts a multiple of e's entries from x.
func (f *factors) scatter(e eta, times float64, x []float64) {
	for _, t := range f.terms[e.from:e.to] {
		x[t.Row] = minus(x[t.Row], t.Value*times)
	}
}

// gather returns x at e's pivot, less the product of e's entries and x.
func (f *factors) gather(e eta, x []float64) float64 {
	sum, magnitude := x[e.row], 0.0
	for _, t := range f.terms[e.from:e.to] {
		part := t.Value * x[t.Row]
		sum -= part
		magnitude += math.Abs(part)
	}
	if math.Abs(sum) > cancelled*magnitude {
		return sum
	}
	return 0
}

// solveLower is the first half of solving B·z = x in place.
func (f *factors) solveLower(x []float64) {
	for _, e := range f.lower {
		if v := x[e.row]; v != 0 {
			f.scatter(e, v, x)
		}
	}
	for _, e := range f.updates {
		x[e.row] = f.gather(e, x)
	}
}

// solveUpper is the second half.
func (f *factors) solveUpper(x []float64) {
	for i := len(f.upper) - 1; i >= 0; i-- {
		if e := f.upper[i]; x[e.row] != 0 {
			x[e.row] *= e.inverse
			f.scatter(e, x[e.row], x)
		}
	}
}

// solveTransposed solves z·B = y in place.
func (f *factors) solveTransposed(y []float64) {
	for _, e := range f.upper {
		y[e.row] = f.gather(e, y) * e.inverse
	}
	for i := len(f.updates) - 1; i >= 0; i-- {
		if e := f.updates[i]; y[e.row] != 0 {
			f.scatter(e, y[e.row], y)
		}
	}
	for i := len(f.lower) - 1; i >= 0; i-- {
		y[f.lower[i].row] = f.gather(f.lower[i], y)
	}
}

// replace puts a new column in the place of the one that pivots on row. It
// reports false if that lost too many digits; the factors are then unusable.
func (f *factors) replace(row int32, column []Term) bool {
	x := f.work
	after := 0
	if at := slices.IndexFunc(f.upper, func(e eta) bool { return e.row == row }); at >= 0 {
		f.upper, after = slices.Delete(f.upper, at, at+1), at
	}
	// The row moves to the bottom of U; find the mix of later rows that clears it.
	update := eta{row: row, from: int32(len(f.terms))}
	x[row] = 1
	for i := after; i < len(f.upper); i++ {
		e := &f.upper[i]
		v := f.gather(*e, x) * e.inverse
		if at := find(f.terms[e.from:e.to], row); at != None {
			remove(f.terms[e.from:e.to], at)
			e.to--
		}
		if v != 0 {
			x[e.row] = v
			f.terms = append(f.terms, Term{e.row, -v})
		}
	}
	update.to = int32(len(f.terms))
	clear(x)

	for _, t := range column {
		x[t.Row] = t.Value
	}
	f.solveLower(x)
	before, pivot := x[row], f.gather(update, x)
	x[row] = 0
	if update.to > update.from {
		f.updates = append(f.updates, update)
	}
	from := int32(len(f.terms))
	for i, v := range x {
		if v != 0 {
			f.terms = append(f.terms, Term{int32(i), v})
			x[i] = 0
		}
	}
	f.upper = append(f.upper, eta{row, from, int32(len(f.terms)), 1 / pivot})
	for _, t := range f.terms[update.from:update.to] {
		if math.Abs(t.Value) > 1e5 {
			return false
		}
	}
	return math.Abs(pivot) > 1e-5*math.Abs(before)
}
