package capacity

import (
	"math"

	"github.com/vatd-project/vatd/policy/device"
)

// queue is a tier seen as equal M/G/1 queues that share its demand evenly.
type queue struct {
	load    float64 // λ/μ
	waiting float64 // λ² E[S²] / 2, the numerator in equation 6
}

func (d *demand) queue(m device.Model) queue {
	perByte := 1 / m.Bandwidth
	transfer := d.bytes * perByte
	squares := m.Seek*(m.Seek*d.rate+2*transfer) + d.squares*perByte*perByte
	return queue{m.Seek*d.rate + transfer, max(d.rate*squares/2, 0)}
}

// present is the mean number of requests in a tier of count devices: one term
// of equation 6.
func (q queue) present(count float64) float64 {
	switch {
	case q.waiting == 0:
		return q.load
	case count <= q.load:
		return math.Inf(1)
	}
	return q.load + q.waiting/(count-q.load)
}

// meanResponse is equation 6.
func (p *problem) meanResponse(sums []demand, counts []float64) float64 {
	if p.total.rate == 0 {
		return 0
	}
	present := 0.0
	for k := range sums {
		present += sums[k].queue(p.devices[k].Model).present(counts[k])
	}
	return present / p.total.rate
}

// dimensioner is ExaPlan's Dimension Optimizer: it shares a budget among tiers
// whose objects are settled. Its slices are reused from call to call.
type dimensioner struct {
	*problem
	budget float64
	queues []queue
	floors []float64 // the least counts
	slopes []float64
	counts []float64 // the result
	trial  []float64
}

func (p *problem) dimensioner(budget float64) *dimensioner {
	n := len(p.devices)
	return &dimensioner{p, budget, make([]queue, n), make([]float64, n), make([]float64, n), make([]float64, n), make([]float64, n)}
}

// overBudget is far above any response time. Assignments that do not fit score
// more, by how much they miss, which leads a search back to those that do.
const overBudget = 1e30

// exact sets the best fractional counts and returns their mean response time.
func (d *dimensioner) exact(sums []demand) float64 {
	for k := range sums {
		d.queues[k], d.floors[k] = sums[k].queue(d.devices[k].Model), d.need(k, &sums[k])
	}
	if least := d.price(d.floors); !d.affords(least) {
		return overBudget * least / d.budget
	}
	d.closedForm()
	return d.response(d.counts)
}

// affords forgives the rounding error in a sum of prices like 0.1.
func (d *dimensioner) affords(cost float64) bool { return cost <= d.budget*(1+1e-14) }

func (d *dimensioner) response(counts []float64) float64 {
	present := 0.0
	for k, q := range d.queues {
		present += q.present(counts[k])
	}
	return present / d.total.rate
}

// closedForm is Proposition 2. A tier is either held at its floor (the set A),
// or has load + level × slope devices, where level is 1/√ω.
//
// The paper tries every A until one meets the KKT conditions. Holding a tier
// only lowers the level, so a held tier's multiplier stays positive (43), and it
// is enough to hold those that break their floor (40) until none does.
func (d *dimensioner) closedForm() {
	var held deviceSet
	for k, q := range d.queues {
		if d.slopes[k] = math.Sqrt(q.waiting / d.devices[k].Price); d.slopes[k] == 0 {
			held |= 1 << k
		}
	}
	for satisfied := false; !satisfied; {
		spare, spread := d.budget, 0.0
		for k, q := range d.queues {
			if price := d.devices[k].Price; held.has(k) {
				spare -= d.floors[k] * price
			} else {
				spare -= q.load * price
				spread += d.slopes[k] * price
			}
		}
		satisfied = true
		for k, q := range d.queues {
			if held.has(k) {
				d.counts[k] = d.floors[k]
			} else if d.counts[k] = q.load + spare*d.slopes[k]/spread; d.counts[k] < d.floors[k] { // equation 15
				held, satisfied = held|1<<k, false
			}
		}
	}
}

// whole is exact for whole devices. They never cost more than the budget.
func (d *dimensioner) whole(sums []demand) float64 {
	for k := range sums {
		d.queues[k], d.floors[k] = sums[k].queue(d.devices[k].Model), d.wholeNeed(k, &sums[k])
	}
	if least := d.price(d.floors); !d.affords(least) {
		// Whole counts move in steps; the exact cost gives the search a slope between them.
		return overBudget * (least + d.exactCost(sums)) / d.budget
	}
	d.closedForm()
	for k, x := range d.counts {
		d.counts[k] = math.Floor(x)
	}
	d.spend(d.counts)
	best := d.response(d.counts)
	for pass, improved := 0, true; improved && pass < 8; pass++ {
		improved = false
		for k := range d.counts {
			if d.queues[k].waiting == 0 {
				continue
			}
			copy(d.trial, d.counts)
			if d.trial[k]++; d.save(d.trial, k) {
				d.spend(d.trial)
				if response := d.response(d.trial); response < best {
					best, improved = response, true
					copy(d.counts, d.trial)
				}
			}
		}
	}
	return best
}

// spend buys the devices that help most for their price until none is affordable.
func (d *dimensioner) spend(counts []float64) {
	for {
		cost, best, most := d.price(counts), -1, 0.0
		for k, q := range d.queues {
			price := d.devices[k].Price
			if gain := (q.present(counts[k]) - q.present(counts[k]+1)) / price; gain > most && d.affords(cost+price) {
				best, most = k, gain
			}
		}
		if best < 0 {
			return
		}
		counts[best] += batch(d.budget-cost, d.devices[best].Price)
	}
}

// save gives up the devices that help least, other than type keep, until the
// rest are affordable. It reports whether the floors allow that.
func (d *dimensioner) save(counts []float64, keep int) bool {
	for cost := d.price(counts); !d.affords(cost); cost = d.price(counts) {
		best, least := -1, math.Inf(1)
		for k, q := range d.queues {
			if loss := (q.present(counts[k]-1) - q.present(counts[k])) / d.devices[k].Price; k != keep && counts[k] > d.floors[k] && loss < least {
				best, least = k, loss
			}
		}
		if best < 0 {
			return false
		}
		counts[best] = max(counts[best]-batch(cost-d.budget, d.devices[best].Price), d.floors[best])
	}
	return true
}

// batch is how many devices to trade at once: one, unless they are very cheap.
func batch(money, price float64) float64 { return max(1, math.Floor(money/price/16)) }
