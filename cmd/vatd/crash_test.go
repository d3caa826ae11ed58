package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

const crashVats = `epoch = "100ms"
log_entries = 10000000
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "1MiB"
headroom = "25%"
[[vat]]
name = "b"
path = "$DIR/b"
capacity = "2MiB"
headroom = "25%"

[[class]]
name = "put"
curve = { shape = "exponential", initial = 50, half_life = "1m" }
[[class]]
name = "placed"
curve = { shape = "exponential", initial = 50, half_life = "1m" }
`

func crashObject(id int) []byte { return seededBytes(id, 1+id*7919%60_000) }

// crashLedger is what the daemon has acknowledged.
type crashLedger struct {
	mu     sync.Mutex
	next   int
	stored map[int]bool
	held   map[int]bool
}

func (l *crashLedger) write(ctx context.Context, n *rig.Node, place bool) {
	l.mu.Lock()
	l.next++
	id, mayHold := l.next, len(l.held) < 8 && l.next%50 == 0
	l.mu.Unlock()
	data, name := crashObject(id), fmt.Sprintf("%d/%d", id/20, id)
	if place {
		// Written out of sight first, so that this writer too leaves no partial file.
		if at, err := n.Client.Place(ctx, api.PlaceRequest{Class: "placed", Size: int64(len(data))}); err == nil {
			temp := fmt.Sprint(n.Dir, "/temp", id)
			if os.WriteFile(temp, data, 0o644) == nil {
				_ = os.Rename(temp, fmt.Sprint(at.Dir, "/", id))
			}
		}
		return
	}
	if _, err := n.Client.Put(ctx, api.PutRequest{Class: "put", Name: name, Size: int64(len(data))}, bytes.NewReader(data)); err != nil {
		return
	}
	held := false
	if mayHold {
		_, err := n.Client.Hold(ctx, api.HoldRequest{Path: api.Path("put/" + name)})
		held = err == nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stored[id] = true; held {
		l.held[id] = true
	}
}

// TestKillAtRandomInstants runs 200 rounds under VATD_LONG=1.
func TestKillAtRandomInstants(t *testing.T) {
	rounds := 12
	if os.Getenv("VATD_LONG") != "" {
		rounds = 200
	}
	n, rng := rig.New(t, "n", crashVats), rand.New(rand.NewPCG(22, 0))
	ledger := &crashLedger{stored: map[int]bool{}, held: map[int]bool{}}
	acknowledged := 0
	n.Start()
	for round := range rounds {
		ctx, stop := context.WithCancel(t.Context())
		var writers sync.WaitGroup
		for w := range 6 {
			writers.Go(func() {
				for ctx.Err() == nil {
					ledger.write(ctx, n, w == 0)
				}
			})
		}
		time.Sleep(time.Duration(rng.IntN(300_000)) * time.Microsecond) // the random instant
		n.Kill()
		stop()
		writers.Wait()
		if round%3 == 0 { // and once more, while it recovers
			n.Launch()
			time.Sleep(time.Duration(rng.IntN(40_000)) * time.Microsecond)
			n.Kill()
		}
		n.Start()
		rig.JSON[api.Reclaimed](n, "reclaim")
		n.Check()
		acknowledged += ledger.compare(t, n, round)
	}
	t.Logf("%d rounds; %d acknowledged objects were deleted by value and %d kept", rounds, acknowledged, len(ledger.stored))
	if len(ledger.stored) == 0 {
		t.Error("nothing was ever stored")
	}
}

// compare checks the disks against the index and the ledger, from which it drops
// and counts the objects that the log says were deleted.
func (l *crashLedger) compare(t *testing.T, n *rig.Node, round int) (deleted int) {
	t.Helper()
	copies, indexed := map[int]int{}, map[string]bool{}
	for _, o := range rig.JSON[api.Listing](n, "ls").Objects {
		indexed[string(o.Path)] = true
	}
	for _, vat := range []string{"/a", "/b"} {
		if drafts, _ := os.ReadDir(n.Dir + vat + "/.vatd/tmp"); len(drafts) > 0 {
			t.Fatalf("round %d: drafts are left: %v", round, drafts)
		}
		for path := range diskUsage(n.Dir + vat) {
			id, _ := strconv.Atoi(filepath.Base(path))
			if data, _ := os.ReadFile(path); !bytes.Equal(data, crashObject(id)) || !indexed[path] {
				t.Fatalf("round %d: %s is not whole, or not indexed", round, path)
			}
			copies[id]++
			delete(indexed, path)
		}
	}
	if len(indexed) > 0 {
		t.Fatalf("round %d: only the index has %v", round, indexed)
	}
	logged := map[string]bool{}
	for _, d := range rig.JSON[api.Decisions](n, "log", "--class", "put", "--action", "deleted", "-n", "5000").Decisions {
		logged[string(d.Path[strings.LastIndexByte(string(d.Path), '/')+1:])] = true
	}
	for id := range l.stored {
		if gone := logged[strconv.Itoa(id)]; gone && copies[id] == 0 && !l.held[id] {
			delete(l.stored, id)
			deleted++
		} else if gone || copies[id] != 1 {
			t.Fatalf("round %d: object %d has %d copies; logged as deleted: %t; held: %t", round, id, copies[id], gone, l.held[id])
		}
	}
	return deleted
}
