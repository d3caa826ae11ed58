// Package keeper runs one vat: it keeps the index equal to the disk, accounts
// for room, and deletes.
//
// Each vat has a goroutine of its own, so a disk that hangs stops no other. That
// goroutine alone changes the index and the pins, one turn at a time. What
// placing needs is copied at each turn into the ledger, whose lock is never held
// across I/O.
package keeper

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// tick is the longest that a vat goes unlooked at.
	tick = time.Second
	// gather is how long events pile up before they are indexed in one commit.
	gather = 20 * time.Millisecond
)

// Env is what a node's keepers share.
type Env struct {
	Store  *store.Store
	Clock  *clock.Clock
	Log    *slog.Logger
	Alerts *event.Alerts
	Meter  *readload.Meter
	// StateChanged is called when a vat's state has changed, and Arrived with the
	// bytes that writers have added to a class. Neither may block.
	StateChanged func(vat string)
	Arrived      func(class string, bytes int64)
	Patience     Patience
	// Calls counts the calls that the node has taken.
	Calls func() int64
}

// Patience is how long a keeper waits before it gives up on things.
type Patience struct {
	Stall time.Duration // on a disk that does not answer
	Free  time.Duration // on the space of deleted files
	Avoid time.Duration // before it trusts a vat again after a failed write
}

// DefaultPatience suits real disks.
var DefaultPatience = Patience{Stall: 30 * time.Second, Free: 5 * time.Second, Avoid: 30 * time.Second}

// A Keeper runs one vat. Its exported methods are safe for concurrent use.
type Keeper struct {
	name, path string
	env        Env
	passive    bool // it only looks: see Preview

	config    atomic.Pointer[config.Config] // the latest
	index     atomic.Pointer[store.Index]   // nil until the store has been read
	busySince atomic.Int64                  // on the scale of sinceStart; 0 while idle
	finding   atomic.Int32                  // calls of Find that the disk has left waiting
	knocking  atomic.Int32                  // requests that wait to be handed over
	urgent    chan struct{}
	events    chan struct{}
	incoming  chan *request
	done      chan struct{}
	errands   errands
	ledger    ledger
	meter     *readload.Vat

	// The rest belongs to the goroutine.
	rules    rules
	facts    facts
	attached attachment
	requests []*request
	later    []*request // taken in during this turn, for the next
	watcher  *vat.Watcher
	pins     pinSet
	scans    scanQueue
	stale    map[string]bool // paths to look at again
	swollen  swollen
	settled  settlement
	space    vat.Space
	reserve  int64 // the file system's blocks for root, in bytes, when last they were whole; -1 if never
	lag      lag
	deleter  deleter
	heads    map[string]head
}

// New returns the keeper of a configured vat. Call Run once.
func New(name string, cfg *config.Config, env Env) *Keeper {
	k := &Keeper{name: name, path: cfg.Vat(name).Path, env: env,
		urgent: make(chan struct{}, 1), events: make(chan struct{}, 1), incoming: make(chan *request), done: make(chan struct{}),
		stale: map[string]bool{}, heads: map[string]head{}, reserve: -1}
	k.config.Store(cfg)
	k.ledger.init()
	k.meter = env.Meter.Add(k.path, k.classOfRead)
	return k
}

// Name is the vat's name.
func (k *Keeper) Name() string { return k.name }

// Path is the vat's directory.
func (k *Keeper) Path() string { return k.path }

// Configure hands over a new configuration, in which the vat has the same path.
func (k *Keeper) Configure(cfg *config.Config) {
	k.config.Store(cfg)
	signal(k.urgent)
}

// Done is closed when Run has returned.
func (k *Keeper) Done() <-chan struct{} { return k.done }

// Run works until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	defer close(k.done)
	defer k.meter.Close()
	defer k.detach()
	defer k.summarize(true)
	for ctx.Err() == nil {
		k.beat()
		more := k.turn()
		k.busySince.Store(0)
		if !more && len(k.later) == 0 {
			k.rest(ctx)
		}
	}
}

func (k *Keeper) rest(ctx context.Context) {
	wait := tick
	if len(k.requests) > 0 || k.lag.pending() > 0 {
		wait = gather
	}
	timer, events := time.NewTimer(wait), k.events
	defer timer.Stop()
	for {
		select {
		case <-events:
			events = nil
			timer.Reset(gather)
			continue
		case r := <-k.incoming:
			k.requests = append(k.requests, r)
		case <-k.urgent:
		case <-timer.C:
		case <-ctx.Done():
		}
		return
	}
}

// turn does a bounded piece of every kind of work, and reports whether more is waiting.
func (k *Keeper) turn() (more bool) {
	k.accept()
	v, err := k.attach()
	if err == nil {
		more, err = k.work(v)
		v.Close()
	}
	if errors.Is(err, store.ErrReplaced) {
		k.index.Store(nil)
		k.detach()
		return true
	} else if err != nil {
		k.detach()
		k.publishFault(err)
		k.requests = slices.DeleteFunc(k.requests, func(r *request) bool { r.result <- k.unavailable(); return true })
		return false
	}
	k.summarize(false)
	return more
}

func (k *Keeper) work(v *vat.Vat) (more bool, err error) {
	k.prepareRequests(v)
	for _, step := range []func(*vat.Vat) error{k.takeChanges, k.tendPins, k.advanceScans, k.measure, k.serveRequests} {
		if err := step(v); err != nil {
			return false, err
		}
		k.beat()
	}
	more, err = k.deleteBatch(v, 0)
	return more || len(k.scans.pending) > 0 || len(k.stale) > 0, err
}

var started = time.Now()

func sinceStart() time.Duration { return time.Since(started) + 1 }

// beat shows that the goroutine is not stuck.
func (k *Keeper) beat() { k.busySince.Store(int64(sinceStart())) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
