// Package daemon is the running node. It builds the node's parts, which are in the
// packages below it, ties them together, and starts, reloads and stops them.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"reflect"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/access"
	"github.com/vatd-project/vatd/daemon/internal/decisions"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/fleet"
	"github.com/vatd-project/vatd/daemon/internal/health"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/sizes"
	"github.com/vatd-project/vatd/daemon/internal/loads"
	"github.com/vatd-project/vatd/daemon/internal/metrics"
	"github.com/vatd-project/vatd/daemon/internal/moves"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/internal/wake"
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
	wall         func() time.Time
	patience     keeper.Patience
	loopPatience time.Duration
	moveStep     func(name string)
	uploaded     func(*os.File)
}

// A Node is a running daemon.
type Node struct {
	log        *slog.Logger
	alerts     *event.Alerts
	store      *store.Store
	server     *server.Server
	vats       *vats.Set
	names      objects.NameLocks
	doubts     *objects.Doubts
	decisions  *decisions.Log
	planner    *epochs.Planner
	devices    *loads.Devices
	streams    *loads.Streams
	monitor    *health.Monitor
	watchdog   *health.Watchdog
	moves      *moves.Moves
	fleet      *fleet.Fleet
	versions   *fleet.Versions
	newcomers  *fleet.Newcomers
	membership *fleet.Membership // nil on a lone node

	reloading sync.Mutex
	ctx       context.Context
	stop      context.CancelFunc
	loops     sync.WaitGroup
	// dismissFollowers ends the calls that wait for decisions.
	dismissFollowers context.CancelFunc
}

// Start opens the state, starts the vats' keepers and serves the socket. It does
// not wait for the vats: one that is missing or slow holds up nothing else.
func Start(o Options) (*Node, error) {
	if err := checkKernel(); err != nil {
		return nil, err
	}
	cfg := o.Config
	rights, err := access.New(cfg)
	if err != nil {
		return nil, err
	}
	n := &Node{log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)), vats: &vats.Set{Node: cfg.Node.Name}}
	n.alerts = event.NewAlerts(n.log, cfg.Node.Name)
	peers := &fleet.Peers{Vats: n.vats}
	if cfg.Cluster != nil {
		n.membership = &fleet.Membership{Config: cfg.Cluster, Vats: n.vats, Peers: peers, Log: n.log, Alerts: n.alerts}
	}
	if n.store, err = store.Open(cfg.Node.StateDir); err != nil {
		return nil, err
	}
	ports, err := listen(o, n.membership)
	if err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	vatChanged, holdsChanged := wake.NewSignal(), wake.NewSignal()
	n.build(o, peers, func(string) { vatChanged.Send(); holdsChanged.Send() })
	n.vats.Install(n.ctx, cfg, rights)
	n.newcomers.NoteVats()
	n.addRoutes(o.Load)
	n.run(ports, vatChanged, holdsChanged)
	event.Started.Log(n.log, fmt.Sprintf("node %s is serving %s on %s", cfg.Node.Name, english.Plural(len(cfg.Vats), "vat", ""), ports.socket.Addr()))
	return n, nil
}

// build makes the parts, each after those that it needs, and has them read what the last run stored.
func (n *Node) build(o Options, peers *fleet.Peers, stateChanged func(vat string)) {
	if o.wall == nil {
		o.wall = time.Now
	}
	clock, traffic := health.RestoreClock(n.store, o.wall), &epochs.Traffic{}
	arrivals := &inflow.Meter{}
	meter := readload.New(func(class string, bytes float64) { traffic.Add(class, epochs.Flow{Read: bytes}) })
	book, _ := streams.Open(n.store) // the store has its own alert, and clients declare their streams again

	n.server = server.New(func(c server.Caller) server.Role { return n.vats.Current().Rights.Role(c) }, n.log)
	n.server.HowToBecome = func(role server.Role) string { return access.HowToBecome(n.vats.Current().Config, role) }
	n.decisions = &decisions.Log{Vats: n.vats, Store: n.store, Clock: clock, Events: n.log}
	n.planner = &epochs.Planner{Vats: n.vats, Traffic: traffic, Inflow: arrivals, Meter: meter, Store: n.store, Clock: clock, Log: n.log, Alerts: n.alerts}
	n.devices = &loads.Devices{Vats: n.vats, Book: book, Store: n.store, Clock: clock, Log: n.log}
	n.streams = &loads.Streams{Vats: n.vats, Devices: n.devices, Book: book, Decisions: n.decisions, Clock: clock, Log: n.log, Alerts: n.alerts}
	n.monitor = &health.Monitor{Vats: n.vats, Planner: n.planner, Traffic: traffic, Model: n.devices.Model, Store: n.store, Clock: clock, Log: n.log, Alerts: n.alerts}
	n.watchdog = &health.Watchdog{Vats: n.vats, Planner: n.planner, Alerts: n.alerts, Beats: &health.Heartbeats{Patience: cmp.Or(o.loopPatience, health.DefaultPatience)}}
	n.doubts = &objects.Doubts{Vats: n.vats, Names: &n.names, Store: n.store}
	local := &objects.Local{Vats: n.vats, Names: &n.names, Doubts: n.doubts, Streams: n.streams, Decisions: n.decisions, Clock: clock, Plan: n.planner.Plan, MeanSize: traffic.MeanSize, Shelf: &versions.Shelf{}, OnUpload: o.uploaded, Inflow: arrivals}
	finder, gaps := &fleet.Finder{Vats: n.vats, Peers: peers, Objects: local}, &versions.Gaps{Register: versions.OpenStoredGaps(n.store)}
	n.versions = &fleet.Versions{Vats: n.vats, Peers: peers, Objects: local, Planner: n.planner, Finder: finder, Gaps: gaps, Started: time.Now(),
		Settler: &fleet.Settler{Vats: n.vats, Peers: peers, Objects: local, Finder: finder, Gaps: gaps, Alerts: n.alerts}}
	n.newcomers = &fleet.Newcomers{Vats: n.vats, Settler: n.versions.Settler, Store: n.store}
	n.fleet = &fleet.Fleet{Server: n.server, Vats: n.vats, Peers: peers, Objects: local, Pins: &objects.Pins{Vats: n.vats, Clock: clock},
		Streams: n.streams, Decisions: n.decisions, Monitor: n.monitor, Planner: n.planner, Finder: finder, Versions: n.versions}
	n.moves = &moves.Moves{Vats: n.vats, Finder: finder, Gaps: gaps, Settler: n.versions.Settler, Peers: peers, Names: &n.names, Devices: n.devices, Streams: n.streams, Planner: n.planner,
		Inflow: arrivals, Clock: clock, Log: n.log, Alerts: n.alerts, OnStep: o.moveStep}

	n.devices.Restore()
	n.doubts.Restore()
	n.planner.Restore()
	n.moves.Open(n.store)

	// These lead back from a part to one that is made after it.
	n.vats.Env = keeper.Env{Meter: meter, Gates: &book.Gates, Store: n.store, Clock: clock, Log: n.log, Alerts: n.alerts, Patience: cmp.Or(o.patience, keeper.DefaultPatience),
		FileSystems: &ledger.FileSystems{}, Census: &sizes.Census{}, Reach: &sizes.Reach{},
		StateChanged: stateChanged, AwaitHolds: fleet.AwaitHolds, Arrived: n.planner.Arrived, Grew: n.moves.Grew, Calls: n.server.Calls, Step: o.moveStep}
	local.CheckSettled, local.FellowsElsewhere = n.moves.Mover.CheckSettled, n.fleet.FellowsElsewhere
	n.vats.Draining, n.planner.Adopted = n.moves.Mover.IsDraining, n.moves.OrderPlanned
	newCoordinator := cluster.NewLocal
	if n.membership != nil {
		newCoordinator = n.membership.Coordinator
	}
	n.planner.Coordinator = newCoordinator(n.planner, n.planner.Settings(o.Config))
	if n.membership != nil {
		gaps.Register, gaps.Trust = n.membership.Register(), versions.SharedTrust
	}
}

// addRoutes gives each route its handler. Package route says who may call it, and on which node it runs.
func (n *Node) addRoutes(load func() (*config.Config, error)) {
	f := n.fleet
	f.AddRoutes()
	serving, dismiss := context.WithCancel(n.ctx)
	n.dismissFollowers = dismiss
	f.ServeFollowers(serving)
	n.moves.AddRoutes(f)
	n.server.Calibrate(n.devices.Calibrate)
	fleet.Serve(f, route.Ping, func(context.Context, api.Empty) (api.Empty, error) { return api.Empty{}, nil })
	fleet.Serve(f, route.Health, func(context.Context, api.Empty) (api.Health, error) { return n.Health(), nil })
	fleet.Serve(f, route.Doctor, n.monitor.Diagnose)
	fleet.Serve(f, route.Rescan, n.monitor.Rescan)
	fleet.Serve(f, route.Confirm, n.monitor.Confirm)
	fleet.Serve(f, route.Failure, n.vats.WriteFailed)
	fleet.Serve(f, route.Reclaim, n.vats.Reclaim)
	fleet.Serve(f, route.Check, n.vats.Check)
	fleet.Serve(f, route.Decisions, n.decisions.List)
	fleet.Serve(f, route.Renew, n.streams.Renew)
	fleet.Serve(f, route.Withdraw, n.streams.Withdraw)
	fleet.Serve(f, route.Reads, n.streams.ReportReads)
	fleet.Serve(f, route.Epoch, n.planner.RunEpoch)
	fleet.Serve(f, route.Plan, func(context.Context, api.Empty) (api.Plan, error) { return epochs.Describe(n.planner.Plan()), nil })
	fleet.Serve(f, route.History, n.planner.History)
	fleet.Serve(f, route.Forget, func(ctx context.Context, req api.ForgetRequest) (api.Empty, error) {
		if n.membership == nil {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s is in no cluster", n.vats.Node)
		}
		return n.membership.Forget(ctx, req)
	})
	// Unlike SIGHUP, this tells its caller how it went.
	fleet.Serve(f, route.Reload, func(context.Context, api.Empty) (api.Empty, error) {
		if load == nil {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s was not started from a file, and has nothing to reload", n.vats.Node)
		} else if err := n.Reload(load); err != nil {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "%v", err)
		}
		return api.Empty{}, nil
	})
}

// run starts the parts' loops, and serves the ports.
func (n *Node) run(ports ports, vatChanged, holdsChanged wake.Signal) {
	ctx, beats, patience := n.ctx, n.watchdog.Beats, n.vats.Env.Patience
	chores := []func(){n.monitor.WatchReach, n.decisions.FlushIfDue}
	if m := n.membership; m != nil {
		m.Announce()
		chores = append(chores, m.Announce)
		n.loops.Go(func() { m.Follow(ctx, beats, n.fleet.CheckMounts) })
		n.loops.Go(func() { m.Serve(n.server, ports.peers) })
	}
	n.loops.Go(func() { n.planner.Coordinator.Run(ctx) })
	n.loops.Go(func() { n.planner.MeasureLoads(ctx) })
	n.loops.Go(func() { n.planner.KeepForecasts(ctx) })
	n.loops.Go(func() { n.monitor.Housekeep(ctx, beats, vatChanged, append(chores, n.planner.Review)...) })
	n.loops.Go(func() { n.fleet.ShareHolds(ctx, holdsChanged) })
	n.loops.Go(func() { n.streams.Review(ctx, beats) })
	n.loops.Go(func() { n.moves.Mover.Run(ctx, patience.Free) })
	n.loops.Go(func() { n.moves.Spiller.Run(ctx, patience.Free) })
	n.loops.Go(func() { n.doubts.Review(ctx) })
	n.loops.Go(func() { n.versions.Settler.Run(ctx) })
	n.loops.Go(func() { n.newcomers.Run(ctx) })
	n.loops.Go(func() { n.moves.WatchSLOs(ctx) })
	n.loops.Go(func() { n.watchdog.Run(ctx, patience.Stall) })
	if ports.metrics != nil {
		n.loops.Go(func() { metrics.Serve(ctx, ports.metrics, n.log, n.snapshot) })
	}
	n.loops.Go(func() {
		if err := n.server.Serve(ports.socket); err != nil {
			n.alerts.SetError(event.SocketFailed, "", fmt.Errorf("the socket no longer accepts calls: %w", err))
		}
	})
}

func (n *Node) snapshot() metrics.Snapshot {
	return metrics.Snapshot{Status: n.Status(), Healthy: n.Health().Healthy, Refused: n.decisions.Refused(), Streams: n.streams.List()}
}

// Status describes this node's vats and classes, from memory.
func (n *Node) Status() api.Status { return n.monitor.Status() }

// Health lists what keeps the node from doing its job. It never waits.
func (n *Node) Health() api.Health { return n.watchdog.Health() }

// Progressing reports whether a watchdog should be fed.
func (n *Node) Progressing() bool { return n.watchdog.Progressing() }

// Reload puts the configuration that load returns in force. If that fails, or
// changes what only a restart can, the old one stays and an alert says why.
func (n *Node) Reload(load func() (*config.Config, error)) error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	cfg, err := load()
	var rights *access.Rights
	if err == nil {
		err = n.canSwitchTo(cfg)
	}
	if err == nil {
		rights, err = access.New(cfg)
	}
	if err == nil && n.membership != nil {
		err = n.membership.LoadIdentity()
	}
	n.alerts.Set(event.ReloadFailed, "", "") // so that each failure is logged
	if err != nil {
		err = fmt.Errorf("the configuration was not reloaded, and the old one stays in force: %w", err)
		n.alerts.SetError(event.ReloadFailed, "", err)
		return err
	}
	n.vats.Install(n.ctx, cfg, rights)
	n.newcomers.NoteVats()
	n.planner.Coordinator.Configure(n.planner.Settings(cfg))
	event.Reloaded.Log(n.log, fmt.Sprintf("reloaded: %s, %s", english.Plural(len(cfg.Vats), "vat", ""), english.Plural(len(cfg.Classes), "class", "")))
	return nil
}

func (n *Node) canSwitchTo(cfg *config.Config) error {
	was, is := n.vats.Current().Node, cfg.Node
	if n.ctx.Err() != nil {
		return errors.New("the node has stopped")
	}
	if was.Name != is.Name || was.StateDir != is.StateDir || was.Socket != is.Socket || was.MetricsListen != is.MetricsListen ||
		!reflect.DeepEqual(n.vats.Current().Cluster, cfg.Cluster) {
		return errors.New("name, state_dir, socket, metrics_listen and [cluster] change only with a restart")
	}
	return nil
}

// Close stops the node. Writes in flight may finish until ctx ends; those that
// have not are cut off, and leave nothing behind.
func (n *Node) Close(ctx context.Context) error {
	n.dismissFollowers()
	n.server.Shutdown(ctx)
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.stop()
	n.names.AwaitIdle(n.vats.Env.Patience.Free)
	n.loops.Wait()
	for _, k := range n.vats.Current().Keepers {
		k.AwaitStop(n.vats.Env.Patience.Free)
	}
	n.decisions.Flush()
	err := errors.Join(n.monitor.SaveClock(), n.store.Persist(), n.store.Close())
	event.Stopped.Log(n.log, "node "+n.vats.Node+" has stopped")
	return err
}

// Preview says how a vat stands and what a first pass would delete from it. It
// needs no running node and no marker, and changes nothing.
func Preview(ctx context.Context, cfg *config.Config, vat string) (api.VatStatus, api.Reclaimed, error) {
	if cfg.Vat(vat) == nil {
		return api.VatStatus{}, api.Reclaimed{}, fmt.Errorf("there is no vat %q", vat)
	}
	status, doomed, err := keeper.Preview(ctx, cfg, vat)
	return status.VatStatus, doomed, err
}
