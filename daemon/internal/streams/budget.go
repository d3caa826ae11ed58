package streams

import (
	"context"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

const (
	// A stream whose requests come at random would queue without end if it were
	// held to its very rate. So it may go somewhat faster, and ahead by some bursts:
	// more of the one over a short time, more of the other over a long one. A
	// Poisson stream then has one or two requests in a hundred held back.
	shortTolerance, shortBursts = 1.2, 12
	longTolerance, longBursts   = 1.05, 60
	// A stream may run ahead of its rate by so many seconds' worth. What is seen
	// from outside comes in lumps and is partly guessed, so it gets more.
	passingSlack  = 0.25
	observedSlack = 10.0
	// longPhases is how many ON phases' worth a stream may run ahead of its mean.
	longPhases = 5
)

// bucket is a token bucket that can be overdrawn, which rate.Limiter's cannot.
type bucket struct{ rate, depth, used float64 }

// budget is what a stream may do, in requests of its declared size: its rate
// while ON, and its mean rate over ON and OFF.
type budget struct {
	buckets [2]bucket
	at      time.Time
}

// largest is the size of a large burst of the stream's, in requests of its mean size.
func largest(s api.Stream) float64 {
	return max(s.Burst, 1) + s.RequestVariance/max(s.RequestSize*s.RequestSize, 1)
}

func newBudget(s api.Stream, slack float64) budget {
	depth := func(bursts float64) float64 { return max(bursts*largest(s), slack*s.Rate) }
	return budget{buckets: [2]bucket{
		{rate: shortTolerance * s.Rate, depth: depth(shortBursts)},
		{rate: longTolerance * s.Rate * declared(s, nil).Duty(), depth: depth(longBursts) + longPhases*s.On*s.Rate},
	}}
}

// take uses up requests, and returns how long it is until they are paid for.
func (b *budget) take(requests float64, now time.Time) (wait time.Duration) {
	elapsed := 0.0
	if now.After(b.at) {
		elapsed, b.at = now.Sub(b.at).Seconds(), now
	}
	for i := range b.buckets {
		k := &b.buckets[i]
		k.used = max(max(k.used-k.rate*elapsed, 0)+requests, 0)
		wait = max(wait, duration((k.used-k.depth)/k.rate))
	}
	return wait
}

func duration(seconds float64) time.Duration {
	return time.Duration(min(max(seconds, 0), 1e9) * float64(time.Second))
}

func (b *budget) overdrawn() bool {
	return b.buckets[0].used > b.buckets[0].depth || b.buckets[1].used > b.buckets[1].depth
}

func (b *budget) inherit(old budget) {
	b.at = old.at
	for i, k := range old.buckets {
		b.buckets[i].used = k.used / k.depth * b.buckets[i].depth
	}
}

// Requests is how many requests of the declared size so many bytes make.
func (e *Entry) Requests(bytes float64) float64 {
	if e.RequestSize == 0 {
		return 0
	}
	return bytes / e.RequestSize
}

// throttle returns once the stream may make so many more requests, and no sooner than least.
func (e *Entry) throttle(ctx context.Context, requests float64, least time.Duration, now time.Time) error {
	e.mu.Lock()
	wait := max(e.passing.take(requests, now), least, 0)
	e.throttled += wait
	e.mu.Unlock()
	if wait <= 0 {
		return nil
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		e.mu.Lock()
		defer e.mu.Unlock()
		e.passing.take(-requests, now)
		return ctx.Err()
	}
}

// Placed notes room that was handed to the stream's writer. A file of that size
// may then appear at once without being taken for a burst.
func (e *Entry) Placed(bytes int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if more := e.Requests(float64(bytes)) - e.placed; more > 0 {
		e.placed += more
		for i := range e.observed.buckets {
			e.observed.buckets[i].depth += more
		}
	}
}

// Observe charges the stream with requests that vatd could not hold back.
func (e *Entry) Observe(requests float64, now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.observed.take(requests, now)
	for i := range e.observed.buckets { // the flag goes soon after the stream has stopped
		k := &e.observed.buckets[i]
		k.used = min(k.used, k.depth+observedSlack*k.rate)
	}
}
