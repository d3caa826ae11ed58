package lp

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
)

// priceTolerance is the share of its parts below which a reduced cost is zero.
const priceTolerance = 1e-10

// simplex is the primal simplex method on a basis.
type simplex struct {
	*basis
	pricer
	direction []float64 // by row
	keyRate   []float64 // by supply
	changes   []change
	stalled   int // steps in a row that went nowhere
	random    *rand.Rand
}

// change is how fast a basic column follows the entering one.
type change struct {
	column, row int32
	rate        float64
}

// Solve improves the feasible point start until it is optimal, or for at most
// maxSteps steps. Every point on the way is feasible; Gap tells how good the
// last one is. The same arguments always give the same solution.
func (p *Problem) Solve(ctx context.Context, start []float64, maxSteps int) (Solution, error) {
	if p.Objective(start) == 0 { // nothing costs less
		return Solution{X: start, Prices: make([]float64, len(p.Rows)), SupplyPrices: make([]float64, len(p.Supplies))}, ctx.Err()
	}
	s := &simplex{
		basis: newBasis(p, start), direction: make([]float64, len(p.Rows)), keyRate: make([]float64, len(p.Supplies)),
		random: rand.New(rand.NewPCG(1, 1)),
		pricer: pricer{used: make([]bool, len(p.Columns)+len(p.Rows)), rejected: map[int32]bool{}},
	}
	for steps := range maxSteps {
		if steps%64 == 0 && ctx.Err() != nil {
			return Solution{}, ctx.Err()
		}
		entering, sign := s.chooseEntering()
		if entering != None {
			s.step(entering, sign)
		} else if s.age > 0 { // only fresh factors may declare the optimum
			s.refactor()
		} else {
			break
		}
	}
	rough := slices.Clone(s.x)
	s.polish()
	if p.Check(s.x[:s.slacks]) != nil {
		s.x = rough
	}
	return s.solution(), nil
}

// cycling reports whether so many steps went nowhere that the choices of column
// should be random. A random walk leaves any vertex that is not optimal.
func (s *simplex) cycling() bool { return s.stalled > 100+2*len(s.Rows) }

// follow works out how the basic columns change as entering moves by sign.
func (s *simplex) follow(entering int32, sign float64) {
	for _, t := range s.column(entering) {
		s.direction[t.Row] = -sign * t.Value
	}
	s.factors.solveLower(s.direction)
	s.factors.solveUpper(s.direction)
	s.changes = append(s.changes[:0], change{entering, None, sign})
	for i, rate := range s.direction {
		if rate != 0 {
			s.changes = append(s.changes, change{s.head[i], int32(i), rate})
			s.direction[i] = 0
		}
	}
	others := s.changes
	for _, c := range others {
		if g := s.Columns[c.column].Supply; g != None {
			s.keyRate[g] = minus(s.keyRate[g], c.rate)
		}
	}
	for _, c := range others {
		if g := s.Columns[c.column].Supply; g != None && s.keyRate[g] != 0 {
			s.changes = append(s.changes, change{s.key[g], None, s.keyRate[g]})
			s.keyRate[g] = 0
		}
	}
}

// room is how far a changing column is from the bound that it is heading for.
func (s *simplex) room(c change) float64 {
	if c.rate < 0 {
		return s.x[c.column]
	}
	return s.Columns[c.column].Upper - s.x[c.column]
}

// chooseLeaving is Harris's ratio test: of the columns that reach a bound first,
// give or take noise, it picks the fastest, which makes the soundest pivot.
func (s *simplex) chooseLeaving() (leaving change, length float64) {
	reach := math.Inf(1)
	for _, c := range s.changes {
		if room, speed := s.room(c), math.Abs(c.rate); room < reach*speed {
			reach = min(reach, (room+s.noise(c.column))/speed)
		}
	}
	best, cycling := 0.0, s.cycling()
	for _, c := range s.changes {
		room, speed := s.room(c), math.Abs(c.rate)
		if room > reach*speed*(1+1e-15) {
			continue
		}
		merit := speed
		if cycling {
			merit *= math.Exp(-10 * s.random.Float64())
		}
		if merit > best {
			leaving, length, best = c, room/speed, merit
		}
	}
	return leaving, length
}

// step moves a column up or down until it, or a basic column, reaches a bound.
func (s *simplex) step(entering int32, sign float64) {
	s.follow(entering, sign)
	slope, magnitude := 0.0, 0.0
	for _, c := range s.changes {
		part := c.rate * s.Columns[c.column].Cost
		slope += part
		magnitude += math.Abs(part)
	}
	if slope >= -1e-13*magnitude { // the prices promised a gain that is only their rounding
		s.rejected[entering] = true
		return
	}
	leaving, length := s.chooseLeaving()
	if s.stalled++; length > s.noise(entering) {
		s.stalled = 0
		clear(s.rejected)
	}
	if length > 0 {
		for _, c := range s.changes {
			s.move(c.column, c.rate*length)
		}
	}
	if s.x[leaving.column] = 0; leaving.rate > 0 {
		s.x[leaving.column] = s.Columns[leaving.column].Upper
	}
	s.used[entering], s.used[leaving.column] = true, true
	if leaving.column != entering {
		s.exchange(entering, leaving.column, leaving.row)
	}
}
