package main

import (
	"fmt"
	"math"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/policy/capacity"
)

// sizeDiagramPanel is the optimisation diagram, with both axes as shares of the table.
func sizeDiagramPanel(d *capacity.Diagram, plan *capacity.Plan, devices []capacity.Device) chart.Panel {
	fast, slow, total := devices[d.Fast], devices[d.Slow], d.Curve[len(d.Curve)-1]
	series := func(name string, style chart.Style, points ...capacity.Point) chart.Series {
		s := chart.Series{Name: name, Style: style}
		for _, p := range points {
			s.X, s.Y = append(s.X, 100*p.Size/max(total.Size, 1e-9)), append(s.Y, 100*p.IO/max(total.IO, 1e-9))
		}
		return s
	}
	fromEnd := func(p capacity.Point) capacity.Point {
		return capacity.Point{Size: total.Size - p.Size, IO: total.IO - p.IO}
	}
	reach := func(unit capacity.Point) capacity.Point { // to the edge of the diagram
		money := min(total.Size/unit.Size, total.IO/unit.IO)
		return capacity.Point{Size: unit.Size * money, IO: unit.IO * money}
	}
	var curve, reversed []capacity.Point
	for i, p := range d.Curve {
		if n := len(curve); n == 0 || i == len(d.Curve)-1 || p.Size-curve[n-1].Size > total.Size/300 || p.IO-curve[n-1].IO > total.IO/300 ||
			d.Curve[i+1].Size-p.Size > total.Size/300 || d.Curve[i+1].IO-p.IO > total.IO/300 {
			curve, reversed = append(curve, p), append(reversed, fromEnd(p))
		}
	}
	back := series("", chart.Line, reversed...)
	back.SameColor = true
	panel := chart.Panel{
		Title: fmt.Sprintf("Optimisation diagram: %s and %s", fast.Name, slow.Name),
		X:     chart.Axis{Label: fmt.Sprintf("bytes on %s (%%)", slow.Name)},
		Y:     chart.Axis{Label: fmt.Sprintf("I/O on %s (%%)", slow.Name)},
		Series: []chart.Series{
			series("C-B region", chart.Line, curve...), back,
			series(slow.Name+" full and busy", chart.Dashed, capacity.Point{}, reach(d.SlowUnit)),
			series(fast.Name+" full and busy", chart.Dashed, total, fromEnd(reach(d.FastUnit))),
			series(fmt.Sprintf("Theorem 1 (%s)", d.Case), chart.LinePoints, capacity.Point{}, d.Optimum, total),
			series("five-minute rule", chart.Points, d.FiveMinute),
			series("knapsack rule", chart.Points, d.Knapsack),
		},
	}
	if t := plan.Tiers[d.Slow]; plan.Tiers[d.Fast].Objects+t.Objects == sizeObjectCount(plan) {
		chosen := capacity.Point{Size: t.Bytes, IO: t.Utilization * float64(t.Count) * slow.Model.Bandwidth}
		panel.Series = append(panel.Series, series("this plan", chart.Points, chosen))
	}
	return panel
}

func sizeObjectCount(plan *capacity.Plan) (n int64) {
	for _, t := range plan.Tiers {
		n += t.Objects
	}
	return n
}

// sizeSweepPanels are the response time and the device counts against the budget.
func sizeSweepPanels(points []sizeSweepPoint, devices []capacity.Device) []chart.Panel {
	series := func(name string, value func(sizeSweepPoint) float64) chart.Series {
		s := chart.Series{Name: name, Style: chart.LinePoints}
		for _, p := range points {
			s.X, s.Y = append(s.X, p.Budget), append(s.Y, value(p))
		}
		return s
	}
	millis := func(s *sizeSystem) float64 {
		if s == nil || s.MeanResponse == nil {
			return math.NaN()
		}
		return *s.MeanResponse * 1000
	}
	response := chart.Panel{
		Title: "Response time against cost",
		X:     chart.Axis{Label: "budget"},
		Y:     chart.Axis{Label: "mean response time (ms)", Scale: chart.Log},
		Series: []chart.Series{
			series("ExaPlan", func(p sizeSweepPoint) float64 { return millis(p.ExaPlan) }),
			series("HybridStore+", func(p sizeSweepPoint) float64 { return millis(p.HybridStore) }),
			series("one type of device", func(p sizeSweepPoint) float64 { return millis(p.OneDevice) }),
		},
	}
	counts := chart.Panel{Title: "What ExaPlan buys", X: response.X, Y: chart.Axis{Label: "devices", FromZero: true}}
	for _, d := range devices {
		counts.Series = append(counts.Series, series(d.Name, func(p sizeSweepPoint) float64 { return float64(p.ExaPlan.Counts[d.Name]) }))
	}
	return []chart.Panel{response, counts}
}
