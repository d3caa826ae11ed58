// Package doctor checks a node's set-up and says how to mend it. The daemon runs
// it with its own rights and mounts; vatctl runs it when the daemon is down. It
// reads the vats, the state directory, /proc, /etc/fstab and the NFS exports, and changes none of them.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/access"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
)

// Daemon is what a running node knows of itself.
type Daemon struct {
	// Status has this node's vats and alerts only.
	Status api.Status
	// CheckIndex reads the whole state file, and returns its inconsistencies.
	CheckIndex func() ([]string, error)
}

const (
	// diskTimeout is how long a disk may take to answer, and a walk of its tree gets a part of that.
	diskTimeout = 10 * time.Second
	walkShare   = 5
)

// Examine checks the node that cfg describes. running is nil if its daemon is down.
func Examine(ctx context.Context, cfg *config.Config, running *Daemon) api.Diagnosis {
	return exam{cfg: cfg, running: running, timeout: diskTimeout, mounts: mounts.Read(), fstab: mounts.ReadFstab("/etc/fstab")}.run(ctx)
}

type exam struct {
	cfg     *config.Config
	running *Daemon
	timeout time.Duration // with a disk that does not answer
	mounts  mounts.Table
	fstab   []string
}

func (e exam) run(ctx context.Context) api.Diagnosis {
	vats := make([]vatReport, len(e.cfg.Vats))
	var state stateReport
	var wg sync.WaitGroup
	for i := range vats {
		wg.Go(func() { vats[i] = e.vat(ctx, &e.cfg.Vats[i]) })
	}
	wg.Go(func() { state = e.state(ctx) })
	var trees findings
	wg.Go(func() { trees, _ = e.survey(ctx, false) })
	wg.Wait()

	var all findings
	newest := state.modified
	for _, v := range vats {
		all = append(all, v.findings...)
		if v.marked.After(newest) {
			newest = v.marked
		}
	}
	all = slices.Concat(e.accounts(), all, trees, sharing(vats), e.inotify(vats), e.clock(newest), state.findings, e.otherAlerts())
	return api.Diagnosis{Running: e.running != nil, Findings: all}
}

// accounts looks up the users and groups that the configuration names, as a start would.
func (e exam) accounts() (found findings) {
	if e.running != nil {
		return nil
	} else if _, err := access.New(e.cfg); err != nil {
		found.add(api.LevelProblem, "daemon", "", "the daemon will not start, as %v", err)
	}
	return found
}

// withTimeout runs look, unless that takes too long. A disk that hangs keeps the goroutine.
func withTimeout[T any](ctx context.Context, timeout time.Duration, look func() T) (result T, answered bool) {
	done := make(chan T, 1)
	go func() { done <- look() }()
	select {
	case result = <-done:
		return result, true
	case <-time.After(timeout):
	case <-ctx.Done():
	}
	return result, false
}

type findings []api.Finding

// add takes a text as all of vatd's messages are written: what is the case,
// and after a semicolon what to do.
func (f *findings) add(level api.Level, check, vat, format string, args ...any) {
	finding := api.Finding{Check: check, Vat: vat, Level: level, Message: fmt.Sprintf(format, args...)}
	if level != api.LevelOK {
		finding.Message, finding.Remedy, _ = strings.Cut(finding.Message, "; ")
	}
	*f = append(*f, finding)
}

// alerts returns the running node's alerts of one kind as findings.
func (e exam) alerts(kind event.Kind, level api.Level, check string) (out findings) {
	if e.running != nil {
		for _, a := range e.running.Status.Alerts {
			if a.Event == kind.Name {
				out.add(level, check, a.Vat, "%s", a.Message)
			}
		}
	}
	return out
}

// otherAlerts passes on the alerts that no check has a place for.
func (e exam) otherAlerts() (out findings) {
	if e.running == nil {
		return nil
	}
	covered := []event.Kind{event.VatClosed, event.VatFull, event.VatStalled, event.VatAvoided, event.NeedsConfirm, event.Polling, event.ClockStepped, event.StoreUnwritable}
	for _, a := range e.running.Status.Alerts {
		if slices.ContainsFunc(covered, func(k event.Kind) bool { return k.Name == a.Event }) {
			continue
		} else if a.Vat == "" {
			out.add(api.LevelProblem, "daemon", "", "%s", a.Message)
		} else {
			out.add(api.LevelWarning, "vat", a.Vat, "%s", a.Message)
		}
	}
	return out
}
