// Package wake has the two ways in which the daemon's loops are woken: by a
// signal that never blocks its sender, and by time.
package wake

import (
	"context"
	"time"
)

// A Signal wakes one goroutine. Signals sent while it is busy count as one.
type Signal chan struct{}

// NewSignal returns a signal that has not been sent.
func NewSignal() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// After waits for the pause to pass or for early, which may be nil. It returns
// false once ctx has ended.
func After(ctx context.Context, pause time.Duration, early Signal) bool {
	select {
	case <-time.After(pause):
	case <-early:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
