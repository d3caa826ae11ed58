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
	// Unit is the amount, and ObjectiveUnit the cost, that is written as 1.
	Unit, ObjectiveUnit float64
	Rows                []string
	Column              func(j int) string
}

// WriteMPS writes the problem in free MPS format, with every digit.
func (p *Problem) WriteMPS(w io.Writer, f Format) error {
	out := bufio.NewWriter(w) // keeps its first error for Flush
	line := func(first, second string, value float64) {
		fmt.Fprintf(out, " %s %s %s\n", first, second, strconv.FormatFloat(value, 'g', -1, 64))
	}
	supply := func(g int) string { return "S" + strconv.Itoa(g) }
	fmt.Fprintf(out, "* Amounts are in units of %g bytes.\nNAME placement FREE\nROWS\n N COST\n", f.Unit)
	for i, r := range p.Rows {
		kind := "L"
		if r.Exact {
			kind = "E"
		}
		fmt.Fprintf(out, " %s %s\n", kind, f.Rows[i])
	}
	for g := range p.Supplies {
		fmt.Fprintf(out, " E %s\n", supply(g))
	}
	fmt.Fprintln(out, "COLUMNS")
	for j, c := range p.Columns {
		name := f.Column(j)
		if c.Cost != 0 {
			line(name, "COST", c.Cost*f.Unit/f.ObjectiveUnit)
		}
		if c.Supply != None {
			line(name, supply(int(c.Supply)), 1)
		}
		for _, t := range p.Terms(int32(j)) {
			line(name, f.Rows[t.Row], t.Value)
		}
	}
	fmt.Fprintln(out, "RHS")
	for i, r := range p.Rows {
		line("RHS", f.Rows[i], r.Limit/f.Unit)
	}
	for g, amount := range p.Supplies {
		line("RHS", supply(g), amount/f.Unit)
	}
	fmt.Fprintln(out, "BOUNDS")
	for j, c := range p.Columns {
		if !math.IsInf(c.Upper, 1) {
			line("UP BOUND", f.Column(j), c.Upper/f.Unit)
		}
	}
	fmt.Fprintln(out, "ENDATA")
	return out.Flush()
}
