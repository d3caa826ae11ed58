package placement

import (
	"context"
	"fmt"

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
// Every valid State has a plan. An error wraps ErrInvalidState or the
// context's error, or says that the check failed.
func Solve(ctx context.Context, s State) (Plan, error) {
	m, err := newModel(s)
	if err != nil {
		return Plan{}, err
	}
	best, err := m.optimise(ctx)
	if err != nil {
		return Plan{}, err
	}
	return m.plan(best), nil
}

func (m *model) optimise(ctx context.Context) (lp.Solution, error) {
	// The bound on steps is far beyond need. If it is ever met, the gap says so.
	best, err := m.lp.Solve(ctx, m.start(), 100_000+20*len(m.flows)+1000*len(m.vats))
	if err != nil {
		return best, err
	}
	if err := m.lp.Check(best.X); err != nil {
		return best, fmt.Errorf("the plan failed its feasibility check: %w", err)
	}
	spread, err := m.breakTies(ctx, best)
	if err != nil {
		return best, err
	}
	if m.lp.Check(spread) == nil && m.lp.Objective(spread) <= (1+1e-9)*m.lp.Objective(best.X) {
		best.X = spread
	}
	return best, nil
}
