package reclaimer

import (
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Vats on one file system delete in one order of value. Each puts the others'
// files in its own queue, counts on those that come first to go, and deletes only its own.

// A candidate is a file in the queue.
type candidate struct {
	store.File
	owner *ledger.Neighbour // nil if it is this vat's
}

// addNeighbours queues the files of the vats that can free the same space, now or after a yes.
func (c *chooser) addNeighbours() {
	for _, n := range c.balance.Neighbours {
		for _, oldest := range n.Oldest {
			if class := c.r.Config().Class(oldest.Class); class != nil && (n.State.MayDelete || n.State.Name == api.StateNeedsConfirm) {
				c.queue.Add(&class.Class, c.source(n.Index, candidate{oldest, &n}))
			}
		}
	}
}

// A Reliance describes the files of other vats that a plan counts on.
type Reliance struct {
	// Dearest is the highest value among those that have not expired.
	Dearest float64
	// Unconfirmed names a vat whose files cannot go until an admin says yes; "" if there is none.
	Unconfirmed string
}

// countOn takes a neighbour's file off the need, and has that vat woken to delete it if it may.
func (c *chooser) countOn(next retention.Victim[candidate]) {
	f := next.File
	if f.Links > 1 || f.owner.Stuck[f.Path] || f.owner.Replacing(f.Path) || c.short.Disk <= 0 && c.short.Inodes <= 0 {
		return
	}
	keys := rules.KinshipOf(c.r.Config(), f.Path).Keys(f.Path)
	if slices.ContainsFunc(keys, func(key string) bool { return f.owner.Stuck[key] }) || f.owner.Filling.Has(keys) {
		return
	}
	c.need.Free(rules.Shortage{Disk: f.Bytes, Inodes: 1})
	if !next.Expired {
		c.reliance.Dearest = max(c.reliance.Dearest, next.Value)
	}
	if f.owner.State.MayDelete {
		c.relying = append(slices.DeleteFunc(c.relying, func(m *ledger.Measure) bool { return m == f.owner.Measure }), f.owner.Measure)
	} else {
		c.reliance.Unconfirmed = f.owner.Status.Name
	}
}

// takeTurn keeps the other vats from deleting for the file system's space until
// end is called, and measures again if one has. It returns nil if one is at it now.
func (r *Reclaimer) takeTurn(v *vat.Vat) (end func(deleted bool), err error) {
	b := r.Ledger.Balance()
	if short := b.Need.At(0); len(b.Neighbours) == 0 || short.Disk <= 0 && short.Inodes <= 0 {
		return func(bool) {}, nil
	} else if !b.Turns.TryLock() {
		return nil, nil
	}
	if b.Turns.Taken.Load() != b.TurnsTaken {
		err = r.Measure(v)
	}
	return func(deleted bool) {
		if deleted {
			b.Turns.Taken.Add(1)
		}
		b.Turns.Unlock()
	}, err
}
