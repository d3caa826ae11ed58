package mover

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// remoteFresh is how old the other nodes' figures may be before they are asked again, and
	// remoteStale before they are not used. A target checks each file itself anyway.
	remoteFresh, remoteStale = time.Second, 10 * time.Second
	// noSpillBackFor is how long a class does not spill to a vat that it has spilled from.
	noSpillBackFor = time.Hour
)

// A Spiller moves data on by itself: what a vat is about to delete, and what is too old for
// its tier. It works all that out afresh from the vats, so it stores nothing but each batch's intent.
type Spiller struct {
	mover  *Mover
	inflow *inflow.Meter
	alerts *event.Alerts
	// askPeers returns the outlets of the nodes that take such moves.
	askPeers func(context.Context) []rules.Outlet
	wake     wake.Signal
	workers  sync.WaitGroup

	mu      sync.Mutex
	sources map[string]*source
	spilled map[hop]time.Time
	remote  struct {
		outlets []rules.Outlet
		asked   time.Time
		asking  bool
	}
}

type hop struct{ class, from, to string }

// NewSpiller gives the mover its spiller. Call it before either runs.
func NewSpiller(m *Mover, meter *inflow.Meter, alerts *event.Alerts, askPeers func(context.Context) []rules.Outlet) *Spiller {
	s := &Spiller{mover: m, inflow: meter, alerts: alerts, askPeers: askPeers, wake: wake.NewSignal(),
		sources: map[string]*source{}, spilled: map[hop]time.Time{}}
	m.spilledIn = func(class, from, to string) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.spilled[hop{class, from, to}] = m.host.Now()
	}
	return s
}

// Wake says that data has arrived. It never blocks.
func (s *Spiller) Wake() { s.wake.Send() }

// Run works until ctx ends, and then gives the batches in flight patience to wind up.
func (s *Spiller) Run(ctx context.Context, patience time.Duration) {
	for wake.After(ctx, tick, s.wake) {
		cfg := s.mover.host.Config()
		if len(cfg.Vats) < 2 && !crossesNodes(cfg) {
			continue
		}
		for _, v := range cfg.Vats {
			if k, found := s.mover.host.Keeper(v.Name); found {
				s.start(ctx, k)
			}
		}
	}
	done := make(chan struct{})
	go func() { s.workers.Wait(); close(done) }()
	select {
	case <-done:
	case <-time.After(patience):
	}
}

func crossesNodes(cfg *config.Config) bool {
	return cfg.Cluster != nil && cfg.Migration.Mode == config.MigrationAutomatic
}

// start gives a vat a goroutine, unless it has one. That lasts while the vat has something to move.
func (s *Spiller) start(ctx context.Context, k *keeper.Keeper) {
	s.mu.Lock()
	defer s.mu.Unlock()
	src := s.sources[k.Name()]
	if src == nil {
		src = newSource(s, k.Name())
		s.sources[k.Name()] = src
	}
	if src.running.CompareAndSwap(false, true) {
		s.workers.Go(func() {
			defer src.running.Store(false)
			for ctx.Err() == nil && src.round(ctx, k) {
			}
		})
	}
}

// LocalOutlets describes this node's vats that can take data, from memory.
func (s *Spiller) LocalOutlets() (outlets []rules.Outlet) {
	cfg, now := s.mover.host.Config(), s.mover.host.Now()
	for _, v := range cfg.Vats {
		k, found := s.mover.host.Keeper(v.Name)
		if !found {
			continue
		}
		st := k.Status()
		if !st.Open || st.State != api.StateOK || k.BlockedFor() > keeper.SlowAfter {
			continue
		}
		o := rules.Outlet{Name: v.Name, Labels: v.Labels, Room: st.Room - st.ReservedBytes, Usable: st.Usable,
			Levels: k.Moves().Levels(cfg, now)}
		if flow := s.inflow.Of(v.Name, time.Now()); flow.Fixed {
			o.Lead = rules.Lead(flow.Burst, st.Usable)
		}
		outlets = append(outlets, o)
	}
	return outlets
}

// outlets lists the vats that one could move data on to. It does not wait for other nodes.
func (s *Spiller) outlets(ctx context.Context, from *keeper.Keeper) []rules.Outlet {
	outlets := slices.DeleteFunc(s.LocalOutlets(), func(o rules.Outlet) bool { return o.Name == from.Name() })
	if !crossesNodes(s.mover.host.Config()) {
		return outlets
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	age := time.Since(s.remote.asked)
	if age > remoteFresh && !s.remote.asking {
		s.remote.asking = true
		s.workers.Go(func() { s.refreshRemote(ctx) })
	}
	for _, o := range s.remote.outlets {
		if age < remoteStale {
			o.Levels = slices.Clone(o.Levels) // routing uses them up
			outlets = append(outlets, o)
		}
	}
	return outlets
}

func (s *Spiller) refreshRemote(ctx context.Context) {
	outlets := s.askPeers(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remote.outlets, s.remote.asked, s.remote.asking = outlets, time.Now(), false
	s.wake.Send()
}

// cameFrom lists the vats that a class may not go back to: those that it has
// lately spilled from, and those that a plan has taken it off.
func (s *Spiller) cameFrom(class, vat string) []string {
	vats := s.mover.Rest(vat, class).NotTo
	s.mu.Lock()
	defer s.mu.Unlock()
	for h, when := range s.spilled {
		if s.mover.host.Now().Sub(when) > noSpillBackFor {
			delete(s.spilled, h)
		} else if h.class == class && h.to == vat {
			vats = append(vats, h.from)
		}
	}
	return vats
}
