// Package epochs is the node's side of planning. It counts traffic, forecasts it,
// reports to the coordinator at each epoch, and keeps the plan in force and the
// history in the store. It touches no vat's disk.
package epochs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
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
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/store"
)

// How many records the store keeps. At half an hour an epoch, the history covers twelve weeks.
const (
	historyLength = 4096
	plansKept     = 8
)

// A Planner is the node as its coordinator sees it. Restore must be called first.
type Planner struct {
	Vats        *vats.Set
	Traffic     *Traffic
	Inflow      *inflow.Meter
	Meter       *readload.Meter
	Store       *store.Store
	Clock       *clock.Clock
	Log         *slog.Logger
	Alerts      *event.Alerts
	Coordinator cluster.Coordinator
	// Levels has each vat's load over about an epoch.
	Levels advisor.Levels
	// Adopted is told of each new plan.
	Adopted func(*cluster.Plan)

	plan      atomic.Pointer[cluster.Plan]
	signature atomic.Pointer[string] // of the last report
	turnover  atomic.Int64           // the bytes whose arrival ends an epoch early
	forecasts *forecasts

	mu      sync.Mutex
	deleted map[string]int64 // each vat's count when the last epoch ended
}

// storedPlan is a plan, and the signature of the vats and classes that it was made for.
type storedPlan struct {
	Plan      *cluster.Plan `json:"plan"`
	Signature string        `json:"signature"`
}

func (p *Planner) planTable() store.Table[storedPlan] {
	return store.NewTable[storedPlan](p.Store, "plans")
}

func historyTable(s *store.Store) store.Table[api.Epoch] {
	return store.NewTable[api.Epoch](s, "history")
}

// Restore goes on from the last run. Whatever cannot be read is done without.
func (p *Planner) Restore() {
	p.deleted, p.forecasts = map[string]int64{}, newForecasts(p.Traffic, p.Store, p.Clock.Now)
	p.signature.Store(new(""))
	_ = p.planTable().Backward(func(last storedPlan) bool {
		p.plan.Store(last.Plan)
		p.signature.Store(&last.Signature)
		return false
	})
	recent, _ := p.History(context.Background(), api.HistoryRequest{Limit: epochsRecalled})
	p.Traffic.start(recent.Epochs, p.Clock.Now())
}

// Plan returns the plan in force, or nil until there is one.
func (p *Planner) Plan() *cluster.Plan { return p.plan.Load() }

// Settings is what a configuration tells the coordinator.
func (p *Planner) Settings(cfg *config.Config) cluster.Settings {
	s := cluster.Settings{Node: p.Vats.Node, Epoch: cfg.Node.Epoch, Alpha: cfg.Node.Alpha, Last: p.plan.Load()}
	if cfg.Node.MaxShareChange > 0 {
		s.MaxShareChange = &cfg.Node.MaxShareChange
	}
	if m := cfg.Migration; m.Mode != config.MigrationOff && m.EpochLimit != 0 {
		s.Movement = &placement.Movement{Cost: m.Cost, Limit: new(float64(m.EpochLimit))}
	}
	return s
}

// signature changes when a plan goes out of date for a reason other than time.
func signature(s *vats.Setup) string {
	h := sha256.New()
	fmt.Fprint(h, s.Node.Alpha)
	for _, k := range s.Keepers {
		if c := k.Config; vats.Plannable(k.Status()) {
			fmt.Fprintln(h, c.Name, c.Capacity, c.Headroom, c.ReadLimit, c.WriteLimit, c.Labels)
		}
	}
	for _, c := range s.Classes {
		fmt.Fprintln(h, c.Name, c.Fingerprint)
		if c.MinSize > 0 || c.MaxSize > 0 {
			fmt.Fprintln(h, c.MinSize, c.MaxSize)
		}
	}
	return fmt.Sprintf("%x", h.Sum(nil)[:12])
}

// Review takes note of what the vats hold, and asks for an epoch if the plan is out of date.
func (p *Planner) Review() {
	s, usable, scanning := p.Vats.Current(), int64(0), false
	for _, k := range s.Keepers {
		st := k.Status()
		usable, scanning = usable+st.Usable, scanning || st.State == api.StateScanning
	}
	p.Traffic.noteSizes(s)
	p.turnover.Store(int64(cluster.Turnover * float64(usable)))
	if !scanning && signature(s) != *p.signature.Load() {
		p.Coordinator.Replan()
	}
}

// Arrived counts new data, and ends the epoch early once it has brought too much.
func (p *Planner) Arrived(class string, bytes int64) {
	total := p.Traffic.Add(class, Flow{Written: float64(bytes)})
	if limit := p.turnover.Load(); limit > 0 && total >= float64(limit) {
		p.Coordinator.Replan()
	}
}

// MeasureLoads samples the meter, and averages each vat's load over about an epoch, until ctx ends.
// It touches no vat's disk, and not the store.
func (p *Planner) MeasureLoads(ctx context.Context) {
	for wake.After(ctx, sampleInterval, nil) {
		p.Meter.Sample(time.Now())
		p.Traffic.noteMeasured(sampleInterval)
		s := p.Vats.Current()
		for _, k := range s.Keepers {
			p.Levels.Sample(k.Name(), k.Meter().Load(), sampleInterval, min(s.Node.Epoch, advisor.Step))
		}
	}
}

// Adopt implements cluster.Member.
func (p *Planner) Adopt(plan *cluster.Plan) {
	p.plan.Store(plan)
	p.Alerts.Set(event.EpochFailed, "", "")
	record := p.endEpoch(plan.Epoch)
	// The plan is in force either way, and the store has its own alert.
	_ = p.planTable().Append(storedPlan{plan, *p.signature.Load()}, plansKept)
	_ = historyTable(p.Store).Append(record, historyLength)
	p.Adopted(plan)
}

// endEpoch logs an entry for each vat, and returns the epoch's record.
func (p *Planner) endEpoch(number uint64) api.Epoch {
	record := api.Epoch{Epoch: number, Time: p.Clock.Now().UTC(), Vats: []api.EpochVat{}}
	p.Traffic.endEpoch(&record)
	record.Reach = reaches(p.Vats.Current(), record.Time)
	for _, k := range p.Vats.Current().Keepers {
		v, readLoad := k.Status(), k.Meter().Load().Read
		p.mu.Lock()
		deleted := max(v.DeletedBytes-p.deleted[v.Name], 0)
		p.deleted[v.Name] = v.DeletedBytes
		p.mu.Unlock()
		record.Vats = append(record.Vats, api.EpochVat{Name: v.Name, State: v.State, CapacityBytes: v.CapacityBytes, UsedBytes: v.UsedBytes,
			DeletedBytes: deleted, Waterline: v.Waterline, ReadLoad: readLoad})
		event.VatEpoch.Log(p.Log, fmt.Sprintf("epoch %d: vat %s is %s, %.0f%% full, waterline %.3g", number, v.Name, v.State,
			100*float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1)), v.Waterline),
			event.Vat(v.Name), slog.Uint64("epoch", number), slog.String("state", string(v.State)), slog.Float64("waterline", v.Waterline),
			slog.Float64("read_load", readLoad), slog.Int64("capacity_bytes", v.CapacityBytes), slog.Int64("used_bytes", v.UsedBytes),
			slog.Int64("files", v.Files), slog.Int64("deleted_bytes", deleted))
	}
	return record
}

// EpochFailed implements cluster.Member.
func (p *Planner) EpochFailed(err error) {
	p.Alerts.Set(event.EpochFailed, "", fmt.Sprintf("an epoch gave no plan, so the last one stays in force: %v", err))
}

// RunEpoch holds an epoch now, on counts that are up to date.
func (p *Planner) RunEpoch(ctx context.Context, _ api.Empty) (api.Plan, error) {
	vats.Await(ctx, p.Vats.Current().Keepers, keeper.SlowAfter, (*keeper.Keeper).CatchUp)
	p.Meter.Sample(time.Now())
	plan, err := p.Coordinator.RunEpoch(ctx)
	return Describe(plan), err
}

// Describe turns a plan, which may be nil, into the API's form.
func Describe(p *cluster.Plan) api.Plan {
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

// State returns what the plan was solved from, if this node solved it.
func (p *Planner) State() (json.RawMessage, error) {
	state, err := p.Coordinator.State()
	if errors.Is(err, cluster.ErrNoState) {
		return nil, api.Errorf(api.CodeNotFound, "%v; run 'vatctl epoch' first", err)
	} else if err != nil {
		return nil, err
	}
	return json.Marshal(state)
}

// History returns the latest epochs, oldest first.
func (p *Planner) History(_ context.Context, req api.HistoryRequest) (api.History, error) {
	epochs, err := latest(historyTable(p.Store), req.Limit)
	return api.History{Node: p.Vats.Node, Epochs: epochs}, err
}

// Report implements cluster.Member. It reads only counts kept in memory, so its
// cost does not depend on the number of files.
func (p *Planner) Report(context.Context) (cluster.Report, error) {
	s, now := p.Vats.Current(), p.Clock.Now()
	p.signature.Store(new(signature(s)))
	r := cluster.Report{Node: p.Vats.Node}
	stored, usable := map[string]int64{}, int64(0)
	var open []vats.Vat
	for _, k := range s.Keepers {
		st := k.Status()
		for _, g := range st.Totals.Groups {
			stored[g.Class] += g.Bytes
		}
		if vats.Plannable(st) {
			open, usable = append(open, k), usable+st.Usable
			r.Vats = append(r.Vats, reportVat(s, k, st, now))
		}
	}
	var reads []vatReads
	for _, k := range s.Keepers {
		reads = append(reads, p.vatReads(k.Name(), k.Status().Totals, &r))
	}
	rates, written := p.Traffic.Rates(), 0.0
	for _, c := range s.Classes {
		rates[c.Name] = p.forecasts.expected(c.Name, rates[c.Name], s.Node.Epoch)
		written += rates[c.Name].Written
	}
	r.Horizon = cluster.Horizon(written, usable, s.Node.Epoch) // how many seconds the plan is expected to be in force
	for i := range s.Classes {
		class := &s.Classes[i]
		c := cluster.ClassReport{Name: class.Name, Value: class.Curve.Value(0), Incoming: rates[class.Name].Written * r.Horizon,
			ReadLoad: p.Traffic.expectedReads(s, class, rates[class.Name].Read, stored[class.Name]), StoredBytes: stored[class.Name], FallbackReadRate: class.ReadRate}
		for _, k := range open {
			if class.Accepts(k.Name(), k.Config.Labels) && class.TierOf(k.Config.Labels) == 0 { // the plan is for new data
				c.Vats = append(c.Vats, k.Name())
			}
		}
		applySizes(&r, &c, class, unheldBytes(open, class))
		applyReads(&c, rates[class.Name].Read, reads, now, seconds(r.Horizon))
		r.Classes = append(r.Classes, c)
	}
	p.fixArrivals(&r)
	return r, nil
}

// reportVat turns a vat's counts by age into a histogram by value.
func reportVat(s *vats.Setup, k vats.Vat, st keeper.Status, now time.Time) cluster.VatReport {
	v := cluster.VatReport{Name: k.Name(), Capacity: st.Usable, ReadLimit: k.Config.ReadLimit, WriteLimit: k.Config.WriteLimit}
	// Groups count each hard link; the vat counts each inode once.
	scale := 1 - float64(st.Totals.Repeated)/float64(max(st.Totals.Bytes()+st.Totals.Repeated, 1))
	undeletable := 0.0
	for _, g := range st.Totals.Groups {
		// Age changes within a group, and Spread minds it.
		class, why := s.Class(g.Class), rules.WhyKeep(rules.Delete, rules.FileOf(s.Config, g.Label, 0, now))&^rules.Young
		if why&rules.NoClass != 0 {
			continue
		} else if why != 0 {
			undeletable += float64(g.Bytes) * scale
			continue
		}
		levels := map[float64]float64{}
		for _, span := range g.Spans {
			oldest := vats.Later(time.Unix(0, span.Oldest), st.Oldest[g.Class]) // deleting eats into the first span
			undeletable += class.Spread(now.Sub(time.Unix(0, span.Newest)), now.Sub(oldest), float64(span.Bytes)*scale,
				func(value, bytes float64) { levels[value] += bytes })
		}
		first := len(v.Stored)
		for value, bytes := range levels {
			if bytes >= 1 {
				v.Stored = append(v.Stored, cluster.Stored{Class: g.Class, Value: value, Bytes: int64(bytes)})
			}
		}
		slices.SortFunc(v.Stored[first:], func(a, b cluster.Stored) int { return cmp.Compare(a.Value, b.Value) })
	}
	v.Undeletable = min(int64(undeletable), v.Capacity)
	return v
}
