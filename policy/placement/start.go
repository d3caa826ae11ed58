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
	if m.alpha == 0 { // value counts for nothing, so holding nothing is optimal
		for j, f := range m.flows {
			if f.kind == deleted {
				x[j] = m.lp.Columns[j].Upper
			}
		}
		m.complete(x)
		return x
	}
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
	m.complete(x)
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

// complete makes x feasible with little change: it trims what is written to
// every limit, deletes the lowest values where room is still missing, and sets
// γ to the highest load.
func (m *model) complete(x []float64) {
	m.trimWrites(x)
	left := slices.Clone(m.lp.Supplies)
	for j, f := range m.flows {
		if supply := m.lp.Columns[j].Supply; f.kind == unplaced || f.kind == kept {
			x[j] = 0
		} else if supply != lp.None {
			left[supply] -= x[j]
		}
	}
	slack, magnitude := m.lp.Slack(x)
	for _, v := range m.vats {
		missing := -slack[v.spaceRow]
		for k := 0; k < len(v.pieces) && missing > rounding*magnitude[v.spaceRow]; k++ {
			j := v.first + int32(k)
			more := min(missing, v.pieces[k].bytes-x[j])
			if supply := m.lp.Columns[j].Supply; supply != lp.None {
				more = max(min(more, left[supply]), 0)
				left[supply] -= more
			}
			x[j], missing = min(x[j]+more, v.pieces[k].bytes), missing-more
		}
	}
	for j, f := range m.flows {
		if supply := m.lp.Columns[j].Supply; (f.kind == unplaced || f.kind == kept) && left[supply] > rounding*m.lp.Supplies[supply] {
			x[j] = left[supply]
		}
	}
	if m.gamma != lp.None {
		x[m.gamma] = 0
		slack, magnitude := m.lp.Slack(x)
		for _, t := range m.lp.Terms(m.gamma) {
			if -slack[t.Row] > 100*rounding*magnitude[t.Row] {
				x[m.gamma] = max(x[m.gamma], slack[t.Row]/t.Value)
			}
		}
	}
}

// dropRoundingErrors puts columns that are all but empty or full on their bound. A crumb
// of hot data on a small vat can otherwise be all that is left of the objective.
func (m *model) dropRoundingErrors(x []float64) {
	const negligible = 1e-10
	for j, f := range m.flows {
		switch c := m.lp.Columns[j]; f.kind {
		case deleted:
			if x[j] > (1-negligible)*c.Upper {
				x[j] = c.Upper
			} else if x[j] < negligible*c.Upper {
				x[j] = 0
			}
		case placed, pinned, moved:
			if x[j] < negligible*m.lp.Supplies[c.Supply] {
				x[j] = 0
			}
		}
	}
}

// trimWrites scales down the placements and moves that exceed a limit, or a
// vat's whole capacity.
func (m *model) trimWrites(x []float64) {
	limits, written := make([]float64, len(m.lp.Rows)), make([]float64, len(m.lp.Rows))
	for i, r := range m.lp.Rows {
		limits[i] = r.Limit
	}
	for _, v := range m.vats {
		if limits[v.spaceRow] = v.usable; v.loadRow != lp.None {
			limits[v.loadRow] = unbounded
		}
	}
	for j, bytes := range x {
		if bytes == 0 {
			continue
		}
		for _, t := range m.lp.Terms(int32(j)) {
			written[t.Row] += max(t.Value, 0) * bytes
		}
	}
	for j, bytes := range x {
		if bytes == 0 {
			continue
		}
		for _, t := range m.lp.Terms(int32(j)) {
			if t.Value > 0 && written[t.Row] > limits[t.Row] {
				x[j] = min(x[j], bytes*(limits[t.Row]/written[t.Row]))
			}
		}
	}
}
