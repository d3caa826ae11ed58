package daemon

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
)

// refusalLog gathers refusals, so that a writer that retries in a loop costs
// one entry per class and flush, and cannot push the deletions out of the log.
type refusalLog struct {
	mu      sync.Mutex
	byClass map[string]refusal
	totals  map[string]int64 // since the start
	flushed time.Time
}

type refusal struct {
	last  store.Decision
	count int64
}

const refusalInterval = 10 * time.Second

// refuse records that no vat takes a write, and returns the writer's error.
func (n *Node) refuse(w write, reasons []string) error {
	slices.Sort(reasons)
	reasons = slices.Compact(reasons)
	why := strings.Join(reasons[:min(len(reasons), 8)], "; ")
	if len(reasons) == 0 {
		why = "no vat is acceptable to it; check its requires and vats"
	} else if len(reasons) > 8 {
		why += fmt.Sprintf("; and %d more", len(reasons)-8)
	}
	d := store.Decision{Time: n.clock.Now().UnixNano(), Action: string(api.ActionRefused), Reason: why,
		Class: w.class.Name, Bytes: w.bytes, Value: w.class.Curve.Value(0)}
	n.refusals.note(d)
	return api.Errorf(api.CodeRefused, "no vat takes this %s data: %s", d.Class, why)
}

func (l *refusalLog) note(d store.Decision) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byClass == nil {
		l.byClass = map[string]refusal{}
	}
	if l.totals == nil {
		l.totals = map[string]int64{}
	}
	l.totals[d.Class]++
	l.byClass[d.Class] = refusal{d, l.byClass[d.Class].count + 1}
}

func (l *refusalLog) due() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.byClass) > 0 && time.Since(l.flushed) >= refusalInterval
}

func (n *Node) flushRefusals() {
	l := &n.refusals
	l.mu.Lock()
	pending := l.byClass
	l.byClass, l.flushed = nil, time.Now()
	l.mu.Unlock()
	var decisions []store.Decision
	for class, r := range pending {
		event.Refused.Log(n.log, fmt.Sprintf("class %s: refused %d requests; the last because %s", class, r.count, r.last.Reason),
			event.Class(class), slog.Int64("count", r.count))
		if r.count > 1 {
			r.last.Reason += fmt.Sprintf(" (the last of %d refusals)", r.count)
		}
		decisions = append(decisions, r.last)
	}
	if len(decisions) > 0 {
		_ = n.store.Log(decisions, n.current().Node.LogEntries) // they are in the journal, and the store has its own alert
	}
}
