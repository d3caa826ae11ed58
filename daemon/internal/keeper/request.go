package keeper

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// freshness is how current the index must be before a request is served.
type freshness int

const (
	asItIs    freshness = iota
	caughtUp            // with every event from before the request
	scanned             // and with any scan under way; on a polled vat, a new one
	rescanned           // with a new scan of the whole vat
)

// A request is work that somebody wants done on the loop's goroutine.
type request struct {
	ctx   context.Context
	needs freshness
	// confirm and rebuild act as the vat is attached, which may fail without them.
	confirm, rebuild bool
	// aside says that run is done in one call, and uses none of the parts. It does
	// not have to wait for a batch to be unlinked.
	aside bool
	// countDirs ends the exemption of directories.
	countDirs bool
	// collect, if set, gets every deletion from the moment of the request.
	collect func([]store.Decision)
	// run is called once a turn until it is done. It may be nil.
	run func(*vat.Vat, parts) (done bool, err error)
	// giveUp, if set, is asked now and then while the caller waits.
	giveUp func() error
	result chan error

	prepared bool
	lastScan int // the newest scan to wait for; 0 until that is known
}

// An inbox is how the loop is reached.
type inbox struct {
	urgent   wake.Signal // for a turn at once
	changed  wake.Signal // for one after gather
	requests chan *request
	aside    chan func(*vat.Vat)
	queued   atomic.Int32 // requests that wait to be handed over
}

func newInbox() *inbox {
	return &inbox{urgent: wake.NewSignal(), changed: wake.NewSignal(), requests: make(chan *request), aside: make(chan func(*vat.Vat))}
}

// accept adds the new requests to those whose callers still wait.
func (in *inbox) accept(requests []*request) []*request {
	for requests = slices.DeleteFunc(requests, func(r *request) bool { return r.ctx.Err() != nil }); ; {
		select {
		case r := <-in.requests:
			requests = append(requests, r)
		default:
			return requests
		}
	}
}

// checkEvery is how often a waiting caller looks whether the disk hangs.
const checkEvery = tick / 4

// await hands r to the loop and waits. If it returns an error, r.run may
// still be running, so what that writes must not be read.
func (k *Keeper) await(ctx context.Context, r request) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.ctx, r.result = ctx, make(chan error, 1)
	check := time.NewTicker(checkEvery)
	defer check.Stop()
	requests, aside := k.inbox.requests, k.inbox.aside
	if !r.aside {
		aside = nil
	}
	runAside := func(v *vat.Vat) {
		_, err := r.run(v, parts{})
		r.result <- err
	}
	k.inbox.queued.Add(1)
	handedOver := sync.OnceFunc(func() { requests, aside = nil, nil; k.inbox.queued.Add(-1) })
	defer handedOver()
	for k.BlockedFor() <= k.env.Patience.Stall {
		select {
		case requests <- &r:
			handedOver()
		case aside <- runAside:
			handedOver()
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
	return unavailable(k.Status())
}

// An awaiter is Keeper.await.
type awaiter func(context.Context, request) error

// once runs fn on the loop's goroutine, and returns what it returns.
func once[T any](ctx context.Context, await awaiter, needs freshness, fn func(*vat.Vat, parts) (T, error)) (T, error) {
	var result, zero T
	err := await(ctx, request{needs: needs, run: func(v *vat.Vat, p parts) (_ bool, err error) {
		result, err = fn(v, p)
		return true, err
	}})
	if err != nil {
		return zero, err
	}
	return result, nil
}

// Refresh waits for a turn, so that Status has what the keeper has been told of.
// Unlike CatchUp it writes nothing, and lets an idle disk sleep.
func (k *Keeper) Refresh(ctx context.Context) error { return k.await(ctx, request{}) }

// CatchUp waits until the index has every change that events told of before the call.
func (k *Keeper) CatchUp(ctx context.Context) error { return k.await(ctx, request{needs: caughtUp}) }

// AwaitScans is CatchUp that also waits for the vat to be known whole.
func (k *Keeper) AwaitScans(ctx context.Context) error { return k.await(ctx, request{needs: scanned}) }

// AwaitKnown waits until the index can be gone on from.
func (k *Keeper) AwaitKnown(ctx context.Context) error {
	return k.await(ctx, request{run: func(_ *vat.Vat, p parts) (bool, error) { return p.indexer.Known(), nil }})
}

// Rescan compares the index with the whole disk, or builds it anew, and waits.
func (k *Keeper) Rescan(ctx context.Context, rebuild bool) error {
	return k.await(ctx, request{needs: rescanned, rebuild: rebuild})
}

// Confirm says yes to what the vat waits for: a change that deletes much,
// another disk under its name, deleting on though it has freed nothing, or counting all its directories.
func (k *Keeper) Confirm(ctx context.Context) error {
	switch s := k.Status(); {
	case s.State == api.StateNeedsConfirm, s.State == api.StateWrongDisk, s.State == api.StateNotFreeing:
		return k.await(ctx, request{confirm: true})
	case s.ExemptBytes > 0:
		return k.await(ctx, request{countDirs: true})
	default:
		return api.Errorf(api.CodeBadRequest, "vat %s is %s, and waits for no confirmation", k.name, s.State)
	}
}
