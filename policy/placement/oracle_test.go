package placement

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

// oracle is the paper's LP written a second time, densely and in terms of the
// bytes that end up on each vat. It shares no code with the model.
type oracle struct {
	costs []float64
	rows  []map[int]float64 // all of them "at most"
	limit []float64
}

func (o *oracle) variable(cost float64) int {
	o.costs = append(o.costs, cost)
	return len(o.costs) - 1
}

func (o *oracle) atMost(limit float64) map[int]float64 {
	o.rows, o.limit = append(o.rows, map[int]float64{}), append(o.limit, limit)
	return o.rows[len(o.rows)-1]
}

func (o *oracle) solve() (float64, error) {
	m, n := len(o.rows), len(o.costs)
	a, basis := mat.NewDense(m, n+m, nil), make([]int, m)
	for i, row := range o.rows {
		for j, v := range row {
			a.Set(i, j, v)
		}
		a.Set(i, n+i, 1)
		basis[i] = n + i
		o.limit[i] += 1e-11 * float64(i+1) // gonum's simplex cycles on degenerate vertices
	}
	optimum, _, err := lp.Simplex(append(o.costs, make([]float64, m)...), a, o.limit, 1e-10, basis)
	return optimum, err
}

// oracleObjective is the least objective of s or, given a plan, the least that
// can be had by following its shares and moves.
func oracleObjective(s State, plan *Plan) (float64, error) {
	var o oracle
	total := 0.0
	for _, v := range s.Vats {
		total += v.Capacity
	}
	type rows struct{ space, load, write map[int]float64 }
	vats, classes := map[string]rows{}, map[string]Class{}
	// gamma counts from the least that the fixed loads allow, so that keeping nothing is feasible.
	gamma, least, readLimits := o.variable(2*(1-s.Alpha)), 0.0, map[string]float64{}
	for _, v := range s.Vats {
		readLimits[v.Name] = cmp.Or(v.ReadLimit, math.Inf(1))
		least = max(least, v.FixedLoad/readLimits[v.Name])
	}
	for _, v := range s.Vats {
		r := rows{o.atMost(max(v.Capacity-v.Undeletable, 0) / total), map[int]float64{}, map[int]float64{}}
		if v.ReadLimit > 0 {
			r.load = o.atMost(1e4 * max(least*v.ReadLimit-v.FixedLoad, 0) / total)
			r.load[gamma] = -1e4 * v.ReadLimit / total
		}
		if v.WriteLimit > 0 {
			r.write = o.atMost(v.WriteLimit / total)
		}
		vats[v.Name] = r
	}
	everything := 2 * (1 - s.Alpha) * least // the loss if nothing is kept
	keep := func(c Class, vat string, worth float64) int {
		j := o.variable(-s.Alpha * worth)
		vats[vat].space[j], vats[vat].load[j] = 1, 1e4*c.ReadRate
		return j
	}
	for _, c := range s.Classes {
		classes[c.Name] = c
		amount, previous := c.Incoming/total, 0.0
		everything += s.Alpha * c.Value * amount
		readLimit, charge := 0.0, 0.0 // for the reads of a new byte that is lost
		for _, vat := range c.Vats {
			previous, readLimit = previous+s.Previous[c.Name][vat], readLimit+readLimits[vat]
		}
		if c.NewReadRate != nil && readLimit > 0 {
			c.ReadRate = *c.NewReadRate
			charge = 2 * (1 - s.Alpha) * c.ReadRate * total / readLimit
		}
		everything += charge * amount
		// A share is its least value and a further part; only what it sends can be stored.
		least, spare := make([]float64, len(c.Vats)), 1.0
		bounded := s.MaxShareChange != nil && previous > 0
		for k, vat := range c.Vats {
			if bounded {
				least[k] = max(s.Previous[c.Name][vat]/previous-*s.MaxShareChange, 0)
				spare -= least[k]
			}
		}
		shares := o.atMost(max(spare, 0) * amount)
		for k, vat := range c.Vats {
			stored, further := keep(c, vat, c.Value), o.variable(0)
			o.costs[stored] -= charge
			vats[vat].write[stored], shares[further] = 1, 1
			sent := o.atMost(least[k] * amount)
			sent[stored], sent[further] = 1, -1
			if bounded {
				o.atMost((s.Previous[c.Name][vat]/previous + *s.MaxShareChange) * amount)[stored] = 1
			}
			if plan != nil {
				o.atMost(plan.Shares[c.Name][vat] * amount)[stored] = 1
			}
		}
	}
	limits := map[[3]string]map[int]float64{}
	limited := func(key [3]string, limit *float64, j int) {
		if limit == nil {
			return
		}
		if limits[key] == nil {
			limits[key] = o.atMost(*limit / total)
		}
		limits[key][j] = 1
	}
	for _, d := range s.Stored {
		c, have := classes[d.Class], o.atMost(d.Bytes/total)
		everything += s.Alpha * d.Value * d.Bytes / total
		have[keep(c, d.Vat, d.Value)] = 1
		for _, to := range c.Vats {
			if s.Movement == nil || to == d.Vat {
				continue
			}
			pair := Pair{Cost: s.Movement.Cost, Limit: s.Movement.PairLimit}
			if i := slices.IndexFunc(s.Movement.Pairs, func(p Pair) bool { return p.From == d.Vat && p.To == to }); i >= 0 {
				pair = s.Movement.Pairs[i]
			}
			var planned *float64
			if plan != nil {
				i := slices.IndexFunc(plan.Moves, func(m Move) bool {
					return m.Class == d.Class && m.From == d.Vat && m.To == to && m.MinValue <= d.Value && d.Value <= m.MaxValue
				})
				if i < 0 {
					continue
				}
				planned = &plan.Moves[i].Bytes
			}
			j := keep(c, to, d.Value-pair.Cost)
			have[j], vats[to].write[j] = 1, 1
			limited([3]string{}, s.Movement.Limit, j)
			limited([3]string{d.Vat, to}, pair.Limit, j)
			limited([3]string{d.Vat, to, d.Class}, planned, j)
		}
	}
	o.atMost(1e6)[gamma] = 1
	saved, err := o.solve()
	return everything + saved, err
}

// Both the optimum and what the plan's shares and moves achieve must match.
func TestTinyStatesMatchGonum(t *testing.T) {
	for seed := range rounds(30, 200) {
		if seed%4 == 0 { // a dense simplex cannot span ten orders of magnitude
			continue
		}
		s := randomState(seed, 3, 4, 3)
		plan := mustSolve(t, s)
		for _, follow := range []*Plan{nil, &plan} {
			want, err := oracleObjective(s, follow)
			if err != nil {
				t.Fatalf("seed %d: gonum: %v", seed, err)
			}
			if math.Abs(plan.Objective-want) > 1e-6*(1+want) {
				t.Errorf("seed %d: objective %.10g, gonum has %.10g (following the plan: %t)", seed, plan.Objective, want, follow != nil)
			}
		}
	}
}
