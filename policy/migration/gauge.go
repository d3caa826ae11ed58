package migration

import (
	"cmp"
	"slices"
)

// A cost is what the search minimises.
type cost struct {
	loss float64 // equation 4
	// strain is the loss weighted by how much utilisation has to go before each
	// SLO is met. Equation 2 is a step, so on a vat that needs several moves the
	// first alone gains nothing; strain tells the search that it helps.
	strain float64
}

func (c cost) plus(d cost) cost  { return cost{c.loss + d.loss, c.strain + d.strain} }
func (c cost) minus(d cost) cost { return cost{c.loss - d.loss, c.strain - d.strain} }
func (c cost) total() float64    { return c.loss + c.strain }

// A tenant is a unit on one vat in one step.
type tenant struct {
	unit          int
	rate, service float64
	slack         float64 // the wait that its SLO allows
	stake
}

// A stake is what tenants stand to lose, in a form that can be summed. A
// tenant's SLO holds while busy + residual/slack ≤ 1.
type stake struct {
	utility    float64
	attainable float64 // the utility of those with any slack
	perSlack   float64 // Σ utility/slack, of the same
}

func (s stake) plus(t stake, sign float64) stake {
	return stake{s.utility + sign*t.utility, s.attainable + sign*t.attainable, s.perSlack + sign*t.perSlack}
}

// A gauge prices a change to one vat in one step, in logarithmic time.
type gauge struct {
	queue
	step    int
	tenants []tenant // by rising slack
	sums    []stake  // sums[i] is of tenants[:i]
	now     cost
}

func bySlack(t tenant, slack float64) int { return cmp.Compare(t.slack, slack) }

// price is the cost with t added (sign 1) or taken away (sign −1).
func (g *gauge) price(t tenant, sign float64) cost {
	q := g.with(sign*t.rate, t.service)
	wait := q.wait()
	broken, _ := slices.BinarySearchFunc(g.tenants, wait, bySlack)
	s := g.sums[broken]
	if t.slack < wait {
		s = s.plus(t.stake, sign)
	}
	return cost{s.utility, max((q.busy-1)*s.attainable+q.residual*s.perSlack, 0)}
}

func (g *gauge) add(t tenant) {
	at, _ := slices.BinarySearchFunc(g.tenants, t.slack, bySlack)
	g.queue, g.tenants = g.with(t.rate, t.service), slices.Insert(g.tenants, at, t)
	g.sum(at)
}

func (g *gauge) remove(t tenant) {
	at, _ := slices.BinarySearchFunc(g.tenants, t.slack, bySlack)
	for g.tenants[at].unit != t.unit {
		at++
	}
	g.queue, g.tenants = g.with(-t.rate, t.service), slices.Delete(g.tenants, at, at+1)
	g.sum(at)
}

// sum brings sums and now up to date from the given tenant on.
func (g *gauge) sum(from int) {
	g.sums = g.sums[:from+1]
	for i := from; i < len(g.tenants); i++ {
		g.sums = append(g.sums, g.sums[i].plus(g.tenants[i].stake, 1))
	}
	g.now = g.price(tenant{}, 0)
}
