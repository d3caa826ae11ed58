// Package ledger accounts for one vat's room: what was last measured, and what
// writers have been granted since. It is safe for concurrent use, and does no
// I/O, so that placing answers from memory.
package ledger

import (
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
	Device uint64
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

// A Measure is what the keeper has found out in one turn.
type Measure struct {
	Status Status
	State  rules.State
	Room   rules.Room
	Stock  rules.Stock
	// NextValue is that of the next file to go. It is the waterline once less than FullBelow is to spare.
	NextValue float64
	FullBelow int64
}

// A Ledger belongs to one vat.
type Ledger struct {
	blockedFor func() time.Duration

	mu       sync.Mutex
	measure  Measure
	events   rules.Events
	claims   map[*Claim]struct{} // that have been granted room
	claimed  int64
	drafted  int64 // of that, already written
	promises promises
	landed   []landing
	naming   map[uint64]*Claim // by the inode of a draft that is about to get its name
	// indexed and grown are what the index has taken in since the last measure.
	indexed []*Claim
	grown   map[string]int64
}

// New returns the ledger of a vat that is yet to be measured. The vat counts as
// stalled while blockedFor is more than stallAfter.
func New(name, path string, blockedFor func() time.Duration, stallAfter time.Duration) *Ledger {
	return &Ledger{blockedFor: blockedFor, events: rules.Events{StallAfter: stallAfter},
		measure: Measure{Status: Status{VatStatus: api.VatStatus{Name: name, Path: path}, Totals: &store.Totals{}},
			State: rules.State{Name: api.StateScanning, Detail: "it is being opened"}},
		claims: map[*Claim]struct{}{}, promises: promises{byClass: map[string][]promise{}}, naming: map[uint64]*Claim{}, grown: map[string]int64{}}
}

func (l *Ledger) reservedLocked() int64 { return l.claimed + l.promises.bytes }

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

// A Balance is the room as last measured, and what is spoken for.
type Balance struct {
	rules.Room
	Reserved int64
	// Drafted is what claims have written that the index does not have.
	Drafted   int64
	MayDelete bool
}

// Need is what must be freed for the headroom, the reservations and extra bytes.
func (b Balance) Need(extra int64) rules.Shortage { return b.Shortage(b.Reserved + extra) }

// Balance is as of this instant.
func (l *Ledger) Balance() Balance {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := Balance{l.measure.Room, l.reservedLocked(), l.drafted, l.measure.State.MayDelete}
	for _, c := range l.indexed {
		if !c.closed {
			b.Drafted -= c.written
		}
	}
	return b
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
	growth := map[string]Growth{}
	for class, bytes := range l.grown {
		growth[class] = Growth{Bytes: bytes}
	}
	for _, c := range l.indexed {
		g := growth[c.class]
		g.Claimed += c.indexedBytes
		if c.Moving {
			g.Moved += c.indexedBytes
		}
		growth[c.class] = g
		l.releaseLocked(c)
	}
	l.indexed = nil
	clear(l.grown)
	l.promises.settle(growth, ttl, time.Now())
	if m.Status.Room-l.reservedLocked() < m.FullBelow {
		m.Status.Waterline = m.NextValue
	}
	l.measure = m
	return growth
}

// Last returns the measure in force.
func (l *Ledger) Last() Measure {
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
