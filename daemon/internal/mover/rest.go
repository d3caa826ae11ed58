package mover

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
)

// These keep data from moving back and forth. A drain neither heeds nor sets them:
// a drained vat that opens again is most often a new, empty disk.
const (
	restFor     = 24 * time.Hour     // a class that a plan has brought to a vat stays so long
	noReturnFor = 7 * 24 * time.Hour // and does not go back where it came from
)

// notAgainFor keeps the next plan from asking for a move that has just failed, or been cancelled.
const notAgainFor = time.Hour

// An Arrival records that a class has been moved to a vat.
type Arrival struct {
	Vat   string    `json:"vat"`
	Class string    `json:"class"`
	From  string    `json:"from"`
	Time  time.Time `json:"time"`
}

// Rest says how recent moves bind a class on a vat.
type Rest struct {
	Pinned bool     `json:"pinned,omitempty"`
	NotTo  []string `json:"not_to,omitempty"`
	// Why says what has pinned it, in words that follow the class's name.
	Why string `json:"why,omitempty"`
}

// Rest answers from memory.
func (m *Mover) Rest(vat, class string) Rest {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.restLocked(vat, class)
}

func (m *Mover) restLocked(vat, class string) (r Rest) {
	automatic := m.host.Config().Migration.Mode == config.MigrationAutomatic
	stoppedLately := slices.ContainsFunc(m.Jobs, func(j *job) bool {
		stopped := j.Move.State == api.MoveIncomplete && j.Move.MovedFiles == 0 || j.Move.State == api.MoveCancelled && automatic
		return stopped && j.Order.From == vat && j.Order.Class == class && m.host.Now().Sub(j.Move.End) < notAgainFor
	})
	if stoppedLately {
		r.Why = "had a move that failed or was cancelled within the last hour"
	}
	for _, a := range m.Arrivals {
		if a.Vat != vat || a.Class != class {
			continue
		}
		age := m.host.Now().Sub(a.Time)
		if age < noReturnFor {
			r.NotTo = append(r.NotTo, a.From)
		}
		if age < restFor {
			r.Why = "was moved there within the last day, and rests for that long"
		}
	}
	if c := m.host.Config().Class(class); c != nil && len(c.Tiers) > 0 { // a plan knows of no tiers, and would undo them
		r.Why = "has tiers, which alone decide where it goes"
	}
	r.Pinned = r.Why != ""
	return r
}

func (m *Mover) arrived(o transfer.Offer, class string) {
	if o.Kind == api.MoveSpill {
		m.spilledIn(class, o.From, o.To)
	}
	if onward(o.Kind) { // they go on all the time, and are part of the vat's usual load
		return
	}
	if o.Kind != api.MovePlacement {
		m.host.Shifted(o.To)
	}
	if o.Kind == api.MoveDrain {
		return
	}
	a, noted := Arrival{Vat: o.To, Class: class, From: o.From, Time: m.host.Now().UTC()}, false
	same := func(b Arrival) bool { return b.Vat == a.Vat && b.Class == a.Class && b.From == a.From }
	m.update(func() {
		noted = slices.ContainsFunc(m.Arrivals, func(b Arrival) bool { return same(b) && a.Time.Sub(b.Time) < time.Hour })
	})
	if !noted {
		_ = m.change(func() { // the store has its own alert
			m.Arrivals = append(slices.DeleteFunc(m.Arrivals, func(b Arrival) bool { return same(b) || a.Time.Sub(b.Time) > noReturnFor }), a)
		})
	}
}
