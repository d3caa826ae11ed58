package keeper

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// SlowAfter is how long a vat may be blocked before others are tried first.
const SlowAfter = 2 * time.Second

// activity is the I/O under way on a vat: the loop's, and that of other goroutines.
// An idle loop only reads, from caches, so it is they who find out that a disk takes no writes.
type activity struct {
	loop   atomic.Int64 // its last progress, on the scale of sinceStart; 0 while it rests
	mu     sync.Mutex
	began  []time.Duration // on the same scale, ascending
	oldest atomic.Int64    // began[0], or 0
}

var started = time.Now()

func sinceStart() time.Duration { return time.Since(started) + 1 }

func elapsed(since *atomic.Int64) time.Duration {
	if t := since.Load(); t != 0 {
		return sinceStart() - time.Duration(t)
	}
	return 0
}

// progress shows that the loop is not stuck.
func (a *activity) progress() { a.loop.Store(int64(sinceStart())) }

// TrackIO counts the caller's I/O towards BlockedFor until done is called.
func (k *Keeper) TrackIO() (done func()) {
	a := &k.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	began := sinceStart()
	a.began = append(a.began, began)
	a.oldest.Store(int64(a.began[0]))
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		i, _ := slices.BinarySearch(a.began, began)
		a.began = slices.Delete(a.began, i, i+1)
		a.oldest.Store(int64(cmp.Or(a.began...)))
	}
}

// BlockedFor is how long the loop, or tracked I/O, has been waiting for the disk or the store.
func (k *Keeper) BlockedFor() time.Duration {
	return max(elapsed(&k.activity.loop), elapsed(&k.activity.oldest))
}
