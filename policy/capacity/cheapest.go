package capacity

import "math"

// Comparison is the cheapest plan beside the plans of the two-device rules. With
// more than two types of device, each rule has the pair that suits it best.
type Comparison struct {
	Plan        *Plan
	RelaxedCost float64 // the optimum if objects and devices could be cut

	// These are nil for a single type of device.
	Theorem    *Plan // Theorem 1 and Algorithm 1
	FiveMinute *Plan
	Knapsack   *Plan
	Diagram    *Diagram // of Theorem's pair
}

// Cheapest finds the cheapest whole devices whose space and time, summed over
// each tier, carry the table: the Vector-Sum Model.
func (w *Workload) Cheapest(o Options) (*Comparison, error) {
	p, err := w.problem(o, false)
	if err != nil {
		return nil, err
	}
	var result Comparison
	b := p.buyer(nil)
	theorem, fiveMinute, knapsack := p.buyer(nil), p.buyer(nil), p.buyer(nil)
	for slow := range p.devices {
		var curve cbCurve
		for fast := range p.devices {
			if !p.roomier(slow, fast) {
				continue
			}
			if curve.steps == nil {
				curve = p.curve(slow)
			}
			pair, before := p.twoTiers(curve, fast, slow), theorem.best
			if theorem.offer(pair.theorem).cheaper(before) {
				result.Diagram = pair.diagram
			}
			fiveMinute.offer(pair.fiveMinute)
			knapsack.offer(pair.knapsack)
		}
		o.report(0.5 * float64(slow+1) / float64(len(p.devices)))
	}
	if result.Diagram != nil {
		result.Theorem, result.FiveMinute, result.Knapsack = theorem.plan(), fiveMinute.plan(), knapsack.plan()
		for _, rule := range []*buyer{theorem, fiveMinute, knapsack} {
			if p.allows(rule.best.tiers) { // an object may need a third device
				b.offer(rule.best.tiers)
			}
		}
	}
	// Theorem 1 is exact for two devices whose effective lengths are in
	// proportion. The relaxation is exact for all, and leads to whole counts.
	result.RelaxedCost = b.search(cluster(p.groups, relaxedClusters), math.Inf(-1))
	result.Plan = b.plan()
	result.RelaxedCost = min(result.RelaxedCost, result.Plan.ExactCost)
	return &result, nil
}

// roomier orders devices by the space that money buys.
func (p *problem) roomier(a, b int) bool {
	x, y := p.devices[a].Capacity/p.devices[a].Price, p.devices[b].Capacity/p.devices[b].Price
	return x > y || x == y && a > b
}

func (b *buyer) plan() *Plan { return b.problem.plan(b.best.tiers, b.best.counts, b.best.exact) }

func (o Options) report(fraction float64) {
	if o.Progress != nil {
		o.Progress(fraction)
	}
}
