package main

import (
	"cmp"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/policy/simulate"
)

// panels draws the paper's figure 3 for a sweep of alpha, and otherwise its figures 4 to 6.
func (r placementReport) panels() []chart.Panel {
	spread := chart.Panel{Title: "Waterline spread (lower is better)", Y: chart.Axis{Label: "highest − lowest", FromZero: true}}
	load := chart.Panel{Title: "Read load of the busiest vat (lower is better)", Y: chart.Axis{Label: "share of its limit"}}
	spread.X.Label, load.X.Label = "epoch", "epoch"
	if len(r.Config.Alphas) > 1 {
		spread.X.Label, load.X.Label = "alpha", "alpha"
	}
	for _, policy := range r.Config.Policies {
		results := slices.DeleteFunc(slices.Clone(r.Results), func(p simulate.PlacementResult) bool { return p.Policy != policy })
		if len(r.Config.Alphas) == 1 {
			spread.Series = append(spread.Series, placementByEpoch(policy, results[0].SpreadByEpoch))
			load.Series = append(load.Series, placementByEpoch(policy, results[0].LoadByEpoch))
			continue
		}
		spread.Series = append(spread.Series, r.byAlpha(results, func(p simulate.PlacementResult) float64 { return p.WaterlineSpread }))
		load.Series = append(load.Series, r.byAlpha(results, func(p simulate.PlacementResult) float64 { return p.RelativeLoad }))
	}
	return []chart.Panel{spread, load}
}

// placementByEpoch is the second half of a run, when the vats have filled,
// averaged over ten epochs as in the paper.
func placementByEpoch(policy string, values []float64) chart.Series {
	s := chart.Series{Name: policy}
	for epoch := len(values)/2 + 1; epoch <= len(values); epoch++ {
		s.X, s.Y = append(s.X, float64(epoch)), append(s.Y, stat.Mean(values[max(epoch-10, 0):epoch], nil))
	}
	return s
}

// byAlpha is one policy's sweep; a policy that has no alpha is a level line.
func (r placementReport) byAlpha(results []simulate.PlacementResult, figure func(simulate.PlacementResult) float64) chart.Series {
	first := results[0]
	if first.Alpha == nil {
		return chart.Series{
			Name: first.Policy, Style: chart.Dashed,
			X: []float64{slices.Min(r.Config.Alphas), slices.Max(r.Config.Alphas)}, Y: []float64{figure(first), figure(first)},
		}
	}
	slices.SortFunc(results, func(a, b simulate.PlacementResult) int { return cmp.Compare(*a.Alpha, *b.Alpha) })
	s := chart.Series{Name: first.Policy, Style: chart.LinePoints}
	for _, p := range results {
		s.X, s.Y = append(s.X, *p.Alpha), append(s.Y, figure(p))
	}
	return s
}
