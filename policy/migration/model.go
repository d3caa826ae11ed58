package migration

import (
	"cmp"
	"math"
	"slices"

	"github.com/vatd-project/vatd/policy/device"
)

// bulkRequest is the request size of a move, and of a vat's other load.
const bulkRequest = 1 << 20

// A queue is the load on one device: an M/G/1 queue whose service times are
// exponential about the device model's.
type queue struct {
	busy     float64 // Σ rate × service
	residual float64 // Σ rate × service²
}

func (q queue) with(rate, service float64) queue {
	return queue{q.busy + rate*service, q.residual + rate*service*service}
}

// withBulk adds a utilisation that comes in bulk requests.
func (q queue) withBulk(utilisation float64, d device.Model) queue {
	service := d.ServiceTime(bulkRequest)
	return q.with(utilisation/service, service)
}

// wait is the mean time before service (Pollaczek–Khinchine).
func (q queue) wait() float64 {
	if q.busy >= 1 {
		return math.Inf(1)
	}
	return max(q.residual, 0) / (1 - q.busy)
}

// A unit is a cohort as a workload of its own.
type unit struct {
	Cohort
	workload, cohort int
	home             int
	targets          []int
	demand           []float64 // the whole workload's
	requestSize      float64
	priority         float64 // the whole workload's
	latency          float64
	throughput       float64
}

func (u *unit) rate(step int) float64 { return u.Share * u.demand[step] }

// utility is equation 2 while the latency is met; otherwise it is zero.
func (u *unit) utility(step int) float64 {
	return u.Share * u.priority * min(u.demand[step]/u.throughput, 1)
}

// A model is a checked State, ready for the three phases.
type model struct {
	State
	units []unit
}

func newModel(s State) (*model, error) {
	index, err := s.check()
	if err != nil {
		return nil, err
	}
	m := &model{State: s}
	for i, w := range s.Workloads {
		u := unit{workload: i, home: index[w.Vat], demand: w.Demand, requestSize: w.RequestSize, priority: w.Priority,
			latency: cmp.Or(w.Latency, 1), throughput: cmp.Or(w.Throughput, slices.Max(w.Demand), 1)}
		for _, name := range w.Targets {
			if name != w.Vat {
				u.targets = append(u.targets, index[name])
			}
		}
		var shares, bytes float64
		for _, c := range w.Cohorts {
			shares, bytes = shares+c.Share, bytes+c.Bytes
		}
		if bytes == 0 { // its load counts, though there is nothing to move
			u.Cohort = Cohort{Share: 1, Pinned: true, Lifetime: math.Inf(1)}
			m.units = append(m.units, u)
			continue
		}
		for j, c := range w.Cohorts {
			u.Cohort, u.cohort = c, j
			u.Lifetime, u.Pinned = cmp.Or(c.Lifetime, math.Inf(1)), c.Pinned || c.Bytes == 0
			if u.Share = c.Bytes / bytes; shares > 0 {
				u.Share = c.Share / shares
			}
			m.units = append(m.units, u)
		}
	}
	return m, nil
}

func (m *model) service(u *unit, vat int) float64 {
	return m.Vats[vat].Device.ServiceTime(u.requestSize)
}

// background is a vat's queue without the workloads.
func (m *model) background(vat, step int) queue {
	if v := m.Vats[vat]; v.Busy != nil {
		return queue{}.withBulk(v.Busy[step], v.Device)
	}
	return queue{}
}

// A hop moves one unit.
type hop struct{ unit, to int }

// A layout is the queues, per vat and step, with some hops made.
type layout struct {
	*model
	place  []int // per unit
	queues [][]queue
}

func (m *model) layout(hops []hop) layout {
	l := layout{m, make([]int, len(m.units)), make([][]queue, len(m.Vats))}
	for i := range m.units {
		l.place[i] = m.units[i].home
	}
	for _, h := range hops {
		l.place[h.unit] = h.to
	}
	for v := range l.queues {
		l.queues[v] = make([]queue, m.steps())
		for t := range l.queues[v] {
			l.queues[v][t] = m.background(v, t)
		}
	}
	l.stays(func(u *unit, vat, from, to int) {
		service, queues := m.service(u, vat), l.queues[vat]
		for t := from; t < to; t++ {
			queues[t] = queues[t].with(u.rate(t), service)
		}
	})
	return l
}

// stays visits where each unit's load is, by ranges of steps. Once moved data
// is deleted, its load is back with the newer data on the vat that it came from.
func (l layout) stays(visit func(u *unit, vat, from, to int)) {
	for i := range l.units {
		u, away := &l.units[i], 0
		if l.place[i] != u.home {
			away = int(min(math.Ceil(u.Lifetime/l.Step), float64(l.steps())))
			visit(u, l.place[i], 0, away)
		}
		visit(u, u.home, away, l.steps())
	}
}

// losses is equation 4 for each step.
func (l layout) losses() []float64 {
	waits := make([][]float64, len(l.queues))
	for v, queues := range l.queues {
		waits[v] = make([]float64, len(queues))
		for t, q := range queues {
			waits[v][t] = q.wait()
		}
	}
	losses := make([]float64, l.steps())
	l.stays(func(u *unit, vat, from, to int) {
		slack, waits := u.latency-l.service(u, vat), waits[vat]
		for t := from; t < to; t++ {
			if waits[t] > slack {
				losses[t] += u.utility(t)
			}
		}
	})
	return losses
}
