package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/policy/placement"
)

// sloInterval is the longest between two looks at the SLOs.
const sloInterval = 5 * time.Minute

// migrationReport describes this node's vats and their loads, from memory.
func (n *Node) migrationReport(context.Context, api.Empty) (advisor.Report, error) {
	s := n.current()
	var r advisor.Report
	var locals []advisor.Local
	for _, k := range s.keepers {
		l := advisor.Local{Status: k.Status(), Model: n.planningModel(k), Level: n.moves.levels.Get(k.Name())}
		locals, r.Measuring = append(locals, l), r.Measuring || time.Since(l.Level.Since) < min(s.Node.Epoch, advisor.Step)
	}
	r.Vats = advisor.Describe(s.Config, locals, n.forecasts.day.Load(), n.moves.mover, n.clock.Now())
	r.Migrating = slices.ContainsFunc(n.moves.mover.Moves(), func(m api.Move) bool {
		return m.Kind == api.MoveMigration && !m.State.Ended() && (m.State == api.MoveRunning || m.MovedFiles > 0)
	})
	return r, nil
}

// A migrationPlan is a decision, and what it takes to carry it out.
type migrationPlan struct {
	api.Migration
	orders               map[string][]mover.Order // by node
	nodes                []otherNode              // that answered
	measuring, migrating bool                     // on any node
}

func (n *Node) planMigration(ctx context.Context, atOnce bool) (p migrationPlan, err error) {
	settings := n.current().Migration
	all, _ := n.migrationReport(ctx, api.Empty{})
	var missing []string
	for _, a := range askAll[advisor.Report](server.AsNode(ctx), n.othersFor(n.ctx).nodes, "/v1/peer/move/loads", api.Empty{}, memoryWait) {
		if missing = a.missing(missing, nil); a.err == nil {
			p.nodes, all.Vats = append(p.nodes, a.node), append(all.Vats, a.out.Vats...)
			all.Measuring, all.Migrating = all.Measuring || a.out.Measuring, all.Migrating || a.out.Migrating
		}
	}
	p.Migration, p.orders, err = advisor.Decide(all.Vats, settings.MaxRate, atOnce, n.clock.Now())
	p.Mode, p.Missing, p.measuring, p.migrating = settings.Mode, missing, all.Measuring, all.Migrating
	return p, err
}

type orderList struct {
	Orders []mover.Order `json:"orders"`
}

// takeOrders replaces this node's part of the last migration plan, as far as that has not begun.
func (n *Node) takeOrders(_ context.Context, list orderList) (api.Moves, error) {
	if n.current().Migration.Mode == config.MigrationOff && len(list.Orders) > 0 {
		return api.Moves{}, api.Errorf(api.CodeRefused, `migration is off on node %s; set mode = "advise" in [migration]`, n.name)
	}
	moves, err := n.moves.mover.Replace(api.MoveMigration, list.Orders)
	return api.Moves{Moves: moves}, err
}

// dispatch hands each node its orders, and notes in p the moves that they make of them.
func (n *Node) dispatch(ctx context.Context, p *migrationPlan) error {
	taken, failed := n.takeOrders(ctx, orderList{p.orders[n.name]})
	p.Moves = taken.Moves
	for _, node := range p.nodes {
		wait, cancel := context.WithTimeout(server.AsNode(ctx), memoryWait)
		taken, err := ask[api.Moves](wait, node, "/v1/peer/move/orders", orderList{p.orders[node.Name]})
		cancel()
		p.Moves, failed = append(p.Moves, taken.Moves...), cmp.Or(failed, err)
	}
	return failed
}

func (n *Node) migrate(ctx context.Context, req api.MigrateRequest) (api.Migration, error) {
	p, err := n.planMigration(ctx, req.Now)
	switch {
	case err != nil || req.DryRun || p.Chosen == 0:
	case p.Mode == config.MigrationOff:
		err = api.Errorf(api.CodeRefused, `migration is off; set mode = "advise" in [migration]`)
	case p.migrating:
		err = api.Errorf(api.CodeRefused, "a migration is under way; see 'vatctl moves', and wait for it or cancel it")
	default:
		err = n.dispatch(ctx, &p)
		event.MigrationPlanned.Log(n.log, "an admin has started a migration: "+p.summary())
	}
	return p.Migration, err
}

// summary names the chosen plan's first few moves.
func (p migrationPlan) summary() string {
	var moves []string
	for _, m := range p.Candidates[p.Chosen-1].Moves {
		moves = append(moves, fmt.Sprintf("class %s from vat %s to %s", m.Class, m.From, m.To))
	}
	if len(moves) > 3 {
		moves = append(moves[:3], fmt.Sprintf("%d more", len(moves)-3))
	}
	return strings.Join(moves, ", ")
}

// watchSLOs has the leader plan, in at most a twentieth of the time, and act as the mode says.
func (n *Node) watchSLOs() {
	var advisedOn, announced string // a vat, and a summary
	for pause := housekeepInterval; ; {
		select {
		case <-time.After(pause):
		case <-n.ctx.Done():
			return
		}
		start, s, vat, advice := time.Now(), n.current(), "", ""
		if s.Migration.Mode == config.MigrationOff {
			_, _ = n.moves.mover.Cancel("migration is off", func(m api.Move) bool { return m.Kind != api.MoveDrain }) // or else next time
		} else if n.cluster == nil || n.coordinator.Status().Leader == n.name {
			// What fails now is tried again in the next round.
			switch p, err := n.planMigration(n.ctx, false); {
			case err != nil || p.measuring || p.migrating:
			case p.Mode == config.MigrationAutomatic:
				if _ = n.dispatch(n.ctx, &p); len(p.Moves) == 0 {
					announced = ""
				} else if announced != p.summary() {
					announced = p.summary()
					event.MigrationPlanned.Log(n.log, "an SLO is broken or forecast to break, so data will move: "+announced)
				}
			case p.Chosen > 0:
				vat = p.Candidates[p.Chosen-1].Moves[0].From
				advice = "an SLO is broken or forecast to break, and moving data would help; see 'vatctl migrate --dry-run'"
			}
		}
		if vat != advisedOn {
			n.alerts.Set(event.MigrationAdvised, advisedOn, "")
		}
		n.alerts.Set(event.MigrationAdvised, vat, advice)
		advisedOn, pause = vat, max(min(s.Node.Epoch, sloInterval), housekeepInterval, 20*time.Since(start))
	}
}

// movementOf is what the placement LP may move; nil for nothing.
func movementOf(m config.Migration) *placement.Movement {
	if m.Mode == config.MigrationOff || m.EpochLimit == 0 {
		return nil
	}
	return &placement.Movement{Cost: m.Cost, Limit: new(float64(m.EpochLimit))}
}

// orderPlannedMoves hands the mover the moves of an epoch's plan that start on this node.
func (n *Node) orderPlannedMoves(plan *cluster.Plan) {
	s := n.current()
	var orders []mover.Order
	for _, move := range plan.Placement.Moves {
		k, local := s.keeper(move.From)
		if class := s.Class(move.Class); local && class != nil && s.Migration.Mode != config.MigrationOff {
			if order, found := mover.PlacementOrder(class, k.Status(), move, n.clock.Now()); found {
				orders = append(orders, order)
			}
		}
	}
	_, _ = n.moves.mover.Replace(api.MovePlacement, orders) // they run even if they cannot be stored
}
