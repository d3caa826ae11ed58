// Package streams keeps a node's admitted streams: it decides on new ones with
// policy/admission, lets leases lapse, and holds each to what it declared. It
// touches one table of the store, and is told the time and the loads.
package streams

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/store"
)

// record is what is stored of a stream.
type record struct {
	Stream  api.Stream `json:"stream"`
	Owner   uint32     `json:"owner"`
	Lease   float64    `json:"lease"`
	Expires time.Time  `json:"expires"`
}

// An Entry is an admitted stream. Its declaration never changes.
type Entry struct {
	api.Stream
	owner uint32
	lease float64

	mu                sync.Mutex
	expires           time.Time
	outlook           outlook
	served            samples
	passing, observed budget // for its I/O through vatd, and outside
	placed            float64
	throttled         time.Duration
}

// An outlook is how a stream stood at the last review, going by its disk alone.
type outlook struct {
	lowest       float64
	diskResponse *float64
	atRisk       bool
}

func newEntry(r record) *Entry {
	return &Entry{Stream: r.Stream, owner: r.Owner, lease: r.Lease, expires: r.Expires, outlook: outlook{lowest: r.Stream.Bound},
		passing: newBudget(r.Stream, passingSlack), observed: newBudget(r.Stream, observedSlack)}
}

func (e *Entry) lapsed(now time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return !now.Before(e.expires)
}

// direct reports whether the stream's requests reach the disk without passing through vatd.
func (e *Entry) direct() bool { return e.Via != api.ViaPut && e.Via != api.ViaGet }

// Status describes the stream. Where vatd serves all its requests, they alone say whether it is at risk.
func (e *Entry) Status(now time.Time) api.StreamStatus {
	e.mu.Lock()
	defer e.mu.Unlock()
	s := api.StreamStatus{Stream: e.Stream, Owner: e.owner, Lease: e.lease, Expires: e.expires, LowestBound: finite(e.outlook.lowest),
		DiskResponse: e.outlook.diskResponse, AtRisk: e.outlook.atRisk, Exceeding: e.observed.overdrawn(), Throttled: e.throttled.Seconds()}
	p95, measured := e.served.summarize(e.Bound, now)
	if measured.known() {
		s.MeasuredP95, s.LateShare = &p95, new(measured.late/measured.requests)
		s.AtRisk = measured.breaksPromise() || s.AtRisk && e.direct()
	}
	return s
}

// A Caller is who asks for a change.
type Caller struct {
	UID   uint32
	Admin bool
}

func (c Caller) mayChange(e *Entry) error {
	if c.Admin || c.UID == e.owner {
		return nil
	}
	return api.Errorf(api.CodeForbidden, "stream %q belongs to uid %d; ask as that user or as an admin", e.Name, e.owner)
}

// A Book holds the streams. It is safe for concurrent use.
type Book struct {
	// Gates hold vatd's own I/O to what the streams leave.
	Gates diskio.Gates

	table store.Table[record]

	// deciding is held from looking at the streams until the change is stored, so
	// that two requests cannot both be given the same room.
	deciding sync.Mutex
	// As of the last review: the meter's counts, each disk's responses, and each vat's writes and allowance.
	outside    map[vatClass]float64
	responses  map[string]*responses
	written    map[string]ownWrites
	allowances map[string]diskio.Allowance

	mu      sync.Mutex // never held across a test or the store: place takes it
	entries map[string]*Entry
}

// Open reads the stored streams.
func Open(s *store.Store) (*Book, error) {
	b := &Book{table: store.NewTable[record](s, "streams"), entries: map[string]*Entry{}, allowances: map[string]diskio.Allowance{}}
	err := b.table.Backward(func(r record) bool {
		b.entries[r.Stream.Name], b.allowances[r.Stream.Vat] = newEntry(r), leastAllowance(r.Stream.Vat, nil)
		return true
	})
	b.Gates.Limit(b.allowances)
	return b, err
}

// all returns the entries by name, also those that have lapsed.
func (b *Book) all() []*Entry {
	b.mu.Lock()
	entries := slices.Collect(maps.Values(b.entries))
	b.mu.Unlock()
	slices.SortFunc(entries, func(a, b *Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries
}

func (b *Book) live(now time.Time) []*Entry {
	return slices.DeleteFunc(b.all(), func(e *Entry) bool { return e.lapsed(now) })
}

// List describes the admitted streams.
func (b *Book) List(now time.Time) []api.StreamStatus {
	list := []api.StreamStatus{}
	for _, e := range b.live(now) {
		list = append(list, e.Status(now))
	}
	return list
}

// Find returns an admitted stream, or an error with CodeNotFound.
func (b *Book) Find(name string, now time.Time) (*Entry, error) {
	b.mu.Lock()
	e := b.entries[name]
	b.mu.Unlock()
	if e == nil || e.lapsed(now) {
		return nil, api.Errorf(api.CodeNotFound, "stream %.200q is not admitted, or its lease has lapsed; declare it with 'vatctl admit'", name)
	}
	return e, nil
}

// Use is Find for I/O on a class. Its errors are refusals.
func (b *Book) Use(name, class string, now time.Time) (*Entry, error) {
	e, err := b.Find(name, now)
	if err != nil {
		return nil, api.Errorf(api.CodeRefused, "%v", err)
	} else if e.Class != class {
		return nil, api.Errorf(api.CodeRefused, "stream %q is admitted for class %s, not %s", name, e.Class, class)
	}
	return e, nil
}

// Renew starts a stream's lease afresh.
func (b *Book) Renew(name string, who Caller, now time.Time) (api.StreamStatus, error) {
	return b.change(name, who, now, func(e *Entry) error {
		expires := expiry(now, e.lease)
		if err := b.table.Put(name, record{e.Stream, e.owner, e.lease, expires}); err != nil {
			return err
		}
		e.mu.Lock()
		defer e.mu.Unlock()
		e.expires = expires
		return nil
	})
}

// Withdraw ends a stream.
func (b *Book) Withdraw(name string, who Caller, now time.Time) (api.StreamStatus, error) {
	return b.change(name, who, now, b.remove)
}

func (b *Book) change(name string, who Caller, now time.Time, apply func(*Entry) error) (api.StreamStatus, error) {
	b.deciding.Lock()
	defer b.deciding.Unlock()
	e, err := b.Find(name, now)
	if err == nil {
		err = who.mayChange(e)
	}
	if err == nil {
		err = apply(e)
	}
	if err != nil {
		return api.StreamStatus{}, err
	}
	return e.Status(now), nil
}

func (b *Book) remove(e *Entry) error {
	if err := b.table.Delete(e.Name); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.entries, e.Name)
	return nil
}

func expiry(now time.Time, lease float64) time.Time {
	return now.Add(duration(lease)).UTC()
}
