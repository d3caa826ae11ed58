// Package diskio has one gate for each disk on which streams are admitted. All of vatd's own
// I/O passes through it, in small pieces that together take only the time which the promises
// leave. A vat whose disk has no stream has an open gate, which costs one atomic load.
//
// The gate spaces the starts of pieces, and nobody holds it while the disk works. So a piece
// that hangs, or that waits for a vat's keeper, keeps nobody else out.
package diskio

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/policy/device"
)

// An Allowance is what the promises on a disk leave for vatd's own work.
type Allowance struct {
	// Disk is equal for the vats that share it. For a block device it is its directory in sysfs.
	Disk  string
	Model device.Model
	Share float64 // of the disk's time; above 0
	Piece int64   // the most bytes in one request
}

// PieceTime is how long a whole piece keeps the disk busy, whether it is read or written.
func (a Allowance) PieceTime() float64 {
	return max(a.Model.ServiceTime(float64(a.Piece)), a.Model.WriteTime(float64(a.Piece)))
}

// Rate is the bytes a second that pass in whole pieces.
func (a Allowance) Rate() float64 { return a.Share * float64(a.Piece) / a.PieceTime() }

// Gates holds a node's gates. Its zero value is ready, with all of them open.
type Gates struct {
	mu    sync.Mutex
	vats  map[string]*Gate
	disks map[string]*disk
}

// Of returns a vat's way to the gate of its disk.
func (gs *Gates) Of(vat string) *Gate {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	return gs.of(vat)
}

func (gs *Gates) of(vat string) *Gate {
	if gs.vats == nil {
		gs.vats = map[string]*Gate{}
	}
	if gs.vats[vat] == nil {
		gs.vats[vat] = &Gate{}
	}
	return gs.vats[vat]
}

// Limit holds the named vats to their allowances, and opens the gates of all others.
func (gs *Gates) Limit(allowances map[string]Allowance) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	disks := map[string]*disk{}
	for vat, a := range allowances {
		d := gs.disks[a.Disk]
		if d == nil {
			d = disks[a.Disk]
		}
		if d == nil {
			d = &disk{head: make(chan struct{}, 1), changed: wake.NewSignal()}
		}
		d.allow(&a)
		disks[a.Disk] = d
		gs.of(vat).disk.Store(d)
	}
	for vat, g := range gs.vats {
		if _, limited := allowances[vat]; !limited {
			g.disk.Store(nil)
		}
	}
	for key, d := range gs.disks {
		if disks[key] == nil {
			d.allow(nil)
		}
	}
	gs.disks = disks
}

// A Gate is one vat's way to its disk. It is safe for concurrent use, and its zero value is open.
type Gate struct {
	disk            atomic.Pointer[disk] // nil while it is open
	requests, bytes atomic.Int64         // written
}

// Allowance returns what the gate lets through. Without streams on the disk, limited is false.
func (g *Gate) Allowance() (_ Allowance, limited bool) {
	if d := g.disk.Load(); d != nil {
		if a := d.allowance.Load(); a != nil {
			return *a, true
		}
	}
	return Allowance{}, false
}

// Written counts what vatd has written to the vat since the start, which the
// disk's counters cannot tell from other programs' writes.
func (g *Gate) Written() (requests, bytes int64) { return g.requests.Load(), g.bytes.Load() }

// Commit runs work, which makes a file durable, in its turn. With admitted set it
// goes at once, since a stream has been charged for it.
func (g *Gate) Commit(ctx context.Context, admitted bool, work func() error) error {
	g.requests.Add(device.CommitRequests)
	if admitted {
		return work()
	}
	return g.inTurn(ctx, func(m device.Model) float64 { return m.CommitTime() }, work)
}

// Owe starts on work that cannot wait, as it has locks or comes in one block.
// The time until done is called is taken from those who come after.
func (g *Gate) Owe() (done func()) {
	d := g.disk.Load()
	if d == nil {
		return func() {}
	}
	began := time.Now()
	return func() { d.charge(time.Since(began).Seconds()) }
}

// inTurn runs work once what went before has been paid for. It is charged its cost, in seconds
// of the disk's time, or less if it ends sooner, as it does when the page cache serves it.
func (g *Gate) inTurn(ctx context.Context, cost func(device.Model) float64, work func() error) error {
	a, limited := g.Allowance()
	d := g.disk.Load()
	if !limited || d == nil {
		return work()
	}
	seconds := cost(a.Model)
	if err := d.await(ctx, seconds); err != nil {
		return err
	}
	began := time.Now()
	defer func() { d.charge(min(time.Since(began).Seconds()-seconds, 0)) }()
	return work()
}

// A disk keeps the account of the vats that share it.
type disk struct {
	allowance atomic.Pointer[Allowance] // nil once the last stream has gone
	head      chan struct{}             // full while somebody is first in line; the rest wait in order
	changed   wake.Signal

	mu sync.Mutex
	// debt is seconds of the disk's time, which the share pays off. Work that comes late may
	// catch up by one piece, so it goes below 0 by that much.
	debt float64
	at   time.Time
}

func (d *disk) allow(a *Allowance) {
	d.charge(0) // up to now, the old share has paid
	d.allowance.Store(a)
	d.changed.Send()
}

// charge adds to the debt, and returns how long it takes to pay off.
func (d *disk) charge(seconds float64) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	a, now := d.allowance.Load(), time.Now()
	if a == nil {
		return 0
	}
	least := -a.PieceTime()
	d.debt, d.at = max(max(d.debt-a.Share*now.Sub(d.at).Seconds(), least)+seconds, least), now
	if seconds < 0 {
		d.changed.Send()
	}
	return time.Duration(d.debt / a.Share * float64(time.Second))
}

// await returns when it is the caller's turn, and charges it.
func (d *disk) await(ctx context.Context, seconds float64) error {
	select {
	case d.head <- struct{}{}:
		defer func() { <-d.head }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for wait := d.charge(0); wait > 0; wait = d.charge(0) {
		if !wake.After(ctx, wait, d.changed) {
			return ctx.Err()
		}
	}
	d.charge(seconds)
	if a := d.allowance.Load(); a != nil {
		a.awaitLull(ctx)
	}
	return nil
}
