package placement

import (
	"cmp"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
)

// burst is the part of its vats' capacity that a class with no forecast is
// planned for, so that its shares stay sensible if it does start writing.
const burst = 0.02

// outcome is what a solution does to one vat.
type outcome struct {
	intake    float64 // bytes placed and moved in, less those moved out
	written   float64 // bytes placed and moved in
	load      float64
	loadPrice float64 // in value per byte, for each unit of read rate
}

// plan reads a solution out.
func (m *model) plan(s lp.Solution, hedge float64) Plan {
	p := Plan{
		Objective: m.lp.Objective(s.X) / m.capacity, Gap: m.lp.Gap(s),
		Shares: make(map[string]map[string]float64, len(m.classes)), Moves: m.moves(s.X),
	}
	outcomes := m.outcomes(s)
	if m.gamma != lp.None {
		p.Gamma = s.X[m.gamma] * m.gammaUnit
	} else {
		for i, v := range m.vats {
			if v.ReadLimit > 0 {
				p.Gamma = max(p.Gamma, outcomes[i].load/v.ReadLimit)
			}
		}
	}
	routes, losses := make([][]float64, len(m.classes)), make([]float64, len(m.classes))
	for i := range m.classes {
		routes[i], losses[i] = m.route(&m.classes[i], s.X, outcomes)
	}
	if hedge > 0 && m.gamma != lp.None { // without a price on load, the optimum is already spread
		m.hedge(routes, losses, outcomes, p.Gamma*(1+hedge))
	}
	for i := range m.classes {
		c, bytes, lost := &m.classes[i], routes[i], losses[i]
		shares, total := map[string]float64{}, floats.Sum(bytes)
		for k, amount := range bytes {
			if amount > 0 {
				shares[m.vats[c.accepts[k]].Name] = amount / total
			}
		}
		p.Shares[c.Name] = shares
		if lost > 0 {
			if p.Unplaced == nil {
				p.Unplaced = map[string]float64{}
			}
			p.Unplaced[c.Name] = lost
		}
	}
	return p
}

func (m *model) outcomes(s lp.Solution) []outcome {
	outcomes := make([]outcome, len(m.vats))
	for i, v := range m.vats {
		outcomes[i].load = v.load
		if v.loadRow != lp.None {
			outcomes[i].loadPrice = s.Prices[v.loadRow] / m.rateUnit / max(m.alpha, 1e-6)
		}
	}
	for j, bytes := range s.X {
		f := m.flows[j]
		if bytes == 0 || f.kind == peak || f.kind == kept || f.kind == unplaced {
			continue
		}
		load := bytes * m.readRate(f)
		if f.kind == deleted || f.kind == moved {
			outcomes[f.from].load -= load
		}
		if f.kind == moved {
			outcomes[f.from].intake -= bytes
		}
		if to := &outcomes[f.to]; f.kind != deleted {
			to.intake, to.written, to.load = to.intake+bytes, to.written+bytes, to.load+load
		}
	}
	return outcomes
}

// route returns the bytes that a class sends to each vat that it accepts, and
// the bytes that the optimum leaves unplaced. Writers write those all the same,
// and may write when nothing was forecast, so they are given vats too.
func (m *model) route(c *class, x []float64, outcomes []outcome) (bytes []float64, lost float64) {
	bytes = make([]float64, len(c.accepts))
	for j := c.first; j < c.end; j++ {
		if f := m.flows[j]; f.kind == unplaced {
			lost += x[j]
		} else if f.kind == placed && x[j] > 0 {
			k, _ := slices.BinarySearch(c.accepts, int32(f.to))
			bytes[k] = x[j]
		}
	}
	total := c.Incoming
	if total == 0 {
		for _, v := range c.accepts {
			total += burst * m.vats[v].usable
		}
		total = max(total, 1)
	}
	for k, b := range c.bounds {
		bytes[k] += b.least * total
	}
	if rest := total - floats.Sum(bytes); rest > 1e-10*total && len(bytes) > 0 {
		before := slices.Clone(bytes)
		m.newPour(c, bytes, total, outcomes).add(rest)
		if c.Incoming > 0 {
			for k, v := range c.accepts {
				outcomes[v].written += bytes[k] - before[k]
			}
		}
	}
	return bytes, lost
}

// moves lists the moves of a solution. The LP only says how much of a class
// leaves a vat; the bytes named are its most valuable, which the LP does not
// delete and which will stay longest where they go.
func (m *model) moves(x []float64) []Move {
	var moves []Move
	gone := map[int32]float64{} // by supply
	for j, f := range m.flows {
		if f.kind != moved || x[j] < 1 {
			continue
		}
		from, supply := &m.vats[f.from], m.lp.Columns[j].Supply
		move := Move{Class: m.classes[f.class].Name, From: from.Name, To: m.vats[f.to].Name, Bytes: x[j]}
		skip, want := gone[supply], x[j]*(1-1e-12)
		gone[supply] += x[j]
		for _, p := range slices.Backward(from.pieces) {
			if p.class != f.class {
				continue
			}
			if skip -= p.bytes; skip >= 0 {
				continue
			}
			move.MinValue, move.MaxValue = p.value, max(move.MaxValue, p.value)
			if -skip >= want {
				break
			}
		}
		moves = append(moves, move)
	}
	slices.SortStableFunc(moves, func(a, b Move) int { return cmp.Compare(b.MaxValue, a.MaxValue) })
	return moves
}
