package ledger

import (
	"math"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/retention"
)

// Nothing dearer is deleted for a put, so a slow one that began while there was room would
// keep the vat from deleting until the disk is full. It loses its room instead.

var errDisplaced = api.Errorf(api.CodeRefused, "its vat has filled up while it was being sent, and data worth more has taken its room")

// OfferDraft lets dearer data take a claim's room. empty, which any goroutine may call, then frees the space of its draft.
func (l *Ledger) OfferDraft(c *Claim, empty func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.emptyDraft = empty
}

// KeepDraft undoes OfferDraft, or fails if that comes too late.
func (l *Ledger) KeepDraft(c *Claim) error {
	l.OfferDraft(c, nil)
	return l.Displaced(c)
}

// Displaced returns the refusal for a claim that has lost its room, or nil.
func (l *Ledger) Displaced(c *Claim) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.displaced {
		return errDisplaced
	}
	return nil
}

// DisplaceDraft ends the cheapest put, if the vat is short and has nothing as cheap left to delete. It reports whether it did.
func (l *Ledger) DisplaceDraft() bool {
	c, empty := l.markDisplaced()
	if c == nil {
		return false
	}
	empty()
	l.Release(c)
	return true
}

func (l *Ledger) markDisplaced() (cheapest *Claim, empty func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.claims {
		if c.emptyDraft != nil && c.written > 0 && (cheapest == nil || c.Value < cheapest.Value) {
			cheapest = c
		}
	}
	m := l.measure
	if cheapest == nil || !m.State.MayDelete || m.NeighbourUnknown || m.NextValue <= cheapest.Value {
		return nil, nil
	}
	need := l.needLocked()
	dearerAtStake := m.NextValue < retention.MaxValue || need.Own.Wanted(math.Nextafter(cheapest.Value, math.Inf(1))) > 0
	// Up to a stride of the headroom may be in use without holding up any writer.
	if !dearerAtStake || need.At(cheapest.Value).Bytes() <= m.Room.Stride() {
		return nil, nil
	}
	cheapest.displaced = true
	return cheapest, cheapest.emptyDraft
}
