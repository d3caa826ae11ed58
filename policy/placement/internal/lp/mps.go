package lp

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"strconv"
)

// Format says how to name and scale a problem for another solver.
type Format struct {
	// Whole is the size of everything together. A cost of Whole is written as 1.
	Whole  float64
	Rows   []string
	Column func(j int) string
}

// unit is the amount that is written as 1 for something of the given size.
// Other solvers' tolerances are absolute: in units of its own size a small vat's
// costs would vanish, and in units of the whole its amounts would. The geometric
// mean keeps both in sight, and a power of two changes no digit.
func (f Format) unit(size float64) float64 {
	if size == 0 {
		size = 1e-10 * f.Whole
	}
	return math.Exp2(math.Round(math.Log2(size*f.Whole) / 2))
}

func (p *Problem) columnUnit(j int32, f Format, rowUnits []float64) float64 {
	c, unit := p.Columns[j], math.Inf(1)
	if c.Supply != None {
		unit = f.unit(p.Supplies[c.Supply])
	} else if math.IsInf(c.Upper, 1) { // only its cost holds it back
		return f.Whole / c.Cost
	}
	for _, t := range p.Terms(j) {
		unit = min(unit, rowUnits[t.Row]/math.Abs(t.Value))
	}
	return unit
}

// WriteMPS writes a problem that has no Exact row in free MPS format, with every digit.
func (p *Problem) WriteMPS(w io.Writer, f Format) error {
	out := bufio.NewWriter(w) // keeps its first error for Flush
	line := func(first, second string, value float64) {
		fmt.Fprintf(out, " %s %s %s\n", first, second, strconv.FormatFloat(value, 'g', -1, 64))
	}
	supply := func(g int) string { return "S" + strconv.Itoa(g) }
	rowUnits := make([]float64, len(p.Rows))
	fmt.Fprint(out, "NAME placement FREE\nROWS\n N COST\n")
	for i, r := range p.Rows {
		rowUnits[i] = f.unit(r.Size)
		fmt.Fprintf(out, " L %s\n", f.Rows[i])
	}
	for g := range p.Supplies {
		fmt.Fprintf(out, " E %s\n", supply(g))
	}
	fmt.Fprintln(out, "COLUMNS")
	for j, c := range p.Columns {
		name, unit := f.Column(j), p.columnUnit(int32(j), f, rowUnits)
		if c.Cost != 0 {
			line(name, "COST", c.Cost*unit/f.Whole)
		}
		if c.Supply != None {
			line(name, supply(int(c.Supply)), unit/f.unit(p.Supplies[c.Supply]))
		}
		for _, t := range p.Terms(int32(j)) {
			line(name, f.Rows[t.Row], t.Value*unit/rowUnits[t.Row])
		}
	}
	fmt.Fprintln(out, "RHS")
	for i, r := range p.Rows {
		line("RHS", f.Rows[i], r.Limit/rowUnits[i])
	}
	for g, amount := range p.Supplies {
		line("RHS", supply(g), amount/f.unit(amount))
	}
	fmt.Fprintln(out, "BOUNDS")
	for j, c := range p.Columns {
		if !math.IsInf(c.Upper, 1) {
			line("UP BOUND", f.Column(j), c.Upper/p.columnUnit(int32(j), f, rowUnits))
		}
	}
	fmt.Fprintln(out, "ENDATA")
	return out.Flush()
}
