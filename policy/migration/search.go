package migration

import (
	"cmp"
	"container/heap"
	"slices"
)

const (
	// safety inflates the demand during the search, so that a plan does not end at the edge of an SLO.
	safety = 1.1
	// A move whose gain is this close to the best on record is taken without asking the others again.
	nearlyBest = 0.9
	maxScans   = 8
	epsilon    = 1e-9
)

// A strategy is one run of the optimisation phase.
type strategy struct {
	inflate float64
	perByte bool // rank by gain per byte, not by gain
}

// A search is the greedy procedure of §4.2.
type search struct {
	*model
	strategy
	gauges [][]gauge // per vat
	rooms  []room
	noise  float64 // a gain below this is rounding
}

// A pick is a hop, and what it was found to gain.
type pick struct {
	hop
	gain, rank float64
}

// probes gives, per vat, the steps at which the search judges it. The paper
// looks only at the step of the greatest loss. That would move a day load
// next to a night load's peak, so each vat's own busiest step in each third of
// the window joins it.
func (l layout) probes(losses []float64) [][]int {
	worst, busiest := 0, 0.0
	for t, loss := range losses {
		busy := 0.0
		for _, queues := range l.queues {
			busy += queues[t].busy
		}
		if cmp.Or(cmp.Compare(loss, losses[worst]), cmp.Compare(busy, busiest)) > 0 {
			worst, busiest = t, busy
		}
	}
	probes := make([][]int, len(l.Vats))
	for v, queues := range l.queues {
		probes[v] = []int{worst}
		for third := range 3 {
			peak := third * len(queues) / 3
			for t := peak; t < (third+1)*len(queues)/3; t++ {
				if queues[t].busy > queues[peak].busy {
					peak = t
				}
			}
			probes[v] = append(probes[v], peak)
		}
	}
	return probes
}

func (m *model) newSearch(how strategy, probes [][]int) *search {
	s := &search{model: m, strategy: how, gauges: make([][]gauge, len(m.Vats))}
	for v, steps := range probes {
		s.rooms = append(s.rooms, newRoom(m.Vats[v]))
		for _, t := range steps {
			s.gauges[v] = append(s.gauges[v], gauge{queue: m.background(v, t), step: t, sums: []stake{{}}})
		}
	}
	for i, u := range m.units {
		s.noise += epsilon * u.priority * u.Share
		for k := range s.gauges[u.home] {
			g := &s.gauges[u.home][k]
			t := s.tenant(i, u.home, g.step)
			g.queue, g.tenants = g.with(t.rate, t.service), append(g.tenants, t)
		}
	}
	for _, gauges := range s.gauges {
		for k := range gauges {
			slices.SortFunc(gauges[k].tenants, func(a, b tenant) int { return bySlack(a, b.slack) })
			gauges[k].sum(0)
		}
	}
	return s
}

func (s *search) tenant(i, vat, step int) tenant {
	u := &s.units[i]
	t := tenant{unit: i, rate: s.inflate * u.rate(step), service: s.service(u, vat), stake: stake{utility: u.utility(step)}}
	if t.slack = u.latency - t.service; t.slack > u.latency/100 {
		t.attainable, t.perSlack = t.utility, t.utility/t.slack
	}
	return t
}

// change is how the cost of a vat rises if the unit comes (sign 1) or goes (sign −1).
func (s *search) change(i, vat int, sign float64) (c cost) {
	for k := range s.gauges[vat] {
		g := &s.gauges[vat][k]
		c = c.plus(g.price(s.tenant(i, vat, g.step), sign).minus(g.now))
	}
	return c
}

func (s *search) shift(i, from, to int) {
	for k := range s.gauges[from] {
		s.gauges[from][k].remove(s.tenant(i, from, s.gauges[from][k].step))
		s.gauges[to][k].add(s.tenant(i, to, s.gauges[to][k].step))
	}
}

// busy is a vat's highest utilisation at its probes.
func (s *search) busy(vat int) (busy float64) {
	for k := range s.gauges[vat] {
		busy = max(busy, s.gauges[vat][k].busy)
	}
	return busy
}

// saturates guards a vat's writes and streams, which have no utility to speak for them.
func (s *search) saturates(i, vat int) bool {
	u := &s.units[i]
	service := s.service(u, vat)
	for k := range s.gauges[vat] {
		if g := &s.gauges[vat][k]; g.busy+s.inflate*u.rate(g.step)*service >= 1 {
			return true
		}
	}
	return false
}

// best finds the unit's best target: of those that gain the same, the least busy.
func (s *search) best(i int) (p pick, found bool) {
	u := &s.units[i]
	leave := s.change(i, u.home, -1)
	if leave.total() > -s.noise {
		return p, false
	}
	free := false // whether p costs its target nothing, so that only a less busy one can be better
	for _, to := range u.targets {
		if free && s.busy(to) >= s.busy(p.to) || !s.rooms[to].fits(u.Cohort) || s.saturates(i, to) {
			continue
		}
		arrive := s.change(i, to, 1)
		c := leave.plus(arrive)
		gain := -c.total()
		if gain <= s.noise || c.loss > s.noise {
			continue
		}
		if !found || gain > p.gain+s.noise || gain > p.gain-s.noise && s.busy(to) < s.busy(p.to) {
			p, found, free = pick{hop{i, to}, gain, gain}, true, arrive.total() <= s.noise
		}
	}
	if s.perByte {
		p.rank /= u.Bytes
	}
	return p, found
}

// run moves units, the best first, until none gains. Gains are worked out
// again only for the unit on top of a heap, which keeps the cost near linear.
func (s *search) run(blocked []bool) (picks []pick) {
	taken := slices.Clone(blocked)
	for range maxScans {
		var waiting pickHeap
		for i := range s.units {
			if taken[i] || s.units[i].Pinned {
				continue
			}
			if p, ok := s.best(i); ok {
				waiting = append(waiting, p)
			}
		}
		if len(waiting) == 0 {
			break
		}
		heap.Init(&waiting)
		for len(waiting) > 0 {
			p, ok := s.best(waiting[0].unit)
			if ok && p.rank < nearlyBest*waiting[0].rank {
				waiting[0] = p
				heap.Fix(&waiting, 0)
				continue
			}
			heap.Pop(&waiting)
			if ok {
				s.shift(p.unit, s.units[p.unit].home, p.to)
				s.rooms[p.to].take(s.units[p.unit].Cohort)
				picks, taken[p.unit] = append(picks, p), true
			}
		}
	}
	return s.prune(picks)
}

// meetsEverySLO reports whether no loss is left at any probe.
func (s *search) meetsEverySLO() bool {
	return !slices.ContainsFunc(slices.Concat(s.gauges...), func(g gauge) bool { return g.now.loss > s.noise })
}

// prune takes back, largest first, the moves that in the end save no utility.
func (s *search) prune(picks []pick) []pick {
	bySize := slices.Clone(picks)
	slices.SortStableFunc(bySize, func(a, b pick) int { return cmp.Compare(s.units[b.unit].Bytes, s.units[a.unit].Bytes) })
	undone := map[int]bool{}
	for _, p := range bySize {
		if home := s.units[p.unit].home; s.change(p.unit, p.to, -1).plus(s.change(p.unit, home, 1)).loss <= s.noise {
			s.shift(p.unit, p.to, home)
			undone[p.unit] = true
		}
	}
	return slices.DeleteFunc(picks, func(p pick) bool { return undone[p.unit] })
}

type pickHeap []pick

func (h pickHeap) Len() int           { return len(h) }
func (h pickHeap) Less(i, j int) bool { return h[i].rank > h[j].rank }
func (h pickHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *pickHeap) Push(p any)        { *h = append(*h, p.(pick)) }

// Pop only shortens the heap: callers read the top first.
func (h *pickHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
