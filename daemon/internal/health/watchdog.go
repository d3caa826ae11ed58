package health

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/vat"
)

const (
	// DefaultPatience is how late a loop may be before it counts as stuck.
	DefaultPatience = time.Minute
	// epochAllowance is how many times later than that an epoch may be, as it waits for a solver.
	epochAllowance = 10
	// overdueDivisor gives the part of the patience by which a plan may be late: 15 s,
	// which is three times the leader's wait for reports.
	overdueDivisor = 4
	// looksPerStall is how often a vat is looked at within the time that makes it stalled.
	looksPerStall = 4
)

// Heartbeats holds the time by which each of the node's loops has promised to come round again.
type Heartbeats struct {
	Patience time.Duration

	mu  sync.Mutex
	due map[string]time.Time
}

// Beat is called by a loop on each round, which it begins every so often.
func (h *Heartbeats) Beat(loop string, every time.Duration) { h.expect(loop, every+h.Patience) }

func (h *Heartbeats) expect(loop string, within time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.due == nil {
		h.due = map[string]time.Time{}
	}
	h.due[loop] = time.Now().Add(within)
}

func (h *Heartbeats) forget(loop string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.due, loop)
}

// complaint names the loops that are overdue; "" if none is.
func (h *Heartbeats) complaint() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	late := slices.DeleteFunc(slices.Sorted(maps.Keys(h.due)), func(loop string) bool { return time.Now().Before(h.due[loop]) })
	if len(late) == 0 {
		return ""
	}
	return fmt.Sprintf("the loop for %s is stuck; restart vatd, if its watchdog does not", strings.Join(late, " and "))
}

// A Watchdog notices the loops and the vats that are stuck, and so cannot say so themselves.
type Watchdog struct {
	Vats    *vats.Set
	Planner *epochs.Planner
	Alerts  *event.Alerts
	Beats   *Heartbeats
}

// Health lists what keeps the node from doing its job: every vat that is closed
// or full, every stuck loop, and every alert about the node itself. It never waits.
func (w *Watchdog) Health() api.Health {
	out := api.Health{Problems: []string{}}
	for _, k := range w.Vats.Current().Keepers {
		switch s := k.Status(); s.State {
		case api.StateOK, api.StateScanning, api.StateDraining:
		default:
			out.Problems = append(out.Problems, fmt.Sprintf("vat %s is %s: %s", s.Name, s.State, s.Detail))
		}
	}
	if stuck := w.Beats.complaint(); stuck != "" {
		out.Problems = append(out.Problems, stuck)
	}
	for _, alert := range w.Alerts.Active() {
		if alert.Vat == "" && alert.Event != event.LoopStuck.Name {
			out.Problems = append(out.Problems, alert.Message)
		}
	}
	out.Healthy = len(out.Problems) == 0
	return out
}

// Progressing reports whether a watchdog should be fed. One hung disk among
// several does not count against it: a restart would not mend that disk, and
// would interrupt the others. A vat's loop that is stuck on a sound disk does.
func (w *Watchdog) Progressing() bool {
	if w.Beats.complaint() != "" || w.alerting(event.SocketFailed) {
		return false
	}
	stalled := false
	for _, k := range w.Vats.Current().Keepers {
		if s := k.Status(); s.State == api.StateStalled {
			stalled = true
		} else if s.ID != "" {
			return true
		}
	}
	return !stalled
}

func (w *Watchdog) alerting(kind event.Kind) bool {
	return slices.ContainsFunc(w.Alerts.Active(), func(a api.Alert) bool { return a.Event == kind.Name })
}

// Run watches until ctx ends. stall is how long a vat may be blocked before it
// counts as stalled. Run itself touches no disk.
func (w *Watchdog) Run(ctx context.Context, stall time.Duration) {
	interval := min(Interval, stall/looksPerStall)
	var seen *vats.Setup
	var plan *cluster.Plan
	var age planAge
	probes := map[string]chan struct{}{}
	for ctx.Err() == nil {
		w.Beats.Beat("watching the others", interval)
		s, status := w.Vats.Current(), w.Planner.Coordinator.Status()
		// An epoch is owed only by a leader in good standing; one that fails has come round too.
		if s != seen || w.Planner.Plan() != plan || status.Leader != w.Vats.Node || status.Degraded != "" || w.alerting(event.EpochFailed) {
			seen, plan = s, w.Planner.Plan()
			w.Beats.expect("epochs", s.Node.Epoch+epochAllowance*w.Beats.Patience)
		}
		w.Alerts.Set(event.PlanOverdue, "", age.complaint(s.Config, w.Planner.Plan(), w.Beats.Patience/overdueDivisor, time.Now()))
		w.raiseVatAlerts(s)
		w.watchKeepers(s, probes)
		w.Alerts.Set(event.LoopStuck, "", w.Beats.complaint())
		wake.After(ctx, interval, nil)
	}
}

// raiseVatAlerts raises the alerts that a stuck keeper cannot.
func (w *Watchdog) raiseVatAlerts(s *vats.Setup) {
	for _, k := range s.Keepers {
		st := k.Status()
		detail, state := map[api.State]string{st.State: st.Detail}, slog.String("state", string(st.State))
		w.Alerts.Set(event.VatStalled, k.Name(), detail[api.StateStalled], state)
		w.Alerts.Set(event.VatAvoided, k.Name(), detail[api.StateAvoided], state)
	}
}

// watchKeepers tells a stuck keeper from a hung disk. It is the keeper if the disk
// answers a write from elsewhere and no thread is waiting for I/O. probes has a
// channel for each blocked vat, which is closed once its disk has answered.
func (w *Watchdog) watchKeepers(s *vats.Setup, probes map[string]chan struct{}) {
	blocked := map[string]bool{}
	for _, k := range s.Keepers {
		if k.BlockedFor() <= w.Beats.Patience {
			continue
		}
		blocked[k.Name()] = true
		if probes[k.Name()] == nil {
			answered := make(chan struct{})
			probes[k.Name()] = answered
			go func() { probeDisk(k.Path(), k.Name()); close(answered) }()
		}
	}
	for name, answered := range probes {
		if !blocked[name] {
			delete(probes, name)
			w.Beats.forget("vat " + name)
			continue
		}
		select {
		case <-answered:
			if !waitingForIO() {
				w.Beats.expect("vat "+name, 0)
			}
		default:
		}
	}
}

// probeDisk returns when the disk has answered a synced write, be it with an error.
func probeDisk(path, name string) {
	v, err := vat.Open(path, name)
	if err != nil {
		return
	}
	defer v.Close()
	if draft, err := v.Create(); err == nil {
		defer draft.Discard()
		_, _ = draft.Write([]byte{0})
		_ = draft.File().Sync()
	}
}

// waitingForIO reports whether a thread of this process is in uninterruptible
// sleep. Not even SIGKILL would end it, so the state would stay locked.
func waitingForIO() bool {
	threads, _ := filepath.Glob("/proc/self/task/*/stat") // the pattern is sound
	return slices.ContainsFunc(threads, func(path string) bool {
		stat, _ := os.ReadFile(path) // the thread may have ended
		return strings.Contains(string(stat), ") D ")
	})
}
