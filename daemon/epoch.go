package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/store"
)

// How many records the store keeps. At half an hour an epoch, the history covers twelve weeks.
const (
	historyLength = 4096
	plansKept     = 8
)

// member is the node as its coordinator sees it.
type member struct{ *Node }

// storedPlan is a plan, and the signature of the vats and classes that it was made for.
type storedPlan struct {
	Plan      *cluster.Plan `json:"plan"`
	Signature string        `json:"signature"`
}

type epochState struct {
	early atomic.Int64 // the bytes whose arrival ends an epoch

	mu        sync.Mutex
	signature string           // of the last report
	deleted   map[string]int64 // each vat's count when the last epoch ended
}

func (e *epochState) reported(signature string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.signature = signature
}

func (e *epochState) lastSignature() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.signature
}

func (n *Node) planTable() store.Table[storedPlan] {
	return store.NewTable[storedPlan](n.store, "plans")
}
func (n *Node) historyTable() store.Table[api.Epoch] {
	return store.NewTable[api.Epoch](n.store, "history")
}

// restoreEpochs goes on from the last run. Whatever cannot be read is done without.
func (n *Node) restoreEpochs() {
	n.epochs.deleted = map[string]int64{}
	_ = n.planTable().Backward(func(p storedPlan) bool {
		n.plan.Store(p.Plan)
		n.epochs.signature = p.Signature
		return false
	})
	n.traffic.start()
	recent, _ := n.history(n.ctx, api.HistoryRequest{Limit: 16})
	for _, e := range recent.Epochs {
		n.traffic.rememberLocked(e)
	}
}

func (n *Node) settings(cfg *config.Config) cluster.Settings {
	s := cluster.Settings{Node: n.name, Epoch: cfg.Node.Epoch, Alpha: cfg.Node.Alpha, Movement: movementOf(cfg.Migration), Last: n.plan.Load()}
	if cfg.Node.MaxShareChange > 0 {
		s.MaxShareChange = &cfg.Node.MaxShareChange
	}
	return s
}

// signature changes when a plan goes out of date for a reason other than time.
func (s *setup) signature() string {
	h := sha256.New()
	fmt.Fprint(h, s.Node.Alpha)
	for _, k := range s.keepers {
		if c := k.config; plannable(k.Status()) {
			fmt.Fprintln(h, c.Name, c.Capacity, c.Headroom, c.ReadLimit, c.WriteLimit, c.Labels)
		}
	}
	for _, c := range s.Classes {
		fmt.Fprintln(h, c.Name, c.Fingerprint)
	}
	return fmt.Sprintf("%x", h.Sum(nil)[:12])
}

func (n *Node) replanIfChanged() {
	s, usable, scanning := n.current(), int64(0), false
	for _, k := range s.keepers {
		st := k.Status()
		usable, scanning = usable+st.Usable, scanning || st.State == api.StateScanning
	}
	n.epochs.early.Store(int64(cluster.Turnover * float64(usable)))
	if !scanning && s.signature() != n.epochs.lastSignature() {
		n.coordinator.Replan()
	}
}

func (n *Node) arrived(class string, bytes int64) {
	if total, early := n.traffic.add(class, flow{written: float64(bytes)}), n.epochs.early.Load(); early > 0 && total >= float64(early) {
		n.coordinator.Replan()
	}
}

// Adopt implements cluster.Member.
func (m member) Adopt(plan *cluster.Plan) {
	m.plan.Store(plan)
	m.alerts.Set(event.EpochFailed, "", "")
	record := m.endEpoch(plan.Epoch)
	// The plan is in force either way, and the store has its own alert.
	_ = m.planTable().Append(storedPlan{plan, m.epochs.lastSignature()}, plansKept)
	_ = m.historyTable().Append(record, historyLength)
	m.forecasts.note(record)
	m.orderPlannedMoves(plan)
}

// endEpoch logs an entry for each vat, and returns the epoch's record.
func (n *Node) endEpoch(number uint64) api.Epoch {
	record := api.Epoch{Epoch: number, Time: n.clock.Now().UTC(), Vats: []api.EpochVat{}}
	n.traffic.endEpoch(&record)
	for _, v := range n.Status().Vats {
		n.epochs.mu.Lock()
		deleted := max(v.DeletedBytes-n.epochs.deleted[v.Name], 0)
		n.epochs.deleted[v.Name] = v.DeletedBytes
		n.epochs.mu.Unlock()
		record.Vats = append(record.Vats, api.EpochVat{Name: v.Name, State: v.State, CapacityBytes: v.CapacityBytes, UsedBytes: v.UsedBytes,
			DeletedBytes: deleted, Waterline: v.Waterline, ReadLoad: v.ReadLoad})
		event.VatEpoch.Log(n.log, fmt.Sprintf("epoch %d: vat %s is %s, %.0f%% full, waterline %.3g", number, v.Name, v.State,
			100*float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1)), v.Waterline),
			event.Vat(v.Name), slog.Uint64("epoch", number), slog.String("state", string(v.State)), slog.Float64("waterline", v.Waterline),
			slog.Float64("read_load", v.ReadLoad), slog.Int64("capacity_bytes", v.CapacityBytes), slog.Int64("used_bytes", v.UsedBytes),
			slog.Int64("files", v.Files), slog.Int64("deleted_bytes", deleted))
	}
	return record
}

// EpochFailed implements cluster.Member.
func (m member) EpochFailed(err error) {
	m.alerts.Set(event.EpochFailed, "", fmt.Sprintf("an epoch gave no plan, so the last one stays in force: %v", err))
}

func (n *Node) runEpoch(ctx context.Context, _ api.Empty) (api.Plan, error) {
	wait, cancel := context.WithTimeout(ctx, sluggish)
	defer cancel()
	onEach(n.current().keepers, func(k localVat) (api.Empty, error) { return api.Empty{}, k.CatchUp(wait) })
	n.loads.meter.Sample(time.Now())
	plan, err := n.coordinator.RunEpoch(ctx)
	return describePlan(plan), err
}

func (n *Node) showPlan(context.Context, api.Empty) (api.Plan, error) {
	return describePlan(n.plan.Load()), nil
}

func describePlan(p *cluster.Plan) api.Plan {
	if p == nil {
		return api.Plan{Shares: map[string]map[string]float64{}}
	}
	out := api.Plan{Epoch: p.Epoch, Time: p.Time, Leader: p.Leader, Late: p.Late, Missing: p.Missing, SolveTime: p.SolveTime.Seconds(),
		Objective: p.Placement.Objective, Gamma: p.Placement.Gamma, Gap: p.Placement.Gap, Shares: p.Placement.Shares}
	for _, m := range p.Placement.Moves {
		out.Moves = append(out.Moves, api.PlannedMove{Class: m.Class, From: m.From, To: m.To, Bytes: int64(m.Bytes)})
	}
	return out
}

func (n *Node) planState(context.Context, api.Empty) (placement.State, error) {
	state, err := n.coordinator.State()
	if errors.Is(err, cluster.ErrNoState) {
		err = api.Errorf(api.CodeNotFound, "%v; run 'vatctl epoch' first", err)
	}
	return state, err
}

func (n *Node) history(_ context.Context, req api.HistoryRequest) (api.History, error) {
	out := api.History{Node: n.name, Epochs: []api.Epoch{}}
	err := n.historyTable().Backward(func(e api.Epoch) bool {
		out.Epochs = append(out.Epochs, e)
		return req.Limit <= 0 || len(out.Epochs) < req.Limit
	})
	slices.Reverse(out.Epochs)
	return out, err
}
