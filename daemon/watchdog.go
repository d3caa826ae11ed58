package daemon

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/vat"
)

// How late a loop, and an epoch, may be before it counts as stuck.
const (
	loopPatience  = time.Minute
	epochPatience = 10 * time.Minute
)

// pulses holds the time by which each of the node's loops has promised to come round again.
type pulses struct {
	haste atomic.Uint32 // tests halve the patience this many times

	mu  sync.Mutex
	due map[string]time.Time
}

func (p *pulses) patience(d time.Duration) time.Duration { return d >> p.haste.Load() }

func (p *pulses) expect(loop string, within time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.due == nil {
		p.due = map[string]time.Time{}
	}
	p.due[loop] = time.Now().Add(within)
}

func (p *pulses) forget(loop string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.due, loop)
}

// complaint names the loops that are overdue; "" if none is.
func (p *pulses) complaint() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	late := slices.DeleteFunc(slices.Sorted(maps.Keys(p.due)), func(loop string) bool { return time.Now().Before(p.due[loop]) })
	if len(late) == 0 {
		return ""
	}
	return fmt.Sprintf("the loop for %s is stuck; restart vatd, if its watchdog does not", strings.Join(late, " and "))
}

// beat is called by a loop on each round, which it begins every so often.
func (n *Node) beat(loop string, every time.Duration) {
	n.pulses.expect(loop, every+n.pulses.patience(loopPatience))
}

// Health lists what keeps the node from doing its job: every vat that is closed
// or full, every stuck loop, and every alert about the node itself. It never waits.
func (n *Node) Health() api.Health {
	out := api.Health{Problems: []string{}}
	for _, k := range n.current().keepers {
		switch s := k.Status(); s.State {
		case api.StateOK, api.StateScanning, api.StateDraining:
		default:
			out.Problems = append(out.Problems, fmt.Sprintf("vat %s is %s: %s", s.Name, s.State, s.Detail))
		}
	}
	if stuck := n.pulses.complaint(); stuck != "" {
		out.Problems = append(out.Problems, stuck)
	}
	for _, alert := range n.alerts.Active() {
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
func (n *Node) Progressing() bool {
	if n.pulses.complaint() != "" || n.alerting(event.SocketFailed) {
		return false
	}
	stalled := false
	for _, k := range n.current().keepers {
		if s := k.Status(); s.State == api.StateStalled {
			stalled = true
		} else if s.ID != "" {
			return true
		}
	}
	return !stalled
}

func (n *Node) alerting(kind event.Kind) bool {
	return slices.ContainsFunc(n.alerts.Active(), func(a api.Alert) bool { return a.Event == kind.Name })
}

// watchLoops keeps the pulses of the loops that cannot keep their own.
func (n *Node) watchLoops() {
	interval := min(housekeepInterval, n.env.Patience.Stall/4)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var seen *setup
	var plan *cluster.Plan
	probes := map[string]chan struct{}{}
	for {
		n.beat("watching the others", interval)
		s, status := n.current(), n.coordinator.Status()
		// An epoch is owed only by a leader in good standing; one that fails has come round too.
		if s != seen || n.plan.Load() != plan || status.Leader != n.name || status.Degraded != "" || n.alerting(event.EpochFailed) {
			seen, plan = s, n.plan.Load()
			n.pulses.expect("epochs", s.Node.Epoch+n.pulses.patience(epochPatience))
		}
		n.watchKeepers(s, probes)
		n.alerts.Set(event.LoopStuck, "", n.pulses.complaint())
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
	}
}

// watchKeepers tells a stuck keeper from a hung disk. It is the keeper if the disk
// answers a write from elsewhere and no thread is waiting for I/O. probes has a
// channel for each silent vat, which is closed once its disk has answered.
func (n *Node) watchKeepers(s *setup, probes map[string]chan struct{}) {
	silent := map[string]bool{}
	for _, k := range s.keepers {
		if k.BlockedFor() <= n.pulses.patience(loopPatience) {
			continue
		}
		if silent[k.Name()] = true; probes[k.Name()] == nil {
			answered := make(chan struct{})
			probes[k.Name()] = answered
			go func() { probeDisk(k.Path(), k.Name()); close(answered) }()
		}
	}
	for name, answered := range probes {
		if !silent[name] {
			delete(probes, name)
			n.pulses.forget("vat " + name)
			continue
		}
		select {
		case <-answered:
			if !waitingForIO() {
				n.pulses.expect("vat "+name, 0)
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
