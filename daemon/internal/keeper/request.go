package keeper

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// freshness is how current the index must be before a request is served.
type freshness int

const (
	asItIs    freshness = iota
	caughtUp            // with every event from before the request
	whole               // and with any scan under way; on a polled vat, a new one
	rescanned           // with a new scan of the whole vat
)

// A request is work that somebody wants done on the keeper's goroutine.
type request struct {
	ctx   context.Context
	needs freshness
	// confirm and rebuild act as the vat is attached, which may fail without them.
	confirm, rebuild bool
	// aside says that run is done in one call, and needs nothing that deleting
	// changes. It does not have to wait for a batch to be unlinked.
	aside bool
	// collect, if set, gets every deletion from the moment of the request.
	collect func([]store.Decision)
	// run is called once a turn until it is done. It may be nil.
	run func(v *vat.Vat) (done bool, err error)
	// giveUp, if set, is asked now and then while the caller waits.
	giveUp func() error
	result chan error

	prepared bool
	lastScan int // the newest scan to wait for; 0 until that is known
}

// await hands r to the goroutine and waits. If it returns an error, r.run may
// still be running, so what that writes must not be read.
func (k *Keeper) await(ctx context.Context, r request) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.ctx, r.result = ctx, make(chan error, 1)
	check := time.NewTicker(tick / 4)
	defer check.Stop()
	k.knocking.Add(1)
	admitted := sync.OnceFunc(func() { k.knocking.Add(-1) })
	defer admitted()
	for incoming := k.incoming; k.BlockedFor() <= k.env.Patience.Stall; {
		select {
		case incoming <- &r:
			incoming = nil
			admitted()
		case err := <-r.result:
			return err
		case <-check.C:
			if r.giveUp != nil {
				if err := r.giveUp(); err != nil {
					return err
				}
			}
		case <-k.done:
			return api.Errorf(api.CodeUnavailable, "vat %s is shutting down", k.name)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return k.unavailable()
}

// once runs fn on the goroutine, and returns what it returns.
func once[T any](ctx context.Context, k *Keeper, needs freshness, fn func(*vat.Vat) (T, error)) (T, error) {
	var result, zero T
	err := k.await(ctx, request{needs: needs, run: func(v *vat.Vat) (_ bool, err error) {
		result, err = fn(v)
		return true, err
	}})
	if err != nil {
		return zero, err
	}
	return result, nil
}

func (k *Keeper) unavailable() error {
	s := k.Status()
	return api.Errorf(api.CodeUnavailable, "vat %s is %s: %s", k.name, s.State, s.Detail)
}

func (k *Keeper) accept() {
	k.requests = slices.DeleteFunc(append(k.requests, k.later...), func(r *request) bool { return r.ctx.Err() != nil })
	k.later = nil
	for {
		select {
		case r := <-k.incoming:
			k.requests = append(k.requests, r)
		default:
			return
		}
	}
}

func (k *Keeper) prepareRequests(v *vat.Vat) {
	catchUp := false
	for _, r := range k.requests {
		if r.prepared {
			continue
		}
		r.prepared, catchUp = true, catchUp || r.needs >= caughtUp
		if r.needs == rescanned || r.needs == whole && k.polled() {
			k.scans.add("", true)
		}
	}
	if catchUp && k.watcher != nil {
		k.watcher.CatchUp(v)
	}
}

// serveAside serves a request in the middle of a turn if it may be, and else keeps it for the next.
func (k *Keeper) serveAside(v *vat.Vat, r *request) {
	if !r.aside {
		k.later = append(k.later, r)
		return
	}
	v.Forget()
	_, err := r.run(v)
	r.result <- err
}

// wanted reports whether somebody is waiting for anything other than the end of a whole scan.
// It may be called beside the goroutine while that is scanning.
func (k *Keeper) wanted() bool {
	return k.knocking.Load() > 0 || slices.ContainsFunc(k.requests, func(r *request) bool { return r.needs < whole })
}

func (k *Keeper) serveRequests(v *vat.Vat) (fault error) {
	k.requests = slices.DeleteFunc(slices.Clone(k.requests), func(r *request) bool {
		if r.lastScan == 0 {
			r.lastScan = k.scans.count
		}
		if fault != nil || r.needs >= caughtUp && k.scans.waiting(r.lastScan, r.needs >= whole) {
			return false
		}
		done, err := true, error(nil)
		if r.run != nil {
			done, err = r.run(v)
		}
		if k.beat(); errors.Is(err, store.ErrReplaced) {
			fault = err // the request is served again once the index is back
			r.lastScan = 0
			return false
		}
		if done || err != nil {
			r.result <- err
		}
		return done || err != nil
	})
	return fault
}

// CatchUp waits until the index has every change that events told of before the call.
func (k *Keeper) CatchUp(ctx context.Context) error { return k.await(ctx, request{needs: caughtUp}) }

// AwaitScans is CatchUp that also waits for the vat to be known whole.
func (k *Keeper) AwaitScans(ctx context.Context) error { return k.await(ctx, request{needs: whole}) }

// AwaitKnown waits until the index can be gone on from.
func (k *Keeper) AwaitKnown(ctx context.Context) error {
	return k.await(ctx, request{run: func(*vat.Vat) (bool, error) { return k.known(), nil }})
}

// Rescan compares the index with the whole disk, or builds it anew, and waits.
func (k *Keeper) Rescan(ctx context.Context, rebuild bool) error {
	return k.await(ctx, request{needs: rescanned, rebuild: rebuild})
}

// Confirm says yes to what the vat waits for: a change that deletes much,
// another disk under its name, or deleting on though it has freed nothing.
func (k *Keeper) Confirm(ctx context.Context) error {
	switch s := k.Status(); s.State {
	case api.StateNeedsConfirm, api.StateWrongDisk, api.StateNotFreeing:
		return k.await(ctx, request{confirm: true})
	default:
		return api.Errorf(api.CodeBadRequest, "vat %s is %s, and waits for no confirmation", k.name, s.State)
	}
}

// Index returns the vat's index, for reading.
func (k *Keeper) Index() (*store.Index, error) {
	if ix := k.index.Load(); ix != nil {
		return ix, nil
	}
	return nil, k.unavailable()
}

// Open opens the vat for the caller's own I/O, if it is the disk that the index describes.
func (k *Keeper) Open() (*vat.Vat, error) {
	s := k.Status()
	if s.ID == "" || s.State == api.StateStalled {
		return nil, k.unavailable()
	}
	v, err := vat.Open(k.path, k.name)
	if err == nil && v.ID() != s.ID {
		v.Close()
		err = fmt.Errorf("%w in %s", vat.ErrOtherVat, k.path)
	}
	if err != nil {
		signal(k.urgent)
		return nil, api.Errorf(api.CodeUnavailable, "vat %s: %v", k.name, err)
	}
	return v, nil
}

// Refresh waits for a turn, so that Status has what the keeper has been told of.
// Unlike CatchUp it writes nothing, and lets an idle disk sleep.
func (k *Keeper) Refresh(ctx context.Context) error { return k.await(ctx, request{}) }
