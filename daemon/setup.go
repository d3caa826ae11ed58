package daemon

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
)

// setup is a configuration and the vats that run under it. A reload makes a new one.
type setup struct {
	*config.Config
	rights  *rights
	keepers []localVat // in the order of Config.Vats
}

// localVat is one of this node's vats.
type localVat struct {
	*keeper.Keeper
	config *config.Vat
	stop   context.CancelFunc
}

func (n *Node) current() *setup { return n.setup.Load() }

func (s *setup) keeper(name string) (localVat, bool) {
	if i := slices.IndexFunc(s.keepers, func(k localVat) bool { return k.Name() == name }); i >= 0 {
		return s.keepers[i], true
	}
	return localVat{}, false
}

// named returns the vat of that name, or all for "".
func (s *setup) named(name string) ([]localVat, error) {
	if name == "" {
		return s.keepers, nil
	} else if k, found := s.keeper(name); found {
		return []localVat{k}, nil
	}
	return nil, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q; 'vatctl status' lists them", s.Node.Name, name)
}

func (s *setup) class(name string) (*config.Class, error) {
	if class := s.Class(name); class != nil {
		return class, nil
	}
	return nil, api.Errorf(api.CodeBadRequest, "there is no class %.100q; 'vatctl status' lists them", name)
}

// await waits for a stopped keeper to end, unless its disk has hung it.
func (k localVat) await(patience time.Duration) {
	for k.BlockedFor() < patience {
		select {
		case <-k.Done():
			return
		case <-time.After(patience / 10):
		}
	}
}

// install puts a configuration in force.
func (n *Node) install(cfg *config.Config, rights *rights) {
	old, next := n.current(), &setup{Config: cfg, rights: rights}
	if old == nil {
		old = &setup{}
	}
	for _, k := range old.keepers {
		if conf := cfg.Vat(k.Name()); conf == nil || conf.Path != k.Path() {
			k.stop()
			k.await(n.env.Patience.Free)
			n.alerts.Drop(k.Name())
		}
	}
	for i := range cfg.Vats {
		conf := &cfg.Vats[i]
		k, running := old.keeper(conf.Name)
		if running && k.Path() == conf.Path {
			k.Configure(cfg)
		} else {
			ctx, stop := context.WithCancel(n.ctx)
			k = localVat{Keeper: keeper.New(conf.Name, cfg, n.env), stop: stop}
			k.SetDraining(n.moves.mover.IsDraining(conf.Name))
			go k.Run(ctx)
		}
		next.keepers = append(next.keepers, localVat{k.Keeper, conf, k.stop})
	}
	n.setup.Store(next)
	signal(n.changed)
}

// Reload puts the configuration that load returns in force. If that fails, or
// changes what only a restart can, the old one stays and an alert says why.
func (n *Node) Reload(load func() (*config.Config, error)) error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	cfg, err := load()
	var rights *rights
	if err == nil {
		err = n.canSwitchTo(cfg)
	}
	if err == nil {
		rights, err = newRights(cfg)
	}
	if err == nil {
		err = n.cluster.loadIdentity(n.name)
	}
	n.alerts.Set(event.ReloadFailed, "", "") // so that each failure is logged
	if err != nil {
		err = fmt.Errorf("the configuration was not reloaded, and the old one stays in force: %w", err)
		n.alerts.SetError(event.ReloadFailed, "", err)
		return err
	}
	n.install(cfg, rights)
	n.coordinator.Configure(n.settings(cfg))
	event.Reloaded.Log(n.log, fmt.Sprintf("reloaded: %s, %s", english.Plural(len(cfg.Vats), "vat", ""), english.Plural(len(cfg.Classes), "class", "")))
	return nil
}

func (n *Node) canSwitchTo(cfg *config.Config) error {
	was, is := n.current().Node, cfg.Node
	if n.ctx.Err() != nil {
		return errors.New("the node has stopped")
	}
	if was.Name != is.Name || was.StateDir != is.StateDir || was.Socket != is.Socket || was.MetricsListen != is.MetricsListen ||
		!reflect.DeepEqual(n.current().Cluster, cfg.Cluster) {
		return errors.New("name, state_dir, socket, metrics_listen and [cluster] change only with a restart")
	}
	return nil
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
