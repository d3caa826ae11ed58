// Package ledger accounts for one vat's room: what was last measured, and what
// writers have been granted since. It is safe for concurrent use, and does no
// I/O, so that placing answers from memory.
package ledger

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// Status is a vat as of its keeper's last turn. Nothing in it is ever changed.
type Status struct {
	api.VatStatus
	// ID is the marker's; "" while the disk is not there.
	ID     string
	Totals *store.Totals
	// Oldest holds the date of each class's oldest file that is not held.
	Oldest map[string]time.Time
	// Usable is the most that the classes' files may take up, and Room is how far they are from it.
	Usable, Room int64
	// Open says that it takes new data, if there is room.
	Open bool
	// Scanning says that a scan of the whole vat is under way.
	Scanning bool
}

// A Measure is what the keeper has found out in one turn. It never changes once it is recorded.
type Measure struct {
	Status Status
	State  rules.State
	Room   rules.Room
	Stock  rules.Stock
	// NextValue is that of the next file to go. It is the waterline once less than FullBelow is to spare.
	NextValue float64
	FullBelow int64
	// Usable counts what the neighbours' files take up too, where those could make way.
	// DiskUsable is the same, whatever the vat's capacity.
	Usable, DiskUsable int64
	// QuotaUnverified says that the index has not been compared with the disk since vatd was last away.
	QuotaUnverified bool
	// FloorFrom has, for each class with a floor, a date before which no file is within it.
	FloorFrom map[string]int64
	// Reclassed has the paths that an admin has given a class.
	Reclassed map[string]string

	Sharing
	// The rest is for its neighbours: its index and each class's oldest file there, the files that it
	// cannot delete and those of them that are open, the space that it waits for, and how to wake it.
	Index   *store.Index
	Oldest  []store.File
	Stuck   map[string]bool
	Open    []string
	Pending int64
	Wake    func()
}

// A Ledger belongs to one vat.
type Ledger struct {
	Filling Filling

	blockedFor func() time.Duration

	mu        sync.Mutex
	measure   *Measure
	events    rules.Events
	claims    map[*Claim]struct{} // that have been granted room
	claimed   int64
	promises  promises
	owed      []rules.Demand // cheapest first
	replacing map[string]int // how many overwrites, and previews of one, each path has
	landed    []landing
	naming    map[uint64]*Claim // by the inode of a draft that is about to get its name
	// indexed and grown are what the index has taken in since the last measure.
	indexed []*Claim
	grown   map[string]int64
}

// New returns the ledger of a vat that is yet to be measured. The vat counts as
// stalled while blockedFor is more than stallAfter.
func New(name, path string, blockedFor func() time.Duration, stallAfter time.Duration) *Ledger {
	return &Ledger{blockedFor: blockedFor, events: rules.Events{StallAfter: stallAfter},
		measure: &Measure{Status: Status{VatStatus: api.VatStatus{Name: name, Path: path}, Totals: &store.Totals{}},
			State: rules.State{Name: api.StateScanning, Detail: "it is being opened"}},
		claims: map[*Claim]struct{}{}, promises: promises{}, replacing: map[string]int{}, naming: map[uint64]*Claim{}, grown: map[string]int64{}}
}

func (l *Ledger) reservedLocked() int64 { return l.claimed + l.promises.bytes() }

func (l *Ledger) stateLocked() rules.State {
	l.events.BlockedFor = l.blockedFor()
	return l.measure.State.After(l.events, l.measure.Status.Name, time.Now())
}

// Status adds what has happened since the last measure.
func (l *Ledger) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, state := l.measure.Status, l.stateLocked()
	s.State, s.Detail, s.Open, s.ShortfallBytes, s.ReservedBytes = state.Name, state.Detail, state.Open, state.Shortfall, l.reservedLocked()
	return s
}

// A Balance is the last measure, and what is spoken for at this instant.
type Balance struct {
	*Measure
	rules.Room
	Need rules.Need
	// Drafted is what claims have written that the index does not have.
	Drafted int64
	// Writing is the part of Drafted that puts are still handing to the file system.
	Writing int64
	// Indexed is what claims have written that the index has. Need counts it until the next Record.
	Indexed int64
}

// Balance is as of this instant.
func (l *Ledger) Balance() Balance {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := Balance{Measure: l.measure, Room: l.measure.Room, Need: l.needLocked()}
	for c := range l.claims {
		if !c.seen {
			b.Drafted, b.Writing = b.Drafted+c.written, b.Writing+c.writing
		} else {
			b.Indexed += c.written
		}
	}
	return b
}

func (l *Ledger) needLocked() rules.Need {
	m := l.measure
	need := rules.Exactly(m.Room.Shortage())
	need.Own = rules.Demands{List: l.promises.appendDemands(slices.Clip(l.owed)), MaxUnwritten: rules.MaxUnwritten(m.Usable)}
	for c := range l.claims {
		need.Own.List = addDemand(need.Own.List, len(l.owed), c.demand())
	}
	for _, n := range m.Neighbours {
		need.Neighbours = append(need.Neighbours, n.Demands)
	}
	if m.QuotaUnverified {
		need.Limit.Quota = 0
	}
	return need
}

// addDemand merges d with one of its value, if list has one from the index from on.
func addDemand(list []rules.Demand, from int, d rules.Demand) []rules.Demand {
	i := slices.IndexFunc(list[from:], func(other rules.Demand) bool { return other.Value == d.Value })
	if i < 0 {
		return append(list, d)
	}
	sum := &list[from+i]
	sum.Drafted, sum.Unwritten, sum.Owed = sum.Drafted+d.Drafted, sum.Unwritten+d.Unwritten, sum.Owed+d.Owed
	return list
}

// owe keeps the values of the writes that have landed for as long as the vat is
// short because of them. The cheapest are the last to be paid for.
func owe(landed []rules.Demand, short int64) (owed []rules.Demand) {
	slices.SortFunc(landed, func(a, b rules.Demand) int { return cmp.Compare(a.Value, b.Value) })
	for _, d := range landed {
		d.Owed = min(d.Owed, short)
		if d.Owed > 0 {
			owed, short = addDemand(owed, 0, d), short-d.Owed
		}
	}
	return owed
}

// Growth is by how much a class has grown since the last measure.
type Growth struct {
	Bytes int64
	// Claimed is the part that came through vatd, and Moved the part of that which is not new.
	Claimed, Moved int64
}

// Record puts a measure in force. In the same instant it gives back the room of
// what is now indexed, so that this is never counted twice or not at all.
func (l *Ledger) Record(m Measure, ttl time.Duration) map[string]Growth {
	l.mu.Lock()
	defer l.mu.Unlock()
	growth, landed := map[string]Growth{}, slices.Clone(l.owed)
	for class, bytes := range l.grown {
		growth[class] = Growth{Bytes: bytes}
	}
	for _, c := range l.indexed {
		g := growth[c.class]
		g.Claimed += c.indexedBytes
		if c.Moving {
			g.Moved += c.indexedBytes
		}
		growth[c.class], landed = g, append(landed, rules.Demand{Value: c.Value, Owed: c.indexedBytes})
		l.releaseLocked(c)
	}
	l.indexed, l.owed = nil, owe(landed, -m.Status.Room)
	clear(l.grown)
	l.promises.settle(growth, ttl, time.Now())
	l.measure = &m
	need := l.needLocked()
	need.Limit.Quota = rules.Unbounded
	if -need.At(0).Bytes() < m.FullBelow {
		m.Status.Waterline = m.NextValue
	}
	return growth
}

// Last returns the measure in force.
func (l *Ledger) Last() *Measure {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.measure
}

// Avoid closes the vat until then.
func (l *Ledger) Avoid(until time.Time, why string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events.AvoidUntil, l.events.AvoidWhy = until, why
}

// SetDraining closes the vat to new data, or opens it again.
func (l *Ledger) SetDraining(draining bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events.Draining = draining
}

// Incoming says what can still land on a vat that is closed to new data; "" if nothing can.
func (l *Ledger) Incoming() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.naming) > 0 {
		return "a put is just being stored on it"
	} else if len(l.promises) > 0 {
		return "a writer that place has sent there has yet to write, or to reach reservation_ttl"
	}
	return ""
}
