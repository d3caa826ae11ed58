// Package keeper runs one vat. Its loop drives the parts in the packages below:
// the indexer, the pins, the gauge and the reclaimer, and copies what placing
// needs into the ledger.
//
// Each vat has a goroutine of its own, so a disk that hangs stops no other. That
// goroutine alone changes the index and the pins, and unlinks, one turn at a time.
// A Keeper is the handle through which other goroutines ask it for things.
package keeper

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/sizes"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Env is what a node's keepers share.
type Env struct {
	// Step, if set, is called between the steps of removing an object, where a test may end the process.
	Step        func(name string)
	Store       *store.Store
	Clock       *clock.Clock
	Log         *slog.Logger
	Alerts      *event.Alerts
	Meter       *readload.Meter
	Gates       *diskio.Gates
	FileSystems *ledger.FileSystems
	Census      *sizes.Census
	Reach       *sizes.Reach
	// StateChanged is called when a vat's state or its shared holds have changed, and Arrived with the
	// bytes that writers have added to a class. Neither may block.
	StateChanged func(vat string)
	Arrived      func(class string, bytes int64)
	// Grew is told how the bytes came that a class has grown by on a vat. It may not block either.
	Grew     func(vat, class string, growth ledger.Growth)
	Patience Patience
	// Calls counts the calls that the node has taken.
	Calls func() int64
	// AwaitHolds is the longest that a vat which has just appeared waits for OfferHolds before it deletes.
	AwaitHolds time.Duration

	previewOnly bool // see Preview
}

// Patience is how long a keeper waits before it gives up on things.
type Patience struct {
	Stall time.Duration // on a disk that does not answer
	Free  time.Duration // on the space of deleted files
	Avoid time.Duration // before it trusts a vat again after a failed write
}

// DefaultPatience suits real disks.
var DefaultPatience = Patience{Stall: 30 * time.Second, Free: 5 * time.Second, Avoid: 30 * time.Second}

// Status is a vat as of its keeper's last turn.
type Status = ledger.Status

// A Keeper is safe for concurrent use.
type Keeper struct {
	name, path string
	env        Env
	config     atomic.Pointer[config.Config] // the latest
	ledger     *ledger.Ledger
	dirs       ledger.Dirs
	meter      *readload.Vat
	gate       *diskio.Gate
	inbox      *inbox
	activity   activity
	shared     sharedHolds
	index      func() *store.Index
	run        func(context.Context)
	done       chan struct{}
	finding    atomic.Int32 // calls of Find that the disk has left waiting
}

// New returns the keeper of a configured vat. Call Run once.
func New(name string, cfg *config.Config, env Env) *Keeper {
	k := &Keeper{name: name, path: cfg.Vat(name).Path, env: env, gate: env.Gates.Of(name), inbox: newInbox(), done: make(chan struct{})}
	k.config.Store(cfg)
	k.ledger = ledger.New(name, k.path, k.BlockedFor, env.Patience.Stall)
	k.meter = env.Meter.Add(k.path, func(path string) readload.Kind {
		f, found := k.indexed(path)
		if !found { // it has only just been written
			return readload.Kind{Class: f.Class}
		}
		return readload.Kind{Class: f.Class, Band: readload.BandOf(env.Clock.Now().Sub(time.Unix(0, f.Written)))}
	})
	l := &loop{name: name, path: k.path, env: env, latest: k.config.Load, ledger: k.ledger, dirs: &k.dirs, meter: k.meter, inbox: k.inbox, activity: &k.activity, shared: &k.shared}
	l.assemble()
	k.index, k.run = l.indexer.Index, l.run
	return k
}

// Name is the vat's name.
func (k *Keeper) Name() string { return k.name }

// Path is the vat's directory.
func (k *Keeper) Path() string { return k.path }

// Status answers from memory.
func (k *Keeper) Status() Status { return k.ledger.Status() }

// Meter measures the vat's I/O. Whoever reads its files for vatd's own ends calls Own on it first.
func (k *Keeper) Meter() *readload.Vat { return k.meter }

// Gate is the way to the vat's disk for all of vatd's own reading and writing.
func (k *Keeper) Gate() *diskio.Gate { return k.gate }

// Configure hands over a new configuration, in which the vat has the same path.
func (k *Keeper) Configure(cfg *config.Config) {
	k.config.Store(cfg)
	k.inbox.urgent.Send()
}

// Run works until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	defer close(k.done)
	defer k.meter.Close()
	k.run(ctx)
}

// Done is closed when Run has returned.
func (k *Keeper) Done() <-chan struct{} { return k.done }

// Avoid keeps new data from the vat for a while after a write to it has failed.
// Nothing is deleted for that: the failure shows that the figures cannot be trusted.
func (k *Keeper) Avoid(cause string) {
	k.ledger.Avoid(time.Now().Add(k.env.Patience.Avoid), fmt.Sprintf("a write failed (%s); it is tried again after %v", cause, k.env.Patience.Avoid))
}

// SetDraining closes the vat to new data, or opens it again.
func (k *Keeper) SetDraining(draining bool) {
	k.ledger.SetDraining(draining)
	k.env.StateChanged(k.name)
}

// Incoming says what can still land on a vat that is draining; "" if nothing can.
func (k *Keeper) Incoming() string { return k.ledger.Incoming() }

// ReclassedAs returns the class that an admin has given to path or to a directory above it, or "".
func (k *Keeper) ReclassedAs(path string) (class string) {
	for reclassed := k.ledger.Last().Reclassed; len(reclassed) > 0 && class == "" && path != ""; path, _ = vat.Split(path) {
		class = reclassed[path]
	}
	return class
}

func unavailable(s Status) error {
	return api.Errorf(api.CodeUnavailable, "vat %s is %s: %s", s.Name, s.State, s.Detail)
}

// Index returns the vat's index, for reading.
func (k *Keeper) Index() (*store.Index, error) {
	if ix := k.index(); ix != nil {
		return ix, nil
	}
	return nil, unavailable(k.Status())
}

// Open opens the vat for the caller's own I/O, if it is the disk that the index describes.
func (k *Keeper) Open() (*vat.Vat, error) {
	s := k.Status()
	if s.ID == "" || s.State == api.StateStalled {
		return nil, unavailable(s)
	}
	v, err := vat.Open(k.path, k.name)
	if err == nil && v.ID() != s.ID {
		v.Close()
		err = fmt.Errorf("%w in %s", vat.ErrOtherVat, k.path)
	}
	if err != nil {
		k.inbox.urgent.Send()
		return nil, api.Errorf(api.CodeUnavailable, "vat %s: %v", k.name, err)
	}
	return v, nil
}
