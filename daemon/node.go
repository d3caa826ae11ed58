// Package daemon is the running node. It starts a keeper for each vat, takes part
// in epochs, and answers the API, tying packages vat, store and policy together.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/metrics"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/store"
)

// Options are what a node is started with.
type Options struct {
	Config *config.Config
	// Log gets the node's events. Nil discards them.
	Log *slog.Logger
	// Socket, if set, is served instead of the configured one.
	Socket net.Listener
	// Load, if set, reads the configuration again when a caller asks for a reload.
	Load func() (*config.Config, error)

	// For tests.
	wall     func() time.Time
	patience keeper.Patience
	moveStep func(name string)
}

// A Node is a running daemon.
type Node struct {
	name        string
	log         *slog.Logger
	alerts      *event.Alerts
	store       *store.Store
	clock       *clock.Clock
	env         keeper.Env
	server      *server.Server
	coordinator cluster.Coordinator
	cluster     *membership // nil on a lone node

	reloading sync.Mutex
	setup     atomic.Pointer[setup]
	plan      atomic.Pointer[cluster.Plan] // nil until there is one

	epochs   epochState
	traffic  traffic
	loads    loads
	spreads  spreaders
	names    nameLocks
	refusals refusalLog
	pulses   pulses

	moves     movement
	forecasts forecasts

	changed chan struct{} // a vat's state has
	ctx     context.Context
	stop    context.CancelFunc
	loops   sync.WaitGroup
}

// Start opens the state, starts the vats' keepers and serves the socket. It does
// not wait for the vats: one that is missing or slow holds up nothing else.
func Start(o Options) (_ *Node, err error) {
	cfg := o.Config
	n := &Node{name: cfg.Node.Name, log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)), changed: make(chan struct{}, 1)}
	n.alerts = event.NewAlerts(n.log, n.name)
	rights, err := newRights(cfg)
	if err != nil {
		return nil, err
	}
	scrapes, err := listenForMetrics(cfg)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil && scrapes != nil {
			_ = scrapes.Close()
		}
	}()
	if n.store, err = store.Open(cfg.Node.StateDir); err != nil {
		return nil, err
	}
	if n.cluster, err = newMembership(cfg); err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	defer func() {
		if err != nil {
			n.cluster.abandon()
		}
	}()
	if o.Socket == nil {
		if o.Socket, err = listen(cfg.Node.Socket); err != nil {
			return nil, errors.Join(err, n.store.Close())
		}
	}
	if o.wall == nil {
		o.wall = time.Now
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.clock = clock.New(o.wall, n.savedClock())
	n.openLoads()
	n.server = server.New(func(c server.Caller) server.Role { return n.current().rights.role(c) }, n.log)
	n.env = keeper.Env{Meter: n.loads.meter, Store: n.store, Clock: n.clock, Log: n.log, Alerts: n.alerts, Patience: cmp.Or(o.patience, keeper.DefaultPatience),
		StateChanged: func(string) { signal(n.changed) }, Arrived: n.arrived, Calls: n.server.Calls}
	n.restoreEpochs()
	n.openMoves(o.moveStep)
	n.coordinator = n.newCoordinator(cfg)
	n.install(cfg, rights)
	n.addRoutes()
	n.startCluster()
	server.Command(n.server, "/v1/reload", n.reloadWith(o.Load))

	n.loops.Go(func() { n.coordinator.Run(n.ctx) })
	n.loops.Go(n.housekeep)
	n.loops.Go(n.measureLoads)
	n.loops.Go(n.reviewStreams)
	n.startMoves()
	n.loops.Go(n.watchForStalls)
	n.loops.Go(n.watchLoops)
	if scrapes != nil {
		n.loops.Go(func() { metrics.Serve(n.ctx, scrapes, n.log, n.snapshot) })
	}
	n.loops.Go(func() {
		if err := n.server.Serve(o.Socket); err != nil {
			n.alerts.SetError(event.SocketFailed, "", fmt.Errorf("the socket no longer accepts calls: %w", err))
		}
	})
	event.Started.Log(n.log, fmt.Sprintf("node %s is serving %s on %s", n.name, english.Plural(len(cfg.Vats), "vat", ""), o.Socket.Addr()))
	return n, nil
}

// Close stops the node. Writes in flight may finish until ctx ends; those that
// have not are cut off, and leave nothing behind.
func (n *Node) Close(ctx context.Context) error {
	n.server.Shutdown(ctx)
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.stop()
	n.names.awaitIdle(n.env.Patience.Free)
	n.loops.Wait()
	for _, k := range n.current().keepers {
		k.await(n.env.Patience.Free)
	}
	n.flushRefusals()
	err := errors.Join(n.saveClock(), n.store.Persist(), n.store.Close())
	event.Stopped.Log(n.log, "node "+n.name+" has stopped")
	return err
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
