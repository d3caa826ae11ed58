package capacity

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// Options are common to all the planners.
type Options struct {
	// MaxUtilization is the largest share of time that a tier may be busy, from 0.001 to 1.
	MaxUtilization float64
	// Unstriped keeps an object off devices that it is too big for, if some
	// device can take it whole. Otherwise it may span several of a tier.
	Unstriped bool
	// Slack is the share of each device's capacity to leave empty, below 1; nil for none.
	Slack []float64
	// Seed drives ExaPlan's search. Equal inputs give equal plans.
	Seed uint64
	// Progress, if set, is told now and then how much is done, from 0 to 1.
	Progress func(fraction float64)
}

// Plan is a number of devices of each type, and a tier for every object.
type Plan struct {
	Cost         float64 // of the whole devices
	ExactCost    float64 // of the exact counts
	MeanResponse float64 // seconds; +Inf if a tier is always busy
	Tiers        []Tier  // in the order of the devices

	tierOf []uint8
}

// Tier is the part of a plan that falls to one type of device.
type Tier struct {
	Count        int64
	ExactCount   float64 // the best count for these objects if devices could be cut
	Objects      int64
	Oversized    int64   // objects too big or too busy for a single device
	Bytes        float64 // stored
	Rate         float64 // requests per second
	Utilization  float64 // share of time busy
	MeanResponse float64 // seconds
}

// TierOf is the index of the device for a group that Workload.Add returned.
func (p *Plan) TierOf(group int) int { return int(p.tierOf[group]) }

// problem is a table and the rules for placing it.
type problem struct {
	devices []Device
	groups  []group
	total   demand
	ceiling float64
	absent  deviceSet // devices that may not be used
}

// problem keeps every object inside its stability regions if stable is set.
func (w *Workload) problem(o Options, stable bool) (*problem, error) {
	if !(o.MaxUtilization >= 0.001 && o.MaxUtilization <= 1) {
		return nil, fmt.Errorf("a utilization ceiling of %g is out of range; give 0.001 to 1", o.MaxUtilization)
	}
	if w.total.size == 0 && w.total.rate == 0 {
		return nil, errors.New("there is nothing to store and no request to serve")
	}
	p := &problem{devices: slices.Clone(w.devices), groups: slices.Clone(w.groups), total: w.total, ceiling: o.MaxUtilization}
	for k, slack := range o.Slack {
		if k >= len(p.devices) || !(slack >= 0 && slack < 1) {
			return nil, errors.New("give each device a slack from 0 to below 1")
		}
		p.devices[k].Capacity *= 1 - slack
	}
	for i := range p.groups {
		g := &p.groups[i]
		if stable {
			g.barred = g.tooHot
		}
		if unfit := g.tooHot | g.tooBig; unfit != w.allDevices() { // some device takes its objects whole
			if g.barred |= g.tooHot &^ g.tooBig; o.Unstriped {
				g.barred = unfit
			}
		}
	}
	for k, d := range p.devices {
		if p.need(k, &p.total) > maxCount {
			return nil, fmt.Errorf("the table would fill more than 1e12 of device %q; check the units of both", d.Name)
		}
	}
	if stable {
		p.ceiling = min(p.ceiling, 1-1e-6) // a queue that is always busy has no mean
		for i := range w.groups {
			if w.Saturating(i) {
				return nil, errors.New("an object would saturate one device of any type; split it, or list a faster device")
			}
		}
	}
	return p, nil
}

func (p *problem) barred(g *group) deviceSet { return p.absent | g.barred }

func (p *problem) allows(tiers []uint8) bool {
	for i, k := range tiers {
		if p.barred(&p.groups[i]).has(int(k)) {
			return false
		}
	}
	return true
}

// usage is how many devices of type k the demand fills, and how many it keeps
// busy up to the ceiling.
func (p *problem) usage(k int, d *demand) (space, time float64) {
	return d.size / p.devices[k].Capacity, d.load(p.devices[k].Model) / p.ceiling
}

func (p *problem) need(k int, d *demand) float64 {
	space, time := p.usage(k, d)
	return max(space, time)
}

// roundUp forgives the rounding error of a long sum.
func roundUp(x float64) float64 { return math.Ceil(x * (1 - 1e-11)) }

// wholeNeed is the least number of whole devices that carries the demand.
func (p *problem) wholeNeed(k int, d *demand) float64 {
	if d.size > 0 || d.rate > 0 {
		return max(1, roundUp(p.need(k, d)))
	}
	return 0
}

func (p *problem) price(counts []float64) float64 {
	cost := 0.0
	for k, n := range counts {
		cost += n * p.devices[k].Price
	}
	return cost
}

// exactCost is the price of the least fractional counts that carry sums.
func (p *problem) exactCost(sums []demand) float64 {
	cost := 0.0
	for k := range sums {
		cost += p.need(k, &sums[k]) * p.devices[k].Price
	}
	return cost
}

func (p *problem) sum(groups []group, tiers []uint8) []demand {
	sums := make([]demand, len(p.devices))
	for i, k := range tiers {
		sums[k].add(&groups[i].demand)
	}
	return sums
}

// allOn puts every group on device k, or returns nil if one may not go there.
func (p *problem) allOn(k int) []uint8 {
	if tiers := slices.Repeat([]uint8{uint8(k)}, len(p.groups)); p.allows(tiers) {
		return tiers
	}
	return nil
}

// weights price a byte, a request and a transferred byte on one device.
type weights struct{ size, rate, bytes float64 }

// weigh turns the prices of a device's space and of its time into weights:
// β(1 − α) and βα in ExaPlan's equation 3.
func (p *problem) weigh(k int, space, time float64) weights {
	d := &p.devices[k]
	return weights{space / d.Capacity, time * d.Model.Seek, time / d.Model.Bandwidth}
}

// classify puts each group where it costs least, which is ExaPlan's equation 4
// and also the pricing step of the Vector-Sum LP. It fills tiers and sums.
func (p *problem) classify(groups []group, prices []weights, tiers []uint8, sums []demand) {
	clear(sums)
	for i := range groups {
		g := &groups[i]
		barred, best, least := p.barred(g), 0, math.Inf(1)
		for k := range prices {
			w := &prices[k]
			if cost := w.size*g.size + w.rate*g.rate + w.bytes*g.bytes; cost < least && !barred.has(k) {
				best, least = k, cost
			}
		}
		tiers[i] = uint8(best)
		sums[best].add(&g.demand)
	}
}

// improve moves single groups between tiers while that lowers the objective. It
// stops at 0, or once a pass gains less than the given share.
func (p *problem) improve(groups []group, tiers []uint8, gain float64, objective func([]demand) float64) {
	for range 30 {
		sums := p.sum(groups, tiers)
		before := objective(sums)
		least := before
		for i := 0; i < len(groups) && least > 0; i++ {
			g, from := &groups[i], int(tiers[i])
			best, kept := from, sums[from]
			sums[from].remove(&g.demand)
			for k := range sums {
				if k == from || p.barred(g).has(k) {
					continue
				}
				was := sums[k]
				sums[k].add(&g.demand)
				if value := objective(sums); value < least*(1-1e-12) {
					best, least = k, value
				}
				sums[k] = was
			}
			if best == from {
				sums[from] = kept
			} else {
				sums[best].add(&g.demand)
				tiers[i] = uint8(best)
			}
		}
		if least >= before*(1-gain) {
			return
		}
	}
}

// plan describes an assignment on the given whole and exact counts.
func (p *problem) plan(tiers []uint8, counts, exact []float64) *Plan {
	tiers = slices.Clone(tiers)
	for i, k := range tiers {
		if counts[k] == 0 { // an empty, idle object: any tier that exists will do
			tiers[i] = uint8(slices.Index(counts, slices.Max(counts)))
		}
	}
	sums := p.sum(p.groups, tiers)
	plan := &Plan{Cost: p.price(counts), ExactCost: p.price(exact), MeanResponse: p.meanResponse(sums, counts), tierOf: tiers}
	for k, d := range sums {
		t := Tier{Count: int64(counts[k]), ExactCount: exact[k], Objects: int64(d.objects), Bytes: d.size, Rate: d.rate}
		if q := d.queue(p.devices[k].Model); d.rate > 0 {
			t.Utilization, t.MeanResponse = q.load/counts[k], q.present(counts[k])/d.rate
		}
		plan.Tiers = append(plan.Tiers, t)
	}
	for i, k := range tiers {
		if g := &p.groups[i]; (g.tooHot | g.tooBig).has(int(k)) {
			plan.Tiers[k].Oversized += int64(g.objects)
		}
	}
	return plan
}
