// Package health says how the node stands: its status, the alerts about the node
// itself, and whether its loops still come round, which feeds the watchdog.
package health

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/doctor"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

const (
	// Interval is how often the node's small periodic jobs are done.
	Interval = time.Second
	// clockSaveInterval is how often the date is stored, to notice a jump across a restart.
	clockSaveInterval = 10 * time.Minute
)

// A Monitor describes this node, and watches its state file and its clock.
type Monitor struct {
	Vats    *vats.Set
	Planner *epochs.Planner
	Traffic *epochs.Traffic
	// Model returns a vat's device model, or nil.
	Model  func(vats.Vat) *device.Model
	Store  *store.Store
	Clock  *clock.Clock
	Log    *slog.Logger
	Alerts *event.Alerts
}

// FreshStatus is Status, after a moment for the vats to catch up.
func (m *Monitor) FreshStatus(ctx context.Context) api.Status {
	m.Vats.Current().Refresh(ctx)
	return m.Status()
}

// Status describes this node's vats and classes, from memory.
func (m *Monitor) Status() api.Status {
	s, now, rates := m.Vats.Current(), m.Clock.Now(), m.Traffic.Rates()
	out := api.Status{Node: m.Vats.Node, Leader: m.Planner.Coordinator.Status().Leader, Alerts: m.Alerts.Active(), Vats: []api.VatStatus{}}
	if plan := m.Planner.Plan(); plan != nil {
		out.Epoch = plan.Epoch
	}
	classes := map[string]*api.ClassStatus{}
	out.Classes = make([]api.ClassStatus, len(s.Classes))
	for i, c := range s.Classes {
		out.Classes[i] = api.ClassStatus{Name: c.Name, WriteRate: rates[c.Name].Written, ReadLoad: rates[c.Name].Read}
		classes[c.Name] = &out.Classes[i]
	}
	for _, k := range s.Keepers {
		st := k.Status()
		st.Node, st.ReadLimit = m.Vats.Node, k.Config.ReadLimit
		load := k.Meter().Load()
		st.ReadLoad, st.ReadSource = load.Read, load.Source
		out.Vats = append(out.Vats, st.VatStatus)
		for _, g := range st.Totals.Groups {
			if c := classes[g.Class]; c != nil {
				c.Files, c.Bytes = c.Files+g.Files, c.Bytes+g.Bytes
			}
		}
		for name, oldest := range st.Oldest {
			if c := classes[name]; c != nil {
				c.Reach = max(c.Reach, now.Sub(oldest).Seconds())
			}
		}
	}
	return out
}

// Diagnose checks the disks, the state and the machine's settings.
func (m *Monitor) Diagnose(ctx context.Context, _ api.Empty) (api.Diagnosis, error) {
	return doctor.Examine(ctx, m.Vats.Current().Config, &doctor.Daemon{Status: m.FreshStatus(ctx), CheckIndex: m.Store.Check}), ctx.Err()
}

// Rescan corrects the index from the disks, and says how the vats then stand.
func (m *Monitor) Rescan(ctx context.Context, req api.RescanRequest) (api.Status, error) {
	keepers, err := m.Vats.Current().Named(req.Vat)
	if err != nil {
		return api.Status{}, err
	}
	_, errs := vats.Each(keepers, func(k vats.Vat) (api.Empty, error) { return api.Empty{}, k.Rescan(ctx, req.Rebuild) })
	if len(keepers) == 1 && errs[0] != nil {
		return api.Status{}, errs[0]
	}
	return m.Status(), ctx.Err() // which says why any vat could not be scanned
}

// Confirm says yes to what a vat or the clock is waiting for.
func (m *Monitor) Confirm(ctx context.Context, req api.ConfirmRequest) (api.Empty, error) {
	if req.Clock == (req.Vat != "") {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "name a vat or the clock, and not both")
	}
	if req.Clock {
		skew := m.Clock.Read().Skew
		if skew == 0 {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "the clock has not jumped, and waits for no confirmation")
		}
		m.Clock.Accept()
		event.Confirmed.Log(m.Log, fmt.Sprintf("an admin has confirmed the date's jump of %s", days(skew)))
		m.watchClock()
		return api.Empty{}, m.SaveClock()
	}
	k, err := m.Vats.Current().Require(req.Vat)
	if err != nil {
		return api.Empty{}, err
	}
	return api.Empty{}, k.Confirm(ctx)
}

// Housekeep watches the clock and the state file, and then does the chores, at
// each interval and whenever a vat's state has changed.
func (m *Monitor) Housekeep(ctx context.Context, beats *Heartbeats, vatChanged wake.Signal, chores ...func()) {
	var saved time.Time
	var steps clock.Steps
	var damage error
	for ctx.Err() == nil {
		beats.Beat("housekeeping", Interval)
		stepped := m.watchClock()
		if now := m.Clock.Read(); stepped || now.Steps != steps || time.Since(saved) > clockSaveInterval {
			_, saved, steps = m.SaveClock(), time.Now(), now.Steps // the store has its own alert
		}
		_ = m.Store.Persist() // the alert below stays until this works
		trouble, unwritable := m.Store.Trouble(), ""
		if trouble.Unwritable != nil {
			unwritable = fmt.Sprintf("the state cannot be written (%v), and is kept in memory until it can; free space in %s", trouble.Unwritable, m.Vats.Current().Node.StateDir)
		}
		m.Alerts.Set(event.StoreUnwritable, "", unwritable)
		if trouble.Damage != nil && (damage == nil || damage.Error() != trouble.Damage.Error()) {
			event.StoreDamaged.Log(m.Log, fmt.Sprintf("the state file was damaged: %v. The index is being rebuilt from the disks, with all holds; history and plans start afresh", trouble.Damage))
		}
		damage = trouble.Damage
		for _, chore := range chores {
			chore()
		}
		wake.After(ctx, Interval, vatChanged)
	}
}

func clockTable(s *store.Store) store.Table[clock.Saved] {
	return store.NewTable[clock.Saved](s, "clock")
}

// RestoreClock returns a clock that goes on from the date that was last saved.
func RestoreClock(s *store.Store, wall func() time.Time) *clock.Clock {
	saved, _, _ := clockTable(s).Get("last") // without it the date is taken on trust
	return clock.New(wall, saved)
}

// SaveClock stores the date for RestoreClock.
func (m *Monitor) SaveClock() error { return clockTable(m.Store).Put("last", m.Clock.Read()) }

// watchClock keeps the alert about the date, and reports whether it has just begun or ended.
func (m *Monitor) watchClock() (changed bool) {
	message := ""
	if skew := m.Clock.Read().Skew; skew != 0 {
		message = fmt.Sprintf("the date has jumped by %s, so files are aged as if it had not; set it right, or if it is right now run 'vatctl confirm --clock'", days(skew))
	}
	return m.Alerts.Set(event.ClockStepped, "", message)
}

func days(d time.Duration) string {
	if d.Abs() < 48*time.Hour {
		return fmt.Sprintf("%+.1f hours", d.Hours())
	}
	return fmt.Sprintf("%+.0f days", d.Hours()/24)
}
