package placement

import (
	"context"
	"slices"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
	"github.com/vatd-project/vatd/policy/retention"
)

// What a byte costs when choosing among equally good plans. A placed byte
// within its vat's fair amount costs nothing.
const (
	tieDeleted  = 0.25
	tieUneven   = 1
	tieUnplaced = 2
	tieMoved    = 100
)

// tieGap is how much further from the optimum rounding may take a plan while ties are broken.
const tieGap = 1e-8

// breakTies returns, of the points as good as the optimum best, one that moves
// little, fills vats in proportion and spreads each class. A simplex method on
// its own would put each class on one vat, and a burst with it.
func (m *model) breakTies(ctx context.Context, best lp.Solution) (lp.Solution, error) {
	face, columns := m.lp.Face(best)
	x := make([]float64, len(columns), 2*len(columns))
	for k, j := range columns {
		x[k] = best.X[j]
	}
	fair := m.fairAmounts(face, columns, x, m.outcomes(best))
	even := slices.Clone(x)
	for k, j := range columns {
		switch c := &face.Columns[k]; m.flows[j].kind {
		case deleted:
			c.Cost = tieDeleted
		case unplaced:
			c.Cost, even[k] = tieUnplaced, 0
		case moved: // what is worth most stays longest, so moving it pays longest
			c.Cost = tieMoved + 1 - m.classes[m.flows[j].class].Value/retention.MaxValue
		case placed:
			c.Cost, even[k] = tieUneven, fair[k]
		}
	}
	if face.Check(even) == nil {
		copy(x, even)
	}
	// A free twin of each placing column takes bytes up to the fair amount.
	for k, j := range columns {
		if fair[k] == 0 {
			continue
		}
		c := &face.Columns[k]
		c.Upper -= fair[k]
		within := min(x[k], fair[k])
		x[k] = min(x[k]-within, c.Upper)
		face.AddColumn(0, fair[k], c.Supply, m.lp.Terms(j)...)
		x, columns = append(x, within), append(columns, j)
	}
	// Every point of the face is optimal, so stopping early only spreads less.
	spread, err := face.Solve(ctx, x, 20_000+10*len(face.Rows))
	if err != nil {
		return best, err
	}
	result := slices.Clone(best.X)
	for _, j := range columns {
		result[j] = 0
	}
	for k, j := range columns {
		result[j] = min(result[j]+spread.X[k], m.lp.Columns[j].Upper)
	}
	if m.lp.Check(result) != nil {
		m.complete(result)
	}
	spread = best
	spread.X = result
	if gap := m.lp.Gap(spread); m.lp.Check(result) == nil && (gap <= tieGap || gap <= tieGap+m.lp.Gap(best)) {
		return spread, nil
	}
	return best, nil // rounding spoilt it
}

// tie is a supply of new bytes that has a choice of equally good vats: the
// face's columns from first up to end.
type tie struct {
	first, end int
	amount     float64
}

// fairAmounts returns, for each placing column of the face, the bytes that it
// would carry if every class were spread so that each vat got its fair intake.
// It scales classes and vats in turn (iterative proportional fitting).
func (m *model) fairAmounts(face *lp.Problem, columns []int32, x []float64, planned []outcome) []float64 {
	var ties []tie
	to := make([]int16, len(columns))
	for k, j := range columns {
		if m.flows[j].kind != placed {
			continue
		}
		to[k] = m.flows[j].to
		if supply := face.Columns[k].Supply; len(ties) == 0 || supply != face.Columns[ties[len(ties)-1].first].Supply {
			ties = append(ties, tie{first: k, amount: face.Supplies[supply]})
		}
		ties[len(ties)-1].end = k + 1
	}
	goal := m.fairIntake(face, columns, x, planned, ties)
	weight, intake := slices.Clone(goal), make([]float64, len(m.vats))
	fair := make([]float64, len(columns))
	for range 30 {
		clear(intake)
		for _, t := range ties {
			total := 0.0
			for _, v := range to[t.first:t.end] {
				total += weight[v]
			}
			for _, v := range to[t.first:t.end] {
				intake[v] += weight[v] * (t.amount / total)
			}
		}
		for v, bytes := range intake {
			if bytes > 0 {
				weight[v] = min(max(weight[v]*(goal[v]/bytes), 1e-100), 1e100)
			}
		}
	}
	var weights, most []float64
	for _, t := range ties {
		weights, most = weights[:0], most[:0]
		for k := t.first; k < t.end; k++ {
			weights, most = append(weights, weight[to[k]]), append(most, face.Columns[k].Upper)
		}
		heaviest := slices.Max(weights)
		for i, w := range weights {
			if w < 1e-6*heaviest { // not worth a line of the plan
				weights[i] = 0
			}
		}
		fill(fair[t.first:t.end], weights, most, t.amount)
	}
	return fair
}

// fairIntake returns how many of the tied bytes each vat should take. Vats
// that share classes use up the same part of their room, and then the same
// part of the data that lies exactly at the waterline.
func (m *model) fairIntake(face *lp.Problem, columns []int32, x []float64, planned []outcome, ties []tie) []float64 {
	n := len(m.vats)
	intake, free, atWaterline := make([]float64, n), make([]float64, n), make([]float64, n)
	for k, j := range columns {
		switch f := m.flows[j]; f.kind {
		case placed:
			intake[f.to] += x[k]
			free[f.to] += x[k]
		case deleted:
			free[f.from] -= x[k]
			atWaterline[f.from] += face.Columns[k].Upper
		}
	}
	slack, _ := face.Slack(x)
	goal := make([]float64, n)
	for _, pool := range m.pools(columns, ties) {
		size := len(pool.vats)
		taken, room, data := make([]float64, size), make([]float64, size), make([]float64, size)
		roomEnd, dataEnd := make([]float64, size), make([]float64, size)
		settled := make([]float64, size) // bytes that the vat takes whatever becomes of the ties
		for i, index := range pool.vats {
			v := &m.vats[index]
			writable, space := unbounded, free[index]+slack[v.spaceRow]
			if v.writeRow != lp.None {
				writable = intake[index] + slack[v.writeRow]
			}
			room[i], settled[i] = max(space, 0), max(planned[index].written-intake[index], 0)
			data[i] = max(space+atWaterline[index], 0) - room[i]
			roomEnd[i], dataEnd[i] = min(room[i], writable), min(room[i]+data[i], writable)
			if face.Rows[v.spaceRow].Exact { // a vat whose space has a price must end full
				taken[i] = roomEnd[i]
			}
			if v.writeRow != lp.None && face.Rows[v.writeRow].Exact {
				taken[i] = writable
			}
			pool.amount -= taken[i]
		}
		more := func(i int, part float64) float64 {
			return max(min(part*(room[i]+settled[i])-settled[i], roomEnd[i])-taken[i], 0)
		}
		part, _ := bisect(0, 1, func(part float64) bool {
			sum := 0.0
			for i := range taken {
				sum += more(i, part)
			}
			return sum >= pool.amount
		})
		for i := range taken {
			bytes := more(i, part)
			taken[i], pool.amount = taken[i]+bytes, pool.amount-bytes
		}
		fill(taken, data, dataEnd, fill(taken, room, roomEnd, pool.amount))
		for i, index := range pool.vats {
			goal[index] = max(taken[i], 1e-9*intake[index], 1e-30)
		}
	}
	return goal
}

// pool is vats that ties connect, and the bytes of those ties.
type pool struct {
	vats   []int16
	amount float64
}

func (m *model) pools(columns []int32, ties []tie) []pool {
	parent := make([]int16, len(m.vats))
	for v := range parent {
		parent[v] = int16(v)
	}
	root := func(v int16) int16 {
		for parent[v] != v {
			parent[v] = parent[parent[v]]
			v = parent[v]
		}
		return v
	}
	for _, t := range ties {
		first := root(m.flows[columns[t.first]].to)
		for _, j := range columns[t.first:t.end] {
			parent[root(m.flows[j].to)] = first
		}
	}
	pools := make([]pool, len(m.vats))
	for _, t := range ties {
		pools[root(m.flows[columns[t.first]].to)].amount += t.amount
	}
	for v := range parent {
		p := &pools[root(int16(v))]
		p.vats = append(p.vats, int16(v))
	}
	return slices.DeleteFunc(pools, func(p pool) bool { return p.amount == 0 })
}
