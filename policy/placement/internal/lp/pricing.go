package lp

const (
	// window is how many columns compete to enter. More save few steps, and make each dearer.
	window = 50
	// sweepEvery makes sweeps at most a fifth of the work of pricing, until the shortlist runs dry.
	sweepEvery = 4
)

// pricer finds entering columns. Most columns, such as data far above the
// waterline, never enter, so it looks at a shortlist and only now and then at all.
type pricer struct {
	shortlist []int32
	next      int            // where the search of the shortlist goes on
	looked    int            // columns priced since the last sweep
	used      []bool         // by column: it has moved
	rejected  map[int32]bool // columns that may not enter until some step makes progress
	pricedKey int32          // the key last priced, for the columns next to it
	keyCost   float64
}

// gain is what a unit move of column j saves, and the direction of that move.
func (s *simplex) gain(j int32) (gain, sign float64) {
	if s.basic[j] {
		return 0, 0
	}
	c := &s.Columns[j]
	cost := s.price(c)
	if c.Supply != None {
		if key := s.key[c.Supply]; key != s.pricedKey {
			s.pricedKey, s.keyCost = key, s.price(&s.Columns[key])
		}
		cost -= s.keyCost
	}
	switch {
	case cost < 0 && s.x[j] < c.Upper:
		return -cost, 1
	case cost > 0 && s.x[j] > 0:
		return cost, -1
	}
	return 0, 0
}

func (s *simplex) price(c *Column) float64 {
	cost := c.Cost
	for _, t := range s.terms[c.from:c.to] {
		cost += t.Value * s.prices[t.Row]
	}
	return cost
}

// significant reports whether a column's gain is more than the rounding of its parts.
func (s *simplex) significant(j int32, gain float64) bool {
	_, magnitude := s.priced(j, s.prices)
	if g := s.Columns[j].Supply; g != None {
		_, ofKey := s.priced(s.key[g], s.prices)
		magnitude += ofKey
	}
	return gain > priceTolerance*magnitude && !s.rejected[j]
}

// sweep prices every column, and lists those that gain or have moved before.
func (s *simplex) sweep() {
	s.shortlist, s.looked = s.shortlist[:0], 0
	for i := range s.Columns {
		j, c := int32(i), &s.Columns[i]
		switch {
		case s.used[j]:
			s.shortlist = append(s.shortlist, j)
		case c.Supply == None && s.x[j] == 0 && s.price(c) >= 0: // as most are; it spares them the call of gain
		default:
			if gain, _ := s.gain(j); gain > 0 && s.significant(j, gain) {
				s.shortlist = append(s.shortlist, j)
			}
		}
	}
}

// chooseEntering returns a column that gains, or None if there is none at all.
func (s *simplex) chooseEntering() (entering int32, sign float64) {
	s.pricedKey = None
	if s.looked < sweepEvery*len(s.Columns) {
		if entering, sign = s.search(); entering != None {
			return entering, sign
		}
	}
	s.sweep()
	return s.search()
}

// search returns the best of the next few columns of the shortlist, going on
// until it has one that gains.
func (s *simplex) search() (entering int32, sign float64) {
	entering = None
	best, cycling := 0.0, s.cycling()
	for seen := 0; seen < len(s.shortlist) && (entering == None || seen < window); seen++ {
		if s.next++; s.next >= len(s.shortlist) {
			s.next = 0
		}
		s.looked++
		j := s.shortlist[s.next]
		gain, way := s.gain(j)
		merit := gain
		if cycling && gain > 0 {
			merit = 1 + s.random.Float64()
		}
		if merit > best && s.significant(j, gain) {
			entering, sign, best = j, way, merit
		}
	}
	return entering, sign
}
