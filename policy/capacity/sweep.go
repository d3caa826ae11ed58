package capacity

import (
	"context"
	"math"
	"slices"
)

// SweepPoint is what one budget buys. A baseline is nil if the budget is too small for it.
type SweepPoint struct {
	Budget      float64
	ExaPlan     *Plan
	OneDevice   *Plan // the best system of a single type of device
	HybridStore *Plan // the cheapest system at the lowest load factor that the budget allows
}

// Sweep runs Fastest, and the two baselines of ExaPlan's §V, for budgets that
// rise in equal ratios from the least that will do. The last is the given one.
func (w *Workload) Sweep(ctx context.Context, budget float64, steps int, o Options) ([]SweepPoint, error) {
	p, err := w.planner(o, budget)
	if err != nil {
		return nil, err
	}
	cheap := p.buyer(nil)
	cheap.search(p.fine, math.Inf(-1))
	least := cheap.best.cost
	var budgets []float64
	for i := 1; i < steps; i++ {
		if b := math.Ceil(least * math.Pow(budget/least, float64(i)/float64(steps))); least <= b && b < budget {
			budgets = append(budgets, b)
		}
	}
	budgets = append(slices.Compact(budgets), budget)
	var points []SweepPoint
	var known [][]uint8 // so that the advice is never worse than a plan printed beside it
	for i, budget := range budgets {
		hybrid := p.hybridStore(budget)
		if hybrid != nil {
			known = append(known, hybrid.tierOf)
		}
		plan, err := p.fastest(ctx, budget, known, func(f float64) { p.options.report((float64(i) + f) / float64(len(budgets))) })
		if err != nil {
			return nil, err
		}
		known = [][]uint8{plan.tierOf}
		points = append(points, SweepPoint{budget, plan, p.oneDevice(budget), hybrid})
	}
	return points, nil
}

func (p *problem) oneDevice(budget float64) *Plan {
	var best *Plan
	for k, d := range p.devices {
		counts := make([]float64, len(p.devices))
		counts[k] = math.Floor(budget * (1 + 1e-14) / d.Price)
		if tiers := p.allOn(k); tiers != nil && counts[k] >= p.wholeNeed(k, &p.total) {
			if plan := p.plan(tiers, counts, counts); best == nil || plan.MeanResponse < best.MeanResponse {
				best = plan
			}
		}
	}
	return best
}

// hybridStore minimises cost under one load factor for all tiers (ExaPlan's
// equation 19), and bisects for the lowest factor that the budget pays for.
func (p *planner) hybridStore(budget float64) *Plan {
	var best *Plan
	tight := *p.problem
	low, high := p.ceiling*1e-4, p.ceiling
	for step := range 13 {
		b := tight.buyer(nil)
		b.search(p.fine, budget)
		if b.best.cost <= budget*(1+1e-14) {
			best, high = b.plan(), tight.ceiling
		} else if low = tight.ceiling; step == 0 {
			return nil
		}
		tight.ceiling = math.Sqrt(low * high)
	}
	return best
}
