package moves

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
	"github.com/vatd-project/vatd/daemon/internal/fleet"
	"github.com/vatd-project/vatd/daemon/internal/health"
	"github.com/vatd-project/vatd/daemon/internal/loads"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

const (
	// sloInterval is the longest between two looks at the SLOs.
	sloInterval = 5 * time.Minute
	// planningRest is how many times longer than a look took the next one waits, which keeps them to 5% of a core.
	planningRest = 20
)

// migrationReport describes this node's vats and their loads, from memory.
func (m *Moves) migrationReport(context.Context, api.Empty) (advisor.Report, error) {
	s := m.Vats.Current()
	var r advisor.Report
	var locals []advisor.Local
	for _, k := range s.Keepers {
		l := advisor.Local{Status: k.Status(), Model: m.Devices.PlanningModel(k), Level: m.Planner.Levels.Get(k.Name())}
		locals, r.Measuring = append(locals, l), r.Measuring || time.Since(l.Level.Since) < min(s.Node.Epoch, advisor.Step)
	}
	r.Vats = advisor.Describe(s.Config, locals, m.Planner.DayAhead(), m.Mover.Rest, m.Clock.Now())
	r.Migrating = slices.ContainsFunc(m.Mover.Moves(), func(move api.Move) bool {
		return move.Kind == api.MoveMigration && !move.State.Ended() && (move.State == api.MoveRunning || move.MovedFiles > 0)
	})
	return r, nil
}

// A migrationPlan is a decision, and what it takes to carry it out.
type migrationPlan struct {
	api.Migration
	orders               map[string][]mover.Order // by node
	nodes                []fleet.Node             // that answered
	measuring, migrating bool                     // on any node
}

func (m *Moves) planMigration(ctx context.Context, atOnce bool) (p migrationPlan, err error) {
	settings := m.Vats.Current().Migration
	all, _ := m.migrationReport(ctx, api.Empty{})
	var missing []string
	for _, a := range fleet.AskAll(server.AsNode(ctx), m.Peers.All().Nodes, loadsRoute, api.Empty{}) {
		missing = a.AddMissing(missing)
		if a.Err == nil {
			p.nodes, all.Vats = append(p.nodes, a.Node), append(all.Vats, a.Out.Vats...)
			all.Measuring, all.Migrating = all.Measuring || a.Out.Measuring, all.Migrating || a.Out.Migrating
		}
	}
	p.Migration, p.orders, err = advisor.Decide(all.Vats, settings.MaxRate, atOnce, m.Clock.Now())
	p.Mode, p.Missing, p.measuring, p.migrating = settings.Mode, missing, all.Measuring, all.Migrating
	if p.Chosen == 0 && p.migrating {
		p.Reason += "; a migration is under way"
	} else if p.Chosen == 0 && p.measuring {
		p.Reason += "; the load is still being measured, which takes an epoch after a start or a move"
	}
	return p, err
}

type orderList struct {
	Orders []mover.Order `json:"orders"`
}

// takeOrders replaces this node's part of the last migration plan, as far as that has not begun.
func (m *Moves) takeOrders(_ context.Context, list orderList) (api.Moves, error) {
	if m.Vats.Current().Migration.Mode == config.MigrationOff && len(list.Orders) > 0 {
		return api.Moves{}, api.Errorf(api.CodeRefused, `migration is off on node %s; set mode = "advise" in [migration]`, m.Vats.Node)
	}
	moves, err := m.Mover.Replace(api.MoveMigration, list.Orders)
	return api.Moves{Moves: moves}, err
}

// dispatch hands each node its orders, and notes in p the moves that they make of them.
func (m *Moves) dispatch(ctx context.Context, p *migrationPlan) error {
	taken, failed := m.takeOrders(ctx, orderList{p.orders[m.Vats.Node]})
	p.Moves = taken.Moves
	for _, node := range p.nodes {
		a := fleet.AskAll(server.AsNode(ctx), []fleet.Node{node}, ordersRoute, orderList{p.orders[node.Name]})[0]
		p.Moves, failed = append(p.Moves, a.Out.Moves...), cmp.Or(failed, a.Err)
	}
	return failed
}

func (m *Moves) migrate(ctx context.Context, req api.MigrateRequest) (api.Migration, error) {
	p, err := m.planMigration(ctx, req.Now)
	switch {
	case err != nil || req.DryRun || p.Chosen == 0:
	case p.Mode == config.MigrationOff:
		err = api.Errorf(api.CodeRefused, `migration is off; set mode = "advise" in [migration]`)
	case p.migrating:
		err = api.Errorf(api.CodeRefused, "a migration is under way; see 'vatctl moves', and wait for it or cancel it")
	default:
		err = m.dispatch(ctx, &p)
		event.MigrationPlanned.Log(m.Log, "an admin has started a migration: "+p.summary())
	}
	return p.Migration, err
}

// summary names the chosen plan's first few moves.
func (p migrationPlan) summary() string {
	var moves []string
	for _, m := range p.Candidates[p.Chosen-1].Moves {
		moves = append(moves, fmt.Sprintf("class %s from vat %s to %s", m.Class, m.From, m.To))
	}
	return strings.Join(loads.Abridge(moves), ", ")
}

// WatchSLOs has the leader plan and act as the mode says, until ctx ends.
func (m *Moves) WatchSLOs(ctx context.Context) {
	var advisedOn, announced string // a vat, and a summary
	for pause := health.Interval; wake.After(ctx, pause, nil); {
		start, s, vat, advice := time.Now(), m.Vats.Current(), "", ""
		if s.Migration.Mode == config.MigrationOff {
			_, _ = m.Mover.Cancel("migration is off", func(move api.Move) bool { return move.Kind != api.MoveDrain }) // or else next time
		} else if m.Planner.Coordinator.Status().Leader == m.Vats.Node {
			// What fails now is tried again in the next round.
			p, err := m.planMigration(ctx, false)
			switch {
			case err != nil || p.measuring || p.migrating:
			case p.Mode == config.MigrationAutomatic:
				_ = m.dispatch(ctx, &p)
				if len(p.Moves) == 0 {
					announced = ""
				} else if announced != p.summary() {
					announced = p.summary()
					event.MigrationPlanned.Log(m.Log, "an SLO is broken or forecast to break, so data will move: "+announced)
				}
			case p.Chosen > 0:
				vat = p.Candidates[p.Chosen-1].Moves[0].From
				advice = "an SLO is broken or forecast to break, and moving data would help; see 'vatctl migrate --dry-run'"
			}
		}
		if vat != advisedOn {
			m.Alerts.Set(event.MigrationAdvised, advisedOn, "")
		}
		m.Alerts.Set(event.MigrationAdvised, vat, advice)
		advisedOn, pause = vat, max(min(s.Node.Epoch, sloInterval), health.Interval, planningRest*time.Since(start))
	}
}

// OrderPlanned hands the mover the moves of an epoch's plan that start on this node.
func (m *Moves) OrderPlanned(plan *cluster.Plan) {
	s := m.Vats.Current()
	var orders []mover.Order
	for _, move := range plan.Placement.Moves {
		k, local := s.Keeper(move.From)
		if class := s.Class(move.Class); local && class != nil && s.Migration.Mode != config.MigrationOff {
			if order, found := mover.PlacementOrder(class, k.Status(), move, m.Clock.Now()); found {
				orders = append(orders, order)
			}
		}
	}
	_, _ = m.Mover.Replace(api.MovePlacement, orders) // they run even if they cannot be stored
}
