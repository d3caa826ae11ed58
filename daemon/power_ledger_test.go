package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// Together the names would take twice the room of the vats, so files are deleted all the time.
const powerWriters, powerNames, powerLargest = 6, 40, 40_000

// A powerName is what one writer has been told about one of its names.
type powerName struct {
	name    string
	version int // the last that was sent
	// possible has the version that was last acknowledged, if any, and those sent since.
	possible []int
	// stored is when the acknowledged put began; zero if the name need not exist.
	stored          time.Time
	held, mayBeHeld bool
}

func (n *powerName) data(version int) []byte {
	line := fmt.Appendf(nil, "%s version %d\n", n.name, version)
	return bytes.Repeat(line, 1+(version*7919+len(n.name))%powerLargest/len(line))
}

// A powerLedger judges the disks by what the daemon has acknowledged.
type powerLedger struct {
	*bench
	names              [powerWriters][powerNames]powerName
	calls, puts, holds atomic.Int64
	logged             map[api.Action]int
	compared           time.Time
	rounds             int
}

func newPowerLedger(b *bench) *powerLedger {
	l := &powerLedger{bench: b, logged: map[api.Action]int{}}
	for w := range l.names {
		for i := range l.names[w] {
			l.names[w][i] = powerName{name: fmt.Sprintf("%d/%d/%d", w, i/4, i), version: 100 * i}
		}
	}
	return l
}

func (l *powerLedger) write(ctx context.Context, writer int, rng *rand.Rand) {
	for i, again := 0, false; ctx.Err() == nil; l.calls.Add(1) {
		if !again {
			i = rng.IntN(powerNames)
		}
		n := &l.names[writer][i]
		path := api.Path("c/" + n.name)
		if n.mayBeHeld {
			continue
		}
		n.version++
		began, data := time.Now(), n.data(n.version)
		_, err := l.Put(ctx, api.PutRequest{Class: "c", Name: n.name, Size: int64(len(data)), Overwrite: rng.IntN(2) == 0}, bytes.NewReader(data))
		again = errors.Is(err, &api.Error{Code: api.CodeUnavailable}) // as the error asks
		if err != nil {
			n.possible = append(n.possible, n.version) // even if it "exists": the client's second try may have met its first
			continue
		}
		l.puts.Add(1)
		n.possible, n.stored = []int{n.version}, began
		if i%10 == 0 { // few, or held files would fill a vat
			set, err := l.Hold(ctx, api.HoldRequest{Path: path})
			n.held, n.mayBeHeld = err == nil && len(set.Missing) == 0, true
			if n.held {
				l.holds.Add(1)
			}
		}
	}
}

// compare returns what is wrong once interrupted moves have been wound up, and
// takes what it finds as the start of the next round.
func (l *powerLedger) compare() (faults []string) {
	var decisions []api.Decision
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		log, err := l.Decisions(l.ctx, api.DecisionsRequest{Limit: 5000})
		must(l.t, err)
		decisions = slices.DeleteFunc(log.Decisions, func(d api.Decision) bool { return d.Time.Before(l.compared) })
		if faults = l.faults(decisions); len(faults) == 0 {
			break
		} else if time.Now().After(deadline) {
			return faults
		}
	}
	for _, d := range decisions {
		l.logged[d.Action]++
	}
	for w := range l.names {
		for i := range l.names[w] {
			n := &l.names[w][i]
			if len(l.copies(n)) == 0 {
				n.possible, n.stored = nil, time.Time{}
			}
			if n.mayBeHeld && (n.version+l.rounds)%2 == 0 { // the next cut must not undo this
				if _, err := l.Release(l.ctx, api.PathRequest{Path: api.Path("c/" + n.name)}); !errors.Is(err, &api.Error{Code: api.CodeNotFound}) {
					must(l.t, err)
				}
				n.held, n.mayBeHeld = false, false
			}
		}
	}
	l.compared = time.Now()
	l.rounds++
	return nil
}

func (l *powerLedger) copies(n *powerName) (found [][]byte) {
	for _, vat := range []string{"a", "b"} {
		if data, err := os.ReadFile(l.path(vat + "/c/" + n.name)); err == nil {
			found = append(found, data)
		}
	}
	return found
}

func (l *powerLedger) faults(decisions []api.Decision) (faults []string) {
	deleted := map[string]time.Time{} // the last time, by name
	for _, d := range slices.Backward(decisions) {
		if _, name, _ := strings.Cut(string(d.Path), "/c/"); d.Action == api.ActionDeleted {
			deleted[name] = d.Time
		}
	}
	for w := range l.names {
		for i := range l.names[w] {
			n := &l.names[w][i]
			if fault := l.judge(n, deleted[n.name]); fault != "" {
				faults = append(faults, fmt.Sprintf("%s: %s", n.name, fault))
			}
		}
	}
	for _, vat := range []string{"a", "b"} {
		if drafts, _ := os.ReadDir(l.path(vat + "/.vatd/tmp")); len(drafts) > 0 {
			faults = append(faults, "drafts are left on "+vat)
		}
	}
	return faults
}

func (l *powerLedger) judge(n *powerName, deleted time.Time) string {
	switch copies := l.copies(n); {
	case len(copies) > 1:
		return fmt.Sprintf("it is there twice, as %.30q", copies)
	case len(copies) == 0 && n.held:
		return "it was held, and is gone"
	case len(copies) == 0 && deleted.Before(n.stored):
		return fmt.Sprintf("it was stored at %v, is gone, and was last logged as deleted at %v", n.stored, deleted)
	case len(copies) == 0:
		return ""
	case !slices.ContainsFunc(n.possible, func(version int) bool { return bytes.Equal(copies[0], n.data(version)) }):
		return fmt.Sprintf("its %d bytes of %.30q are none of the versions %v", len(copies[0]), copies[0], n.possible)
	}
	if e, err := l.Explain(l.ctx, api.PathRequest{Path: api.Path("c/" + n.name)}); err != nil || n.held && !e.Held || e.Held && !n.mayBeHeld {
		return fmt.Sprintf("held is %t (%v), want %t", e.Held, err, n.held)
	}
	return ""
}
