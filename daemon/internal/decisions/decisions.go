// Package decisions is the node's log of deletions, moves and refusals. It writes
// the refusals and reads all three; keepers write the rest to the store themselves.
package decisions

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/store"
)

const (
	// flushInterval is how often refusals are written.
	flushInterval = 10 * time.Second
	// maxReasons is how many vats' reasons a refusal spells out.
	maxReasons = 8
	// A listing has defaultLimit entries unless the caller asks for more, up to maxLimit.
	defaultLimit, maxLimit = 100, 200_000
)

// A Log gathers refusals, so that a writer that retries in a loop costs one
// entry per class and flush, and cannot push the deletions out of the log.
type Log struct {
	Vats   *vats.Set
	Store  *store.Store
	Clock  *clock.Clock
	Events *slog.Logger

	mu      sync.Mutex
	pending map[string]refusal // by class
	totals  map[string]int64   // since the start
	flushed time.Time
}

type refusal struct {
	last  store.Decision
	count int64
}

// Refuse records that no vat takes a write, and returns the writer's error.
func (l *Log) Refuse(class *config.Class, bytes int64, reasons ...string) error {
	l.note(store.Decision{Reason: summarize(slices.Clone(reasons)), Class: class.Name, Bytes: bytes, Value: class.Curve.Value(0)})
	return Refusal(class, reasons)
}

// Refusal is the error that Refuse returns.
func Refusal(class *config.Class, reasons []string) error {
	return api.Errorf(api.CodeRefused, "no vat takes this %s data: %s", class.Name, summarize(reasons))
}

func summarize(reasons []string) string {
	slices.Sort(reasons)
	reasons = slices.Compact(reasons)
	why := strings.Join(reasons[:min(len(reasons), maxReasons)], "; ")
	if len(reasons) == 0 {
		why = "no vat is acceptable to it; check its requires and vats"
	} else if len(reasons) > maxReasons {
		why += fmt.Sprintf("; and %d more", len(reasons)-maxReasons)
	}
	return why
}

// RefuseStream records that a stream was not admitted.
func (l *Log) RefuseStream(v api.StreamVerdict, class string) {
	l.note(store.Decision{Class: class, Vat: v.Vat, Reason: fmt.Sprintf("stream %q is not admitted: %s", v.Name, v.Reason)})
}

func (l *Log) note(d store.Decision) {
	d.Time, d.Action = l.Clock.Now().UnixNano(), string(api.ActionRefused)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.totals == nil {
		l.pending, l.totals = map[string]refusal{}, map[string]int64{}
	}
	l.totals[d.Class]++
	l.pending[d.Class] = refusal{d, l.pending[d.Class].count + 1}
}

// Refused counts each class's refusals since the start.
func (l *Log) Refused() map[string]int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.totals)
}

// FlushIfDue is Flush, unless that has been done lately.
func (l *Log) FlushIfDue() {
	l.mu.Lock()
	due := len(l.pending) > 0 && time.Since(l.flushed) >= flushInterval
	l.mu.Unlock()
	if due {
		l.Flush()
	}
}

// Flush writes the refusals that have gathered.
func (l *Log) Flush() {
	l.mu.Lock()
	pending := l.pending
	l.pending, l.flushed = map[string]refusal{}, time.Now()
	l.mu.Unlock()
	var decisions []store.Decision
	for class, r := range pending {
		event.Refused.Log(l.Events, fmt.Sprintf("class %s: refused %d requests; the last because %s", class, r.count, r.last.Reason),
			event.Class(class), slog.Int64("count", r.count))
		if r.count > 1 {
			r.last.Reason += fmt.Sprintf(" (the last of %d refusals)", r.count)
		}
		decisions = append(decisions, r.last)
	}
	if len(decisions) > 0 {
		_ = l.Store.Log(decisions, l.Vats.Current().Node.LogEntries) // they are in the journal, and the store has its own alert
	}
}

func (l *Log) describe(d store.Decision) api.Decision {
	root := ""
	if k, found := l.Vats.Current().Keeper(d.Vat); found {
		root = k.Path()
	}
	return keeper.Explain(d, root)
}

// Last finds what last happened to a path, on the named vat or on any. It is nil if the log does not say.
func (l *Log) Last(vat, path string) (*api.Decision, error) {
	found, err := l.Store.Decisions(path, 1, func(d store.Decision) bool { return d.Path == path && (vat == "" || d.Vat == vat) })
	if len(found) == 0 {
		return nil, err
	}
	return new(l.describe(found[0])), err
}

// List returns the latest decisions that match a request.
func (l *Log) List(_ context.Context, req api.DecisionsRequest) (api.Decisions, error) {
	l.Flush()
	found, err := l.Store.Decisions("", min(cmp.Or(max(req.Limit, 0), defaultLimit), maxLimit), func(d store.Decision) bool {
		return matches(d, req.Vat, req.Class, req.Action)
	})
	out := api.Decisions{Decisions: make([]api.Decision, len(found))}
	for i, d := range found {
		out.Decisions[i] = l.describe(d)
	}
	return out, err
}
