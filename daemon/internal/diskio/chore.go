package diskio

import (
	"context"
	"sync/atomic"
	"time"
)

// A Chore is work that a loop does a little at a time, such as a scan. The loop must
// never wait for the gate, so the chore stands in line for it. It is for one goroutine.
type Chore struct {
	Gate *Gate
	// Wake is called when a turn has come.
	Wake func()

	inLine, due atomic.Bool
}

// Limited reports whether the work should be cut small.
func (c *Chore) Limited() bool {
	_, limited := c.Gate.Allowance()
	return limited
}

// Waiting reports whether Begin has said no, and the turn has not come yet.
func (c *Chore) Waiting() bool { return c.inLine.Load() }

// Begin reports whether a piece of the work may go now, and then done must be called after it.
// Otherwise it asks for a turn.
func (c *Chore) Begin() (done func(), now bool) {
	d := c.Gate.disk.Load()
	if d == nil {
		return func() {}, true
	} else if c.due.Swap(false) {
		began := time.Now()
		return func() { d.charge(time.Since(began).Seconds()) }, true
	}
	if !c.inLine.Swap(true) {
		go func() {
			_ = d.await(context.Background(), 0) // it fails only with its context
			c.due.Store(true)
			c.inLine.Store(false)
			c.Wake()
		}()
	}
	return nil, false
}
