package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/policy/capacity"
)

// sizeResult is the JSON of size. After a refusal, its plan is the least that would do.
type sizeResult struct {
	Method         string     `json:"method"`
	Feasible       bool       `json:"feasible"`
	Reason         string     `json:"reason,omitempty"`
	Objects        int64      `json:"objects"`
	MaxUtilization float64    `json:"max_utilization"`
	Budget         *float64   `json:"budget,omitempty"`
	LeastBudget    *float64   `json:"least_budget,omitempty"`
	Cost           float64    `json:"cost"`
	ExactCost      float64    `json:"exact_cost"`
	MeanResponse   *float64   `json:"mean_response"` // null if a tier is always busy
	Tiers          []sizeTier `json:"tiers"`

	RelaxedCost float64          `json:"relaxed_cost,omitempty"`
	Case        capacity.Case    `json:"case,omitempty"`
	Rules       []sizeRule       `json:"rules,omitempty"`
	Sweep       []sizeSweepPoint `json:"sweep,omitempty"`
	Live        *sizeLive        `json:"live,omitempty"`

	diagram *capacity.Diagram
}

type sizeTier struct {
	Device       string      `json:"device"`
	Count        int64       `json:"count"`
	ExactCount   float64     `json:"exact_count"`
	Cost         float64     `json:"cost"`
	Objects      int64       `json:"objects"`
	Oversized    int64       `json:"oversized_objects"`
	Bytes        float64     `json:"bytes"`
	Fill         float64     `json:"fill"`
	Rate         float64     `json:"rate"`
	Utilization  float64     `json:"utilization"`
	MeanResponse *float64    `json:"mean_response"`
	Spread       *sizeSpread `json:"spread,omitempty"`
}

type sizeSpread struct {
	MaxFill        float64  `json:"max_fill"`
	MaxUtilization float64  `json:"max_utilization"`
	MeanResponse   *float64 `json:"mean_response"`
}

// sizeSystem is a plan in brief.
type sizeSystem struct {
	Cost         float64          `json:"cost"`
	ExactCost    float64          `json:"exact_cost"`
	MeanResponse *float64         `json:"mean_response"`
	Counts       map[string]int64 `json:"counts"`

	devices string // Counts for people
}

type sizeRule struct {
	Rule string `json:"rule"`
	*sizeSystem
	ExtraCost float64 `json:"extra_cost"`
}

type sizeSweepPoint struct {
	Budget      float64     `json:"budget"`
	ExaPlan     *sizeSystem `json:"exaplan"`
	OneDevice   *sizeSystem `json:"one_device"`
	HybridStore *sizeSystem `json:"hybridstore"`
}

func newSizeSystem(plan *capacity.Plan, devices []capacity.Device) *sizeSystem {
	if plan == nil {
		return nil
	}
	s := &sizeSystem{Cost: plan.Cost, ExactCost: plan.ExactCost, MeanResponse: finiteOrNil(plan.MeanResponse), Counts: map[string]int64{}}
	var parts []string
	for k, t := range plan.Tiers {
		if s.Counts[devices[k].Name] = t.Count; t.Count > 0 {
			parts = append(parts, fmt.Sprint(t.Count, " ", devices[k].Name))
		}
	}
	s.devices = strings.Join(parts, " + ")
	return s
}

func (r *sizeResult) setPlan(plan *capacity.Plan, devices []capacity.Device) {
	r.Cost, r.ExactCost, r.MeanResponse = plan.Cost, plan.ExactCost, finiteOrNil(plan.MeanResponse)
	for k, t := range plan.Tiers {
		d := devices[k]
		r.Tiers = append(r.Tiers, sizeTier{
			Device: d.Name, Count: t.Count, ExactCount: t.ExactCount, Cost: float64(t.Count) * d.Price,
			Objects: t.Objects, Oversized: t.Oversized, Bytes: t.Bytes, Fill: t.Bytes / d.Capacity / float64(max(t.Count, 1)),
			Rate: t.Rate, Utilization: t.Utilization, MeanResponse: finiteOrNil(t.MeanResponse),
		})
	}
}

func (r *sizeResult) setComparison(c *capacity.Comparison, devices []capacity.Device) {
	if r.RelaxedCost, r.diagram = c.RelaxedCost, c.Diagram; c.Diagram == nil {
		return
	}
	rule := func(name string, plan *capacity.Plan) sizeRule {
		return sizeRule{name, newSizeSystem(plan, devices), plan.Cost - c.Plan.Cost}
	}
	r.Case = c.Diagram.Case
	r.Rules = []sizeRule{rule("theorem-1", c.Theorem), rule("five-minute", c.FiveMinute), rule("knapsack", c.Knapsack)}
}

func (r *sizeResult) setSweep(points []capacity.SweepPoint, devices []capacity.Device) {
	for i, p := range points {
		r.Sweep = append(r.Sweep[:i], sizeSweepPoint{p.Budget,
			newSizeSystem(p.ExaPlan, devices), newSizeSystem(p.OneDevice, devices), newSizeSystem(p.HybridStore, devices)})
	}
}

func (r *sizeResult) setLayouts(layouts []capacity.Layout) {
	for k, l := range layouts {
		if r.Tiers[k].Objects > 0 {
			r.Tiers[k].Spread = &sizeSpread{l.MaxFill, l.MaxUtilization, finiteOrNil(l.MeanResponse)}
		}
	}
}

// sizeMoney spells an amount so that --budget reads it back.
func sizeMoney(x float64) string { return toDigits(x, 15) }

func sizePercent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func sizeResponse(seconds *float64) string {
	switch {
	case seconds == nil:
		return "unbounded"
	case *seconds == 0:
		return "-"
	case *seconds < 1e-6:
		return "<1µs"
	}
	return cli.Seconds(*seconds)
}

func (r *sizeResult) print(w io.Writer) {
	switch {
	case len(r.Tiers) == 0:
		return
	case !r.Feasible:
		fmt.Fprint(w, "The least that would do")
	case r.Method == "vector-sum":
		fmt.Fprint(w, "The cheapest system")
	case r.Budget != nil:
		fmt.Fprintf(w, "The fastest system within %s", sizeMoney(*r.Budget))
	default:
		fmt.Fprint(w, "The fastest placement on these devices")
	}
	fmt.Fprintf(w, " for %d objects, at most %.4g%% busy:\n\n", r.Objects, 100*r.MaxUtilization)
	t := cli.NewTable(w, "DEVICE", "COUNT", "EXACT", "COST", "OBJECTS", "DATA", "FULL", "BUSY", "RESPONSE")
	for _, tier := range r.Tiers {
		t.Row(tier.Device, fmt.Sprint(tier.Count), fmt.Sprintf("%.2f", tier.ExactCount), sizeMoney(tier.Cost), fmt.Sprint(tier.Objects),
			cli.Bytes(int64(min(tier.Bytes, 9e18))), sizePercent(tier.Fill), sizePercent(tier.Utilization), sizeResponse(tier.MeanResponse))
	}
	t.Flush()
	fmt.Fprintf(w, "\nCost %s, mean response time %s.\n", sizeMoney(r.Cost), strings.Replace(sizeResponse(r.MeanResponse), "-", "undefined without requests", 1))
	r.printNotes(w)
	r.printRules(w)
	r.printSweep(w)
	if r.Live != nil && r.Feasible {
		r.Live.print(w, r)
	}
}

func (r *sizeResult) printNotes(w io.Writer) {
	for _, tier := range r.Tiers {
		name := cli.Text(tier.Device)
		if tier.Oversized > 0 {
			fmt.Fprintf(w, "Too big or too busy for a single %s: %d of its objects. The plan assumes that you stripe or split them.\n", name, tier.Oversized)
		}
		if s := tier.Spread; s != nil {
			fmt.Fprintf(w, "Spread over %s: the fullest is %s full, the busiest %s busy, mean response time %s.\n",
				name, sizePercent(s.MaxFill), sizePercent(s.MaxUtilization), sizeResponse(s.MeanResponse))
			if s.MaxFill > 1 || s.MaxUtilization >= 1 {
				fmt.Fprintln(w, "  Whole objects do not fit these devices one by one; split the largest, or add a device.")
			}
		}
	}
}

func (r *sizeResult) printRules(w io.Writer) {
	if len(r.Rules) == 0 {
		return
	}
	fmt.Fprintln(w)
	t := cli.NewTable(w, "RULE FOR TWO DEVICES", "COST", "MORE", "DEVICES")
	for i, rule := range r.Rules {
		name := rule.Rule
		if i == 0 {
			name = fmt.Sprintf("Theorem 1 (%s case)", r.Case)
		}
		t.Row(name, sizeMoney(rule.Cost), fmt.Sprintf("%+.1f%%", 100*rule.ExtraCost/r.Cost), rule.devices)
	}
	t.Flush()
}

func (r *sizeResult) printSweep(w io.Writer) {
	if len(r.Sweep) == 0 {
		return
	}
	response := func(s *sizeSystem) string {
		if s == nil {
			return "-"
		}
		return sizeResponse(s.MeanResponse)
	}
	fmt.Fprintln(w)
	t := cli.NewTable(w, "BUDGET", "EXAPLAN", "HYBRIDSTORE+", "ONE DEVICE", "EXAPLAN'S DEVICES")
	for _, p := range r.Sweep {
		t.Row(sizeMoney(p.Budget), response(p.ExaPlan), response(p.HybridStore), response(p.OneDevice), p.ExaPlan.devices)
	}
	t.Flush()
}
