// Package inflow measures what comes to each vat: how much can come in a short
// time, and how much comes from writers that did not ask where to write. It is
// handed the time, and does no I/O.
package inflow

import (
	"math"
	"sync"
	"time"
)

const (
	// burstWindow is about how long arrivals count as one burst: several batches of a move.
	burstWindow = 10 * time.Second
	// peakMemory is how slowly the largest burst fades, so that a recorder that
	// delivers a segment every so often finds room for the next.
	peakMemory = 2 * time.Hour
	// habitMemory is how slowly the writers' habits fade. It outlasts the time
	// between a writer's asking and its writing.
	habitMemory = 15 * time.Minute
	// placedSlack is how many times the bytes that they asked for writers may bring,
	// and still count as having asked. Many give no size, which is then guessed.
	placedSlack = 2
	// fixedPart is the part of a vat's inflow from which the vat counts as a fixed directory.
	fixedPart = 0.25
)

// An Arrival is bytes of one class that have come to one vat, by the way that they came.
type Arrival struct {
	// Written were written by the writers themselves, and Put and Moved by vatd.
	Written, Put, Moved int64
	// Placed have been asked for, and will come as Written.
	Placed int64
}

// sums is arrivals that fade.
type sums struct{ written, put, moved, placed float64 }

func (s *sums) fixed() float64 {
	if s.written <= placedSlack*s.placed {
		return 0
	}
	return s.written - s.placed
}

type vatFlow struct {
	at          time.Time
	burst, peak float64
	classes     map[string]*sums
}

func (v *vatFlow) fade(now time.Time) {
	elapsed := max(now.Sub(v.at), 0)
	left := func(memory time.Duration) float64 { return math.Exp(-float64(elapsed) / float64(memory)) }
	v.at, v.burst, v.peak = now, v.burst*left(burstWindow), v.peak*left(peakMemory)
	habit := left(habitMemory)
	for _, s := range v.classes {
		*s = sums{s.written * habit, s.put * habit, s.moved * habit, s.placed * habit}
	}
}

// A Meter is safe for concurrent use. Its zero value has seen nothing.
type Meter struct {
	mu   sync.Mutex
	vats map[string]*vatFlow
}

// fadeStep spares most arrivals the fading of every class.
const fadeStep = 100 * time.Millisecond

func (m *Meter) vatLocked(name string, now time.Time) *vatFlow {
	v := m.vats[name]
	if v == nil {
		if m.vats == nil {
			m.vats = map[string]*vatFlow{}
		}
		v = &vatFlow{at: now, classes: map[string]*sums{}}
		m.vats[name] = v
	}
	if now.Sub(v.at) >= fadeStep {
		v.fade(now)
	}
	return v
}

// Add counts an arrival.
func (m *Meter) Add(vat, class string, a Arrival, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	v := m.vatLocked(vat, now)
	if v.classes[class] == nil {
		v.classes[class] = &sums{}
	}
	s := v.classes[class]
	*s = sums{s.written + float64(a.Written), s.put + float64(a.Put), s.moved + float64(a.Moved), s.placed + float64(a.Placed)}
	v.burst += float64(a.Written + a.Put + a.Moved)
	v.peak = max(v.peak, v.burst)
}

// A Flow is what has lately come to a vat.
type Flow struct {
	// Rate is in bytes a second, and Burst is the most bytes that have come in about ten seconds.
	Rate  float64
	Burst int64
	// Fixed says that much of it comes whatever the plan says.
	Fixed bool
}

// Of describes one vat.
func (m *Meter) Of(vat string, now time.Time) Flow {
	m.mu.Lock()
	defer m.mu.Unlock()
	v, fixed, all := m.vatLocked(vat, now), 0.0, 0.0
	for _, s := range v.classes {
		fixed, all = fixed+s.fixed(), all+s.written+s.put+s.moved
	}
	return Flow{Rate: v.burst / burstWindow.Seconds(), Burst: int64(v.peak), Fixed: fixed > fixedPart*all}
}

// FixedShares returns, by vat, the share of a class's new bytes that came there unasked.
func (m *Meter) FixedShares(class string, now time.Time) map[string]float64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	shares, all := map[string]float64{}, 0.0
	for name := range m.vats {
		if s := m.vatLocked(name, now).classes[class]; s != nil {
			all += s.written + s.put
			if s.fixed() >= 1 {
				shares[name] = s.fixed()
			}
		}
	}
	for name := range shares {
		shares[name] /= all
	}
	return shares
}
