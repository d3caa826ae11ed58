package placement

import (
	"slices"

	"github.com/vatd-project/vatd/policy/retention"
)

// pour finds vats for bytes of a class that the optimum does not place. Its
// slices follow the class's accepted vats.
type pour struct {
	*class
	vats     []*vat
	intake   []float64 // under the plan
	loadCost []float64 // of one of these bytes, as a value
	bytes    []float64 // the result so far
	allowed  []float64 // by the bounds on shares
	writable []float64 // by those and the write limits
}

// newPour prepares to add to bytes, which will sum to total.
func (m *model) newPour(c *class, bytes []float64, total float64, outcomes []outcome) *pour {
	n := len(bytes)
	p := &pour{
		class: c, vats: make([]*vat, n), intake: make([]float64, n), loadCost: make([]float64, n),
		bytes: bytes, allowed: slices.Repeat([]float64{unbounded}, n), writable: make([]float64, n),
	}
	for k, v := range c.accepts {
		p.vats[k], p.intake[k], p.loadCost[k] = &m.vats[v], outcomes[v].intake, outcomes[v].loadPrice*c.newRate
		if c.bounds != nil {
			p.allowed[k] = c.bounds[k].most * total
		}
		p.writable[k] = min(p.allowed[k], bytes[k]+max(m.vats[v].writable()-outcomes[v].written, 0))
	}
	return p
}

// add puts amount where it displaces the least value. It keeps to the bounds on
// shares always, and to write limits while it can.
func (p *pour) add(amount float64) {
	if p.Incoming > 0 {
		// Bytes that are worth too little to stay still pay off where more valuable
		// classes fall short of their forecast and leave cheaper data in place.
		below := p.Value - 1e-6
		amount = p.raise(amount, below)
		amount = p.share(amount, p.writable, func(k int) float64 { return max(p.vats[k].upTo(below-p.loadCost[k]), 0) })
	}
	amount = p.raise(amount, retention.MaxValue+slices.Max(p.loadCost))
	amount = p.share(amount, p.writable, func(k int) float64 { return p.vats[k].usable })
	amount = p.share(amount, p.allowed, func(k int) float64 { return min(p.vats[k].usable, p.vats[k].writable()) })
	p.share(amount, p.allowed, func(int) float64 { return 1 })
}

// share adds amount in proportion to weight, up to most, and returns the rest.
func (p *pour) share(amount float64, most []float64, weight func(k int) float64) float64 {
	if amount <= 0 {
		return 0
	}
	weights := make([]float64, len(p.bytes))
	for k := range weights {
		weights[k] = weight(k)
	}
	return fill(p.bytes, weights, most, amount)
}

// raise adds amount by lifting the lowest of the planned waterlines together,
// at most to ceiling, and returns the rest.
func (p *pour) raise(amount, ceiling float64) float64 {
	space := func(k int, level float64) float64 { return max(p.vats[k].upTo(level-p.loadCost[k])-p.intake[k], 0) }
	fits := func(level float64) (sum float64) {
		for k := range p.bytes {
			sum += min(space(k, level), p.writable[k]-p.bytes[k])
		}
		return sum
	}
	if amount <= 0 || fits(ceiling) <= 1e-9*amount {
		return amount
	}
	low, high := bisect(2*roomValue, ceiling, func(level float64) bool { return fits(level) >= amount })
	tied, most := make([]float64, len(p.bytes)), make([]float64, len(p.bytes))
	for k := range p.bytes {
		below, above := space(k, low), space(k, high)
		tied[k], most[k] = above-below, min(p.bytes[k]+above, p.writable[k])
		below = min(below, p.writable[k]-p.bytes[k])
		p.bytes[k], p.intake[k], amount = p.bytes[k]+below, p.intake[k]+below, amount-below
	}
	return fill(p.bytes, tied, most, amount)
}
