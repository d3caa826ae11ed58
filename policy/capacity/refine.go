package capacity

import (
	"context"
	"math"
	"slices"
)

// ExaPlan's classifier sees neither the variance of service times nor a
// difference between equal objects, and its best point often lies where one
// more byte breaks the budget, which CMA-ES approaches slowly. This file takes
// its answer further by moving single clusters, with the limits priced rather
// than forbidden, so that a cluster can enter a full tier and push another out.

// balance improves an assignment for fractional counts. It bisects for ω, the
// worth of money in requests present, at which the best counts cost the budget.
func (d *dimensioner) balance(groups []group, start []uint8, steps int) []uint8 {
	best, least := start, d.exact(d.sum(groups, start))
	scale := min(least, 1e3) * d.total.rate / d.budget
	low, high := scale*1e-5, scale*1e3
	for range steps {
		worth, cost := math.Sqrt(low*high), 0.0
		lagrangian := func(sums []demand) float64 {
			present := 0.0
			cost = 0
			for k := range sums {
				q, price := sums[k].queue(d.devices[k].Model), d.devices[k].Price
				count := max(d.need(k, &sums[k]), q.load+math.Sqrt(q.waiting/(worth*price))) // equation 47
				present, cost = present+q.present(count), cost+count*price
			}
			return present + worth*cost
		}
		tiers := slices.Clone(best)
		d.improve(groups, tiers, 1e-3, lagrangian)
		sums := d.sum(groups, tiers)
		lagrangian(sums)
		if cost > d.budget {
			low = worth
		} else {
			high = worth
		}
		if value := d.exact(sums); value < least {
			best, least = tiers, value
		}
	}
	return best
}

// onCounts is the objective for devices that are already chosen.
func (p *problem) onCounts(counts []float64) func([]demand) float64 {
	price := p.price(counts)
	return func(sums []demand) float64 {
		if over := p.overflow(sums, counts); over > 0 {
			return overBudget * (1 + over/price)
		}
		return p.meanResponse(sums, counts)
	}
}

// fit adapts an assignment to whole counts, under a fine for overflow that
// rises until there is none.
func (p *problem) fit(groups []group, start []uint8, counts []float64) []uint8 {
	tiers, money := slices.Clone(start), p.price(counts)
	var square, linear float64
	penalized := func(sums []demand) float64 {
		present, over := 0.0, 0.0
		for k := range sums {
			q := sums[k].queue(p.devices[k].Model)
			present += q.present(max(counts[k], 1.001*q.load))
			if excess := (p.need(k, &sums[k]) - counts[k]) * p.devices[k].Price / money; excess > 0 {
				over += excess * (square*excess + linear)
			}
		}
		return present * (1 + over)
	}
	// The square lets clusters change places. The linear fine then drives out
	// those that gain least, until the rest fit.
	for square = 30; linear < 1e3; {
		p.improve(groups, tiers, 1e-3, penalized)
		if p.overflow(p.sum(groups, tiers), counts) == 0 {
			return tiers
		}
		if square < 1e4 {
			square *= 4
		} else {
			linear = max(2*linear, 0.1)
		}
	}
	p.improve(groups, tiers, 1e-3, p.onCounts(counts))
	return tiers
}

// rounder looks for the best whole counts near the fractional ones.
type rounder struct {
	*dimensioner
	clusters []group
	tried    [][]float64
	tiers    []uint8 // the best so far, of the clusters
	counts   []float64
	response float64
}

// roundingWork bounds the counts tried, times the clusters and devices.
const roundingWork = 150_000

// roundCounts returns an assignment of the clusters that suits whole devices
// within the budget, or nil if none of the counts that it tried carries the table.
func (d *dimensioner) roundCounts(ctx context.Context, clusters []group, start []uint8) []uint8 {
	r := &rounder{dimensioner: d, clusters: clusters, tiers: start, response: overBudget}
	goal := d.exact(d.sum(clusters, start))
	if goal >= overBudget {
		return nil
	}
	exact := slices.Clone(d.counts)
	done := func() bool {
		return ctx.Err() != nil || r.response < 1.001*goal || len(r.tried) > min(4+roundingWork/len(clusters)/len(exact), 200)
	}
	for _, round := range []func(float64) float64{math.Round, math.Ceil, math.Floor} {
		for rest := 0; rest < len(exact) && !done(); rest++ {
			counts := make([]float64, len(exact))
			for k, x := range exact {
				counts[k] = round(x)
			}
			if exact[rest] > 0 {
				r.try(counts, rest)
			}
		}
	}
	for from := []float64(nil); !slices.Equal(from, r.counts); {
		from = r.counts
		for k := range from {
			for rest := range from {
				for _, step := range []float64{1, -1} {
					if counts := slices.Clone(from); k != rest && counts[k]+step >= 0 && !done() {
						counts[k] += step
						r.try(counts, rest)
					}
				}
			}
		}
	}
	if r.counts == nil {
		return nil
	}
	return r.tiers
}

// try spends on device rest what the other counts leave of the budget.
func (r *rounder) try(counts []float64, rest int) {
	counts[rest] = 0
	counts[rest] = math.Floor((r.budget*(1+1e-14) - r.price(counts)) / r.devices[rest].Price)
	if counts[rest] < 0 || r.price(counts) == 0 || slices.ContainsFunc(r.tried, func(c []float64) bool { return slices.Equal(c, counts) }) {
		return
	}
	r.tried = append(r.tried, counts)
	tiers := r.fit(r.clusters, r.tiers, counts)
	if response := r.onCounts(counts)(r.sum(r.clusters, tiers)); response < r.response {
		r.tiers, r.counts, r.response = tiers, counts, response
	}
}

// enumerate returns the best of all assignments, or nil if there are too many.
func (p *problem) enumerate(objective func([]demand) float64) []uint8 {
	if math.Pow(float64(max(len(p.devices), 2)), float64(len(p.groups))) > 1<<16 {
		return nil
	}
	var best []uint8
	least := math.Inf(1)
	p.walk(func(tiers []uint8, sums []demand, complete bool) bool {
		if complete {
			if value := objective(sums); value < least {
				best, least = slices.Clone(tiers), value
			}
		}
		return true
	})
	return best
}
