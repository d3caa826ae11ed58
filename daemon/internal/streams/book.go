// Package streams keeps a node's admitted streams: it decides on new ones with
// policy/admission, lets leases lapse, and holds each to what it declared. It
// touches one table of the store, and is told the time and the loads.
package streams

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/admission"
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
	own   bool // vatd's: it has no bound, lease or record

	mu                sync.Mutex
	expires           time.Time
	lowest            float64
	passing, observed budget // for its I/O through vatd, and outside
	placed            float64
	throttled         time.Duration
}

func newEntry(r record) *Entry {
	return &Entry{Stream: r.Stream, owner: r.Owner, lease: r.Lease, expires: r.Expires, lowest: r.Stream.Bound,
		passing: newBudget(r.Stream, passingSlack), observed: newBudget(r.Stream, observedSlack)}
}

func (e *Entry) lapsed(now time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return !e.own && !now.Before(e.expires)
}

func (e *Entry) status() api.StreamStatus {
	e.mu.Lock()
	defer e.mu.Unlock()
	return api.StreamStatus{Stream: e.Stream, Owner: e.owner, Lease: e.lease, Expires: e.expires, LowestBound: finite(e.lowest),
		AtRisk: e.lowest > e.Bound, Exceeding: e.observed.overdrawn(), Throttled: e.throttled.Seconds()}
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
	table store.Table[record]

	// deciding is held from looking at the streams until the change is stored, so
	// that two requests cannot both be given the same room.
	deciding sync.Mutex
	outside  map[vatClass]float64 // the meter's counts at the last review

	mu      sync.Mutex // never held across a test or the store: place takes it
	entries map[string]*Entry
	spare   map[string]float64 // by vat on a disk with promises, the bulk requests a second that it can still take
}

// Open reads the stored streams.
func Open(s *store.Store) (*Book, error) {
	b := &Book{table: store.NewTable[record](s, "streams"), entries: map[string]*Entry{}, spare: map[string]float64{}}
	return b, b.table.Backward(func(r record) bool {
		b.entries[r.Stream.Name], b.spare[r.Stream.Vat] = newEntry(r), 0
		return true
	})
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
		if !e.own {
			list = append(list, e.status())
		}
	}
	return list
}

// Find returns an admitted stream, or an error with CodeNotFound.
func (b *Book) Find(name string, now time.Time) (*Entry, error) {
	b.mu.Lock()
	e := b.entries[name]
	b.mu.Unlock()
	if e == nil || e.own || e.lapsed(now) {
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
	return e.status(), nil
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

// Spare is how many bulk requests a second a vat can take from undeclared
// writers before a promise on its disk breaks. Without promises, limited is false.
func (b *Book) Spare(vat string) (requests float64, limited bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	requests, limited = b.spare[vat]
	return requests, limited
}

type vatClass struct{ vat, class string }

// Review drops the streams that have lapsed or lost their vat, and returns
// them. It tests the rest against the measured load, charges them their I/O
// outside vatd, and works out what is spare.
func (b *Book) Review(sites []Site, now time.Time) (ended []*Entry, err error) {
	b.deciding.Lock()
	defer b.deciding.Unlock()
	for _, e := range b.all() {
		if !e.own && (e.lapsed(now) || siteOf(sites, e.Vat).Vat == "") {
			if failed := b.remove(e); failed != nil {
				err = errors.Join(err, failed)
			} else {
				ended = append(ended, e)
			}
		}
	}
	entries := b.live(now)
	b.chargeOutside(sites, entries, now)
	spare, seen := map[string]float64{}, map[string]bool{}
	for _, site := range sites {
		if seen[site.Load.Disk] || !slices.ContainsFunc(entries, func(e *Entry) bool { return e.Vat == site.Vat && !e.own }) {
			continue
		}
		d := diskOf(site, sites, entries)
		seen[site.Load.Disk] = true
		verdict, failed := admission.Evaluate(d.workload())
		for i, e := range d.entries {
			e.mu.Lock()
			e.lowest = math.Inf(1)
			if failed == nil {
				e.lowest = verdict.Streams[i].LowestBound
			}
			e.mu.Unlock()
		}
		requests, _ := d.highestRate(bulk("spare", site.Vat, 1e6)) // what fails here has failed above
		for _, s := range d.sites {
			spare[s.Vat] = requests
		}
		err = errors.Join(err, failed)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spare = spare
	return ended, err
}

// chargeOutside shares each class's I/O outside vatd among its streams on that
// vat, in proportion to what they declared.
func (b *Book) chargeOutside(sites []Site, entries []*Entry, now time.Time) {
	counts, peaks := map[vatClass]float64{}, map[vatClass]float64{}
	for _, site := range sites {
		for class, bytes := range site.Load.Outside {
			counts[vatClass{site.Vat, class}] = bytes
		}
	}
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *Entry) bool { return e.own })
	for _, e := range entries {
		peaks[vatClass{e.Vat, e.Class}] += e.Rate * e.RequestSize
	}
	for _, e := range entries {
		key, requests := vatClass{e.Vat, e.Class}, 0.0
		if e.RequestSize > 0 {
			requests = max(counts[key]-b.outside[key], 0) * e.Rate / peaks[key]
		}
		e.Observe(requests, now)
	}
	b.outside = counts
}
