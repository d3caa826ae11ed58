package keeper

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/vat"
)

// sharedHolds is where a vat and its node leave word of the holds on directories,
// so that neither waits for the other.
type sharedHolds struct {
	own     atomic.Pointer[[]pins.DirHold] // nil until the vat's pins have been read
	offered atomic.Pointer[pins.View]
}

// Pin is pins.Set.Edit. The change is in force when it returns.
func (k *Keeper) Pin(ctx context.Context, path string, change pins.Change) (vat.Pin, error) {
	pin, err := once(ctx, k.await, caughtUp, func(v *vat.Vat, p parts) (vat.Pin, error) {
		path, err := p.pinnedAt(v, path, change)
		if err != nil {
			return vat.Pin{}, err
		}
		return p.pins.Edit(v, path, change)
	})
	if err != nil {
		return pin, err
	}
	return pin, k.CatchUp(ctx)
}

// Pins lists the vat's pins.
func (k *Keeper) Pins(ctx context.Context) ([]vat.Pin, error) {
	return once(ctx, k.await, caughtUp, func(_ *vat.Vat, p parts) ([]vat.Pin, error) { return p.pins.All(), nil })
}

// DirHolds answers from memory with the vat's holds on directories; nil if they have not been read.
// The pointer is another whenever they may have changed, or the vat wants an offer.
func (k *Keeper) DirHolds() *[]pins.DirHold { return k.shared.own.Load() }

// Opening reports whether the vat's pins are about to be read for the first time.
func (k *Keeper) Opening() bool {
	return k.DirHolds() == nil && k.Status().State == api.StateScanning && k.BlockedFor() < SlowAfter
}

// OfferHolds has the vat adopt the shared holds in its next turn.
func (k *Keeper) OfferHolds(view pins.View) {
	k.shared.offered.Store(&view)
	k.inbox.urgent.Send()
}

// AdoptHolds has the vat adopt the shared holds. They are in force, and on the vat, when it returns.
func (k *Keeper) AdoptHolds(ctx context.Context, view pins.View) error {
	err := k.await(ctx, request{needs: caughtUp, run: func(v *vat.Vat, p parts) (bool, error) {
		return true, errors.Join(p.pins.Adopt(v, view), p.pins.Save(v))
	}})
	if err != nil {
		return err
	}
	return k.CatchUp(ctx)
}

// loadPins reads the pins. A vat that is new or has been away may lack some, and waits for them.
func (l *loop) loadPins(v *vat.Vat) error {
	if err := l.pins.Load(v); err != nil {
		return err
	}
	if l.ledger.Last().Status.ID == "" {
		l.shared.offered.Store(nil) // it may be from long ago
		l.pins.AwaitShared(l.env.AwaitHolds)
	}
	l.tellDirHolds()
	return nil
}

// tendPins takes what the node has offered, saves the pins, and tells the node of them.
func (l *loop) tendPins(v *vat.Vat) error {
	if view := l.shared.offered.Swap(nil); view != nil {
		if err := l.pins.Adopt(v, *view); err != nil {
			event.Refused.Log(l.env.Log, "a hold on a directory could not be taken over from another vat: "+err.Error(), event.Vat(l.name))
		}
	}
	if !l.env.previewOnly {
		_ = l.pins.Save(v) // tried again each turn; the old file leads to the same pins
	}
	l.tellDirHolds()
	l.env.Alerts.Set(event.HeldDataLost, l.name, l.pins.LossReport())
	return nil
}

func (l *loop) tellDirHolds() {
	if list, changed := l.pins.DirHolds(); changed {
		l.shared.own.Store(&list)
		l.env.StateChanged(l.name)
	}
}
