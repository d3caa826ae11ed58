package lp

import "math"

var Window, Keep = 100, 8

// pricer remembers where the search for an entering column stands.
type pricer struct {
	shortlist []int32
	next      int
	rejected  map[int32]bool
}

func (p *pricer) reject(j int32) {
	if p.rejected == nil {
		p.rejected = map[int32]bool{}
	}
	p.rejected[j] = true
}

// gain is what a unit move of column j saves, and the direction of that move.
func (s *simplex) gain(j int32) (gain, sign float64) {
	if s.basic[j] {
		return 0, 0
	}
	c := &s.Columns[j]
	cost, magnitude := s.priced(j, s.prices)
	if c.Supply != None {
		keyCost, keyMagnitude := s.priced(s.key[c.Supply], s.prices)
		cost, magnitude = cost-keyCost, magnitude+keyMagnitude
	}
	switch {
	case cost < -priceTolerance*magnitude && s.x[j] < c.Upper:
		sign = 1
	case cost > priceTolerance*magnitude && s.x[j] > 0:
		sign = -1
	default:
		return 0, 0
	}
	if len(s.rejected) > 0 && s.rejected[j] {
		return 0, 0
	}
	return math.Abs(cost), sign
}

func (s *simplex) chooseEntering() (entering int32, sign float64) {
	entering = None
	best := 0.0
	for seen := 0; seen < len(s.Columns) && (entering == None || seen < Window); seen++ {
		if s.next++; s.next >= len(s.Columns) {
			s.next = 0
		}
		gain, way := s.gain(int32(s.next))
		if gain > 0 && s.cycling() {
			gain = 1 + s.random.Float64()
		}
		if gain > best {
			entering, sign, best = int32(s.next), way, gain
		}
	}
	return entering, sign
}
