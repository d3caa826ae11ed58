package placement

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
)

// Solve returns the plan that minimises
//
//	α · (Σ value × bytes lost + Σ cost × bytes moved) / Σ capacity + (1 − α) · 2 · γ
//
// where new bytes that are not placed count as lost. Of equally good plans it
// prefers one that moves little, fills vats in proportion and spreads each
// class. The plan has been checked against every constraint, and the same
// State always gives the same Plan.
//
// Every valid State has a plan. An error is a *StateError or the
// context's, or says that the check failed.
func Solve(ctx context.Context, s State) (Plan, error) {
	m, err := newModel(s)
	if err != nil {
		return Plan{}, err
	}
	best, err := m.optimise(ctx)
	if err != nil {
		return Plan{}, err
	}
	return m.plan(best, s.Hedge), nil
}

// optimise returns a checked optimum. A run of the simplex method that starts
// among petabytes can leave rounding errors that matter to a megabyte; a
// further run from the mended result takes only small steps, and leaves none.
func (m *model) optimise(ctx context.Context) (lp.Solution, error) {
	const runs = 4
	// The bound on steps is far beyond need. If it is ever met, the gap says so.
	steps := 100_000 + 20*len(m.flows) + 1000*len(m.vats)
	best := lp.Solution{X: m.start()}
	for run := range runs {
		if run == 1 {
			m.dropRoundingErrors(best.X)
			m.complete(best.X)
		}
		var err error
		if best, err = m.lp.Solve(ctx, best.X, steps); err != nil {
			return best, err
		}
		if m.lp.Check(best.X) == nil && m.lp.Gap(best) <= 1e-9 {
			return m.breakTies(ctx, best)
		}
		m.complete(best.X)
	}
	if err := m.lp.Check(best.X); err != nil {
		return best, fmt.Errorf("the plan failed its feasibility check: %w", err)
	}
	return m.breakTies(ctx, best)
}

// WriteMPS writes the whole linear program of a state in MPS format. Its
// optimum is the Objective that Solve reports.
func WriteMPS(w io.Writer, s State) error {
	m, err := newModel(s)
	if err != nil {
		return err
	}
	rows := make([]string, len(m.lp.Rows))
	for i := range rows {
		rows[i] = "M" + strconv.Itoa(i)
	}
	for i, v := range m.vats {
		for prefix, row := range map[string]int32{"C": v.spaceRow, "R": v.loadRow, "W": v.writeRow} {
			if row != lp.None {
				rows[row] = prefix + strconv.Itoa(i)
			}
		}
	}
	letters := [...]string{placed: "p", pinned: "p", unplaced: "u", deleted: "d", moved: "m", kept: "k", peak: "g"}
	return m.lp.WriteMPS(w, lp.Format{
		Whole: m.capacity, Rows: rows,
		Column: func(j int) string { return letters[m.flows[j].kind] + strconv.Itoa(j) },
	})
}
