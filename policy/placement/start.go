package placement

import (
	"cmp"
	"slices"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
	"github.com/vatd-project/vatd/policy/retention"
)

// start returns a feasible point near the optimum: it aims at the waterline of
// one pooled vat, and lets the classes with the fewest vats choose first.
func (m *model) start() []float64 {
	x := make([]float64, len(m.flows))
	wanted, level := m.pooledIntake()
	taken := make([]float64, len(m.vats))
	order := make([]*class, len(m.classes))
	for i := range order {
		order[i] = &m.classes[i]
	}
	slices.SortStableFunc(order, func(a, b *class) int { return cmp.Compare(len(a.accepts), len(b.accepts)) })
	for _, c := range order {
		first := c.first
		for last := first; last < c.end; last++ {
			if m.flows[last].kind != unplaced {
				continue
			}
			x[last] = m.lp.Supplies[m.lp.Columns[last].Supply]
			for c.Value >= level && x[last] > 0 {
				best, space := int32(lp.None), 0.0
				for j := first; j < last; j++ {
					to := m.flows[j].to
					free := min(min(m.vats[to].usable, m.vats[to].writable())-taken[to], m.lp.Columns[j].Upper)
					if x[j] == 0 && free > 0 && (best == lp.None || wanted[to]-taken[to] > wanted[m.flows[best].to]-taken[m.flows[best].to]) {
						best, space = j, free
					}
				}
				if best == lp.None {
					break
				}
				x[best] = min(x[last], space)
				x[last] -= x[best]
				taken[m.flows[best].to] += x[best]
			}
			first = last + 1
		}
	}
	m.makeRoom(x, taken)
	return x
}

// pooledIntake returns the waterline that one pooled vat would reach, and what
// each vat takes in at that level.
func (m *model) pooledIntake() (intake []float64, level float64) {
	intake = make([]float64, len(m.vats))
	demand := func(level float64) (bytes float64) {
		for i := range m.classes {
			if c := &m.classes[i]; c.Value > level {
				bytes += c.Incoming
			}
		}
		return bytes
	}
	low, high := bisect(2*roomValue, retention.MaxValue, func(level float64) bool {
		supply := 0.0
		for i := range m.vats {
			supply += max(m.vats[i].upTo(level), 0)
		}
		return supply >= demand(level)
	})
	rest, tied, most := demand(low), make([]float64, len(m.vats)), make([]float64, len(m.vats))
	for i := range m.vats {
		intake[i], most[i] = max(m.vats[i].upTo(low), 0), max(m.vats[i].upTo(high), 0)
		tied[i] = most[i] - intake[i]
		rest -= intake[i]
	}
	fill(intake, tied, most, rest)
	return intake, low
}

// makeRoom completes a placement: each vat deletes its lowest values for what
// it has taken, nothing moves, and γ is the highest load.
func (m *model) makeRoom(x, taken []float64) {
	for i, v := range m.vats {
		// Counting from the top keeps a small vat's digits when it is far over-full.
		keep := v.usable - taken[i]
		for k := len(v.pieces) - 1; k >= 0; k-- {
			stays := max(min(v.pieces[k].bytes, keep), 0)
			x[v.first+int32(k)] = v.pieces[k].bytes - stays
			keep -= stays
		}
	}
	if m.movement != nil {
		left := slices.Clone(m.lp.Supplies)
		for j, f := range m.flows {
			switch supply := m.lp.Columns[j].Supply; f.kind {
			case deleted:
				left[supply] -= x[j]
			case kept:
				if left[supply] > 1e-14*m.lp.Supplies[supply] {
					x[j] = left[supply]
				}
			}
		}
	}
	if m.gamma != lp.None {
		slack, _ := m.lp.Slack(x)
		for _, t := range m.lp.Terms(m.gamma) {
			x[m.gamma] = max(x[m.gamma], slack[t.Row]/t.Value)
		}
	}
}
