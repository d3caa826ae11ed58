package keeper

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// SlowAfter is how long a vat may be silent before others are tried first.
const SlowAfter = 2 * time.Second

// errands is the I/O that other goroutines are doing on the vat. An idle keeper
// only reads, from caches, so it is they who find out that a disk takes no writes.
type errands struct {
	mu     sync.Mutex
	began  []time.Duration // on the scale of sinceStart, ascending
	oldest atomic.Int64    // began[0], or 0
}

// TrackIO counts the caller's I/O towards BlockedFor until done is called.
func (k *Keeper) TrackIO() (done func()) {
	e := &k.errands
	e.mu.Lock()
	defer e.mu.Unlock()
	began := sinceStart()
	e.began = append(e.began, began)
	e.oldest.Store(int64(e.began[0]))
	return func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		i, _ := slices.BinarySearch(e.began, began)
		if e.began = slices.Delete(e.began, i, i+1); len(e.began) > 0 {
			e.oldest.Store(int64(e.began[0]))
		} else {
			e.oldest.Store(0)
		}
	}
}

// BlockedFor is how long the keeper, or an errand, has been waiting for the disk or the store.
func (k *Keeper) BlockedFor() time.Duration {
	return max(elapsed(&k.busySince), elapsed(&k.errands.oldest))
}

func elapsed(since *atomic.Int64) time.Duration {
	if t := since.Load(); t != 0 {
		return sinceStart() - time.Duration(t)
	}
	return 0
}

// moveOn returns an error if the vat is slow and the claim's writer has another to go to.
func (c *Claim) moveOn() error {
	if silent := c.k.BlockedFor(); silent > SlowAfter && c.Elsewhere != nil && c.Elsewhere() {
		return c.refuse("has not answered for %v", silent.Round(time.Second))
	}
	return nil
}

// Draft opens the vat and starts a draft on it. A disk that hangs keeps a
// goroutine, which tidies up if the disk ever answers, but not the caller.
func (c *Claim) Draft(ctx context.Context) (*vat.Vat, *vat.Draft, error) {
	type outcome struct {
		v     *vat.Vat
		draft *vat.Draft
		err   error
	}
	result, left := make(chan outcome), make(chan struct{})
	defer close(left)
	go func() {
		defer c.k.TrackIO()()
		var o outcome
		if o.v, o.err = c.k.Open(); o.err == nil {
			if o.draft, o.err = o.v.Create(); o.err != nil {
				o.v.Close()
				o.v = nil
			}
		}
		select {
		case result <- o:
		case <-left:
			if o.err == nil {
				o.draft.Discard()
				o.v.Close()
			}
		}
	}()
	check := time.NewTicker(tick / 4)
	defer check.Stop()
	for c.k.BlockedFor() <= c.k.env.Patience.Stall {
		select {
		case o := <-result:
			return o.v, o.draft, o.err
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		case <-check.C:
			if err := c.moveOn(); err != nil {
				return nil, nil, err
			}
		}
	}
	return nil, nil, c.k.unavailable()
}
