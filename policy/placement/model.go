package placement

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
)

// loadWeight is the objective's weight on γ beside the value lost per byte of
// capacity. It gives the paper's trade-off at α = 0.9.
const loadWeight = 2

// rounding is the share of a sum that may be error from adding it up.
const rounding = 1e-14

// model is a State as a linear program. Columns are in bytes and say what
// changes, so stored data that stays where it is costs no precision. Costs are
// the objective's times the total capacity.
type model struct {
	alpha    float64
	vats     []vat
	classes  []class
	movement *Movement
	pairs    map[[2]int32]Pair

	lp        lp.Problem
	flows     []flow  // by column
	capacity  float64 // of all vats
	rateUnit  float64 // the read rate that has coefficient 1
	gamma     int32   // γ's column, if load counts
	gammaUnit float64 // γ per unit of that column
}

type vat struct {
	Vat
	usable float64 // capacity that is not undeletable
	room   float64 // negative when over-full
	load   float64 // bytes read per second
	pieces []piece // by rising value
	// first is the column that deletes pieces[0]; the others follow it.
	first                       int32
	spaceRow, loadRow, writeRow int32
}

// piece is stored bytes of one class and value.
type piece struct {
	value, bytes float64
	through      float64 // bytes of the vat up to and including this piece
	class        int32
}

type class struct {
	Class
	newRate float64 // the read rate of its new bytes
	accepts []int32
	bounds  []bounds // on the share of each accepted vat; nil if there are none
	// The columns from first up to end place or lose its new bytes.
	first, end int32
}

type bounds struct{ least, most float64 }

// flow says what a column does with bytes of a class.
type flow struct {
	kind     flowKind
	class    int32
	from, to int16
}

type flowKind uint8

const (
	placed   flowKind = iota // new bytes go to a vat
	pinned                   // new bytes go to a vat whose share may not fall further
	unplaced                 // new bytes are lost
	deleted
	moved
	kept // stored bytes that could move and do not
	peak // γ
)

func newModel(s State) (*model, error) {
	m := &model{gamma: lp.None}
	if err := m.read(s); err != nil {
		return nil, err
	}
	m.measure()
	if err := m.reserve(); err != nil {
		return nil, err
	}
	m.addVatRows()
	for c := range m.classes {
		m.addNewData(int32(c))
	}
	totalRow := int32(lp.None)
	if m.movement != nil && m.movement.Limit != nil { // equation 5
		totalRow = m.lp.AddRow(*m.movement.Limit, *m.movement.Limit)
	}
	for v := range m.vats {
		m.addStoredData(int32(v), totalRow)
	}
	m.addGamma()
	return m, nil
}

// measure sorts each vat's pieces and adds them up.
func (m *model) measure() {
	for i := range m.vats {
		v := &m.vats[i]
		slices.SortFunc(v.pieces, func(a, b piece) int { return cmp.Compare(a.value, b.value) })
		used := 0.0
		for k := range v.pieces {
			p := &v.pieces[k]
			used += p.bytes
			p.through = used
			v.load += p.bytes * m.classes[p.class].ReadRate
		}
		v.room = v.usable - used
		m.capacity += v.Capacity
	}
	m.capacity = cmp.Or(m.capacity, 1)
	for _, c := range m.classes {
		m.rateUnit = max(m.rateUnit, c.ReadRate, c.newRate)
	}
	if m.rateUnit == 0 {
		return
	}
	for _, v := range m.vats { // beside faint rates, a fixed load would otherwise dwarf every other number
		m.rateUnit = max(m.rateUnit, v.FixedLoad/m.capacity)
	}
}

// readRate is that of the bytes that a column moves about.
func (m *model) readRate(f flow) float64 {
	if f.kind == placed || f.kind == pinned {
		return m.classes[f.class].newRate
	}
	return m.classes[f.class].ReadRate
}

// lossCost is the cost of a new byte that is not placed. Writers write it all the
// same, so it is also charged for its reads, as if they were spread evenly over its
// vats. Without that, the cheapest way to lower γ is to lose what is read most.
func (m *model) lossCost(c *class) float64 {
	cost, limits := m.alpha*c.Value, 0.0
	if c.NewReadRate == nil || len(c.accepts) == 0 {
		return cost
	}
	for _, v := range c.accepts {
		limits += cmp.Or(m.vats[v].ReadLimit, unbounded)
	}
	return cost + (1-m.alpha)*loadWeight*m.capacity*c.newRate/limits
}

// reserve refuses a program that is too large, and makes room for any other.
func (m *model) reserve() error {
	columns, moves := 1, 0
	for _, c := range m.classes {
		columns += 1 + len(c.accepts) + 2*len(c.bounds)
	}
	lastVat := make([]int, len(m.classes))
	for i, v := range m.vats {
		columns += len(v.pieces)
		if m.movement == nil {
			continue
		}
		for _, p := range v.pieces {
			if lastVat[p.class] != i+1 {
				lastVat[p.class] = i + 1
				moves += 1 + len(m.classes[p.class].accepts)
			}
		}
	}
	if columns+moves > maxColumns {
		return invalidf("", "the state needs %d variables, more than the limit of %d; merge close values, accept fewer vats or forbid movement",
			columns+moves, maxColumns)
	}
	slacks := 3*len(m.vats) + 1
	m.lp.Grow(columns+moves+slacks, 2*columns+5*moves+2*slacks)
	m.flows = make([]flow, 0, columns+moves)
	return nil
}

func (m *model) addVatRows() {
	for i := range m.vats {
		v := &m.vats[i]
		v.spaceRow, v.loadRow, v.writeRow = m.lp.AddRow(v.room, v.usable), lp.None, lp.None // equation 3
		if m.alpha < 1 && m.rateUnit > 0 && v.ReadLimit > 0 {
			v.loadRow = m.lp.AddRow(-v.load/m.rateUnit, v.usable) // equation 8
		}
		if v.WriteLimit > 0 {
			v.writeRow = m.lp.AddRow(v.WriteLimit, v.WriteLimit)
		}
	}
}

// add adds a column with the terms that its flow implies, and counts it towards limitRows.
func (m *model) add(f flow, cost, upper float64, supply int32, limitRows ...int32) {
	var buffer [7]lp.Term
	terms, rate := buffer[:0], m.readRate(f)/m.rateUnit
	if f.kind == deleted || f.kind == moved {
		v := &m.vats[f.from]
		terms = append(terms, lp.Term{Row: v.spaceRow, Value: -1}, lp.Term{Row: v.loadRow, Value: -rate})
	}
	if f.kind == placed || f.kind == pinned || f.kind == moved {
		v := &m.vats[f.to]
		terms = append(terms, lp.Term{Row: v.spaceRow, Value: 1}, lp.Term{Row: v.loadRow, Value: rate}, lp.Term{Row: v.writeRow, Value: 1})
	}
	for _, row := range limitRows {
		terms = append(terms, lp.Term{Row: row, Value: 1})
	}
	m.lp.AddColumn(cost, upper, supply, terms...)
	m.flows = append(m.flows, f)
}

var unbounded = math.Inf(1)

// addNewData adds equation 2 for a class's new bytes. A vat's least share is a
// supply of its own, stored there or lost, so no bound makes the LP infeasible.
// Each supply's columns are adjacent, and its last one loses the bytes.
func (m *model) addNewData(index int32) {
	c := &m.classes[index]
	c.first = int32(len(m.flows))
	free, lossCost := c.Incoming, m.lossCost(c)
	for k, b := range c.bounds {
		if amount := b.least * c.Incoming; amount > 0 {
			supply := m.lp.AddSupply(amount)
			m.add(flow{kind: pinned, class: index, to: int16(c.accepts[k])}, 0, unbounded, supply)
			m.add(flow{kind: unplaced, class: index}, lossCost, unbounded, supply)
			free -= amount
		}
	}
	if free > rounding*c.Incoming {
		supply := m.lp.AddSupply(free)
		for k, v := range c.accepts {
			upper := unbounded
			if c.bounds != nil {
				upper = (c.bounds[k].most - c.bounds[k].least) * c.Incoming
			}
			m.add(flow{kind: placed, class: index, to: int16(v)}, 0, upper, supply)
		}
		m.add(flow{kind: unplaced, class: index}, lossCost, unbounded, supply)
	}
	c.end = int32(len(m.flows))
}

// addStoredData adds a column for each step of the value lost on a vat (the
// paper's figure 2) and, if data may move, equations 2 and 4.
func (m *model) addStoredData(from, totalRow int32) {
	v := &m.vats[from]
	v.first = int32(len(m.flows))
	if m.movement == nil {
		for _, p := range v.pieces {
			m.add(flow{kind: deleted, class: p.class, from: int16(from)}, m.alpha*p.value, p.bytes, lp.None)
		}
		return
	}
	var classes []int32
	supplies := map[int32]int32{}
	for _, p := range v.pieces {
		supply, ok := supplies[p.class]
		if !ok {
			supply = m.lp.AddSupply(0)
			supplies[p.class], classes = supply, append(classes, p.class)
		}
		m.lp.Supplies[supply] += p.bytes
		m.add(flow{kind: deleted, class: p.class, from: int16(from)}, m.alpha*p.value, p.bytes, supply)
	}
	pairRows := map[int32]int32{}
	for _, c := range classes {
		m.add(flow{kind: kept, class: c, from: int16(from)}, 0, unbounded, supplies[c])
		for _, to := range m.classes[c].accepts {
			pair, listed := m.pairs[[2]int32{from, to}]
			if !listed {
				pair = Pair{Cost: m.movement.Cost, Limit: m.movement.PairLimit}
			}
			if to == from || pair.Limit != nil && *pair.Limit == 0 {
				continue
			}
			row, ok := pairRows[to]
			if !ok {
				if row = lp.None; pair.Limit != nil {
					row = m.lp.AddRow(*pair.Limit, *pair.Limit)
				}
				pairRows[to] = row
			}
			m.add(flow{moved, c, int16(from), int16(to)}, m.alpha*pair.Cost, unbounded, supplies[c], row, totalRow)
		}
	}
}

func (m *model) addGamma() {
	var terms []lp.Term
	highest := 0.0
	for _, v := range m.vats {
		highest = max(highest, v.ReadLimit)
	}
	for _, v := range m.vats {
		if v.loadRow != lp.None {
			terms = append(terms, lp.Term{Row: v.loadRow, Value: -v.ReadLimit / highest})
		}
	}
	if terms == nil {
		return
	}
	m.gammaUnit = m.rateUnit / highest
	m.gamma = m.lp.AddColumn((1-m.alpha)*loadWeight*m.capacity*m.gammaUnit, unbounded, lp.None, terms...)
	m.flows = append(m.flows, flow{kind: peak})
}

// upTo is how many bytes the vat can take by deleting nothing worth more than
// level. Its room is worth roomValue. The result is negative if it stays over-full.
func (v *vat) upTo(level float64) float64 {
	if level < roomValue {
		return min(v.room, 0)
	}
	within := sort.Search(len(v.pieces), func(i int) bool { return v.pieces[i].value > level })
	if within == 0 {
		return v.room
	}
	return v.room + v.pieces[within-1].through
}

// roomValue ranks free space before data that is worth nothing.
const roomValue = -1

func (v *vat) writable() float64 {
	if v.WriteLimit == 0 {
		return unbounded
	}
	return v.WriteLimit
}
