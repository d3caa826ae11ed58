package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// randomState draws a state of up to the given size. Each seed has its own mix
// of the awkward cases; every fourth has vats from 1 MiB to 10 PiB.
func randomState(seed uint64, vats, classes, levels int) State {
	r := rand.New(rand.NewPCG(seed, 3))
	chance := func(p float64) bool { return r.Float64() < p }
	pick := func(options ...float64) float64 { return options[r.IntN(len(options))] }
	wide, round := seed%4 == 0, chance(0.4)
	part := func() float64 { // round numbers make ties and degenerate vertices
		if round {
			return float64(1+r.IntN(4)) / 4
		}
		return r.Float64()
	}
	s := State{Alpha: pick(0.9, 0.9, 0.9, 1, 1, 0.5, 0.1, 0.999, 0)}
	size, writeLimits := pick(1<<20, 1<<30, 1<<40), chance(0.3)
	for i := range 2 + r.IntN(vats-1) {
		v := Vat{Name: fmt.Sprint("v", i), Capacity: size * (1 + 4*part())}
		if wide {
			v.Capacity = math.Round(1 << 20 * math.Pow(10<<30, []float64{0, 1, r.Float64()}[min(i, 2)]))
		}
		if chance(0.85) {
			if v.ReadLimit = 1e-4 * v.Capacity * (0.5 + part()); wide && seed%8 == 0 {
				v.ReadLimit = 1e8 * (0.5 + part())
			}
		}
		if chance(0.2) {
			v.Undeletable = 1.2 * part() * v.Capacity
		}
		if writeLimits && chance(0.7) {
			v.WriteLimit = 0.1 * part() * v.Capacity
		}
		s.Vats = append(s.Vats, v)
	}
	anyVat := func() Vat { return s.Vats[r.IntN(len(s.Vats))] }
	density, pressure, idle := pick(0.3, 0.6, 1), pick(0.02, 0.3, 2), pick(0, 0.2, 0.2, 0.2, 1)
	count := 1 + r.IntN(classes)
	for i := range count {
		c := Class{Name: fmt.Sprint("c", i), Value: 100 * part(), Vats: []string{}}
		if !chance(idle) {
			c.Incoming = pressure * part() * anyVat().Capacity * float64(len(s.Vats)) / float64(count)
		}
		if chance(0.8) {
			c.ReadRate = 2e-4 * part() * pick(1, 1, 0.01)
		}
		for _, v := range s.Vats {
			if chance(density) && i%7 != 3 {
				c.Vats = append(c.Vats, v.Name)
			}
		}
		s.Classes = append(s.Classes, c)
	}
	for _, v := range s.Vats {
		n, used := 1+r.IntN(levels), pick(0, 0.5, 1, 1, 1, 1, 1.3)*max(v.Capacity-v.Undeletable, v.Capacity/8)
		for k := range n {
			bytes := used
			if k < n-1 {
				bytes = math.Floor(min(used, 2*part()*used/float64(n-k)))
			}
			used -= bytes
			s.Stored = append(s.Stored, Stored{v.Name, s.Classes[r.IntN(count)].Name, 100 * part() * pick(1, 1, 1, 1, 0.5, 0), bytes})
		}
	}
	limit := func(p float64) *float64 {
		if chance(p) {
			return new(pick(0, 0.01, 0.1, 0.1) * part() * anyVat().Capacity)
		}
		return nil
	}
	if chance(0.45) {
		s.Movement = &Movement{Cost: pick(0, 0, 1, 25), Limit: limit(0.5), PairLimit: limit(0.3)}
		for _, from := range s.Vats {
			if to := anyVat(); to != from && chance(0.5) {
				s.Movement.Pairs = append(s.Movement.Pairs, Pair{from.Name, to.Name, pick(0, 10) * part(), limit(0.6)})
			}
		}
	}
	if chance(0.25) {
		s.MaxShareChange, s.Previous = new(pick(0, 0.05, 0.25, 1)), map[string]map[string]float64{}
		for _, c := range s.Classes[1:] {
			share := part()
			s.Previous[c.Name] = map[string]float64{anyVat().Name: share, anyVat().Name: 1 - share}
		}
	}
	if chance(0.4) {
		for i, v := range s.Vats {
			s.Vats[i].FixedLoad = pick(0, 0.1, 1) * part() * v.ReadLimit
		}
		for i := range s.Classes {
			if chance(0.7) {
				s.Classes[i].NewReadRate = new(2e-4 * part() * pick(0, 1, 100))
			}
		}
	}
	return s
}
