package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

const upgradeConfig = `
[[vat]]
name = "%s1"
path = "$DIR/v"
capacity = "256MiB"
device = { seek = "1ms", bandwidth = "200MB/s" }
[[class]]
name = "keep"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "young"
min_age = "1h"
curve = { shape = "constant", initial = 50 }
`

// An upgradeWriter puts new objects through any node, and overwrites one of its own with ever higher numbers.
type upgradeWriter struct {
	name string

	puts          atomic.Int64
	stored        []string // the names, which are the contents too
	tried, latest int      // of the overwrites
}

func (w *upgradeWriter) write(t *testing.T, n *rig.Node) {
	w.tried++
	name := fmt.Sprintf("%s/%d", w.name, w.tried)
	if _, err := n.Client.Put(t.Context(), api.PutRequest{Class: "keep", Name: name, Unique: w.tried%2 == 0}, strings.NewReader(name)); err == nil {
		w.stored = append(w.stored, name)
		w.puts.Add(1)
	}
	if _, err := n.Client.Put(t.Context(), api.PutRequest{Class: "keep", Name: w.name + "/latest", Overwrite: true}, strings.NewReader(strconv.Itoa(w.tried))); err == nil {
		w.latest = w.tried
	}
}

func readText(n *rig.Node, name string) (string, error) {
	body, err := n.Client.Get(n.T.Context(), api.GetRequest{Class: "keep", Name: name})
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(body)
	return string(text), errors.Join(err, body.Close())
}

func TestRollingUpgradeLosesNothing(t *testing.T) {
	t.Parallel()
	release, c := rig.ReleasedVatd(t), newClusterRig(t, nil)
	c.program = release
	for _, name := range []string{"a", "b", "c"} {
		c.add(name, fmt.Sprintf(upgradeConfig, name), "")
	}
	c.awaitPlan("keep", c.nodes...)

	writers := []*upgradeWriter{{name: "one"}, {name: "two"}}
	var stopping atomic.Bool
	var running sync.WaitGroup
	stop := func() { stopping.Store(true); running.Wait() }
	t.Cleanup(stop)
	for _, w := range writers {
		running.Go(func() {
			for tick := time.Tick(50 * time.Millisecond); !stopping.Load(); <-tick {
				w.write(t, c.nodes[rand.N(len(c.nodes))])
			}
		})
	}
	awaitPuts := func() {
		for _, w := range writers {
			want := w.puts.Load() + 4
			rig.Eventually(t, "puts go on", func() bool { return w.puts.Load() >= want })
		}
	}
	for i, n := range c.nodes {
		awaitPuts()
		n.Stop()
		awaitPuts()
		n.Program = ""
		n.Start()
		c.awaitPlan("keep", c.nodes...) // a node of the release leads until the last has stopped
		if i == 0 {
			checkMixedCluster(t, n, c.nodes[1])
		}
	}
	awaitPuts()
	stop()

	for _, w := range writers {
		for i, name := range w.stored {
			if got, err := readText(c.nodes[i%len(c.nodes)], name); got != name {
				t.Errorf("%s was acknowledged, and reads as %q (%v)", name, got, err)
			}
		}
		got, err := readText(c.nodes[0], w.name+"/latest")
		if number, _ := strconv.Atoi(got); number < w.latest {
			t.Errorf("overwrite %d of %s was acknowledged, and it reads as %q (%v)", w.latest, w.name, got, err)
		}
		t.Logf("%d of %s's %d objects were acknowledged", len(w.stored), w.name, w.tried)
	}
	for _, n := range c.nodes {
		n.Check()
	}
}

// checkMixedCluster makes the calls in which today's node a has something to say that the release's node b does not know.
func checkMixedCluster(t *testing.T, a, b *rig.Node) {
	ctx := t.Context()
	for via, refusal := range map[api.Via]string{api.ViaDirect: "", api.ViaPut: `knows no field "via"; upgrade that node first`} {
		answer, err := a.Client.Admit(ctx, api.AdmitRequest{DryRun: true,
			Streams: []api.Stream{{Name: "cam", Class: "keep", Vat: "b1", Via: via, Rate: 1, RequestSize: 1000, Bound: 10}}})
		if answer.Admitted != (refusal == "") || !strings.Contains(fmt.Sprint(err), refusal) {
			t.Errorf("a stream via %s on the release's node: %+v (%v)", via, answer, err)
		}
	}

	// Both arrive with an old date. Only today's node counts min_age from then, so the second has to stay.
	for _, path := range []string{"/v/keep/held/copied", "/v/young/copied"} {
		rig.Must(t, errors.Join(os.MkdirAll(filepath.Dir(a.Dir+path), 0o755), os.WriteFile(a.Dir+"/draft", []byte(path), 0o644),
			os.Chtimes(a.Dir+"/draft", time.Time{}, time.Now().Add(-48*time.Hour)), os.Rename(a.Dir+"/draft", a.Dir+path)))
	}
	_, err := a.Client.Hold(ctx, api.HoldRequest{Path: "keep/held"})
	rig.Must(t, err)
	drain := func(vat string, through *rig.Node, what string, done func() bool) {
		_, err := through.Client.Drain(ctx, api.DrainRequest{Vat: vat})
		rig.Must(t, err)
		rig.Eventually(t, what, done)
		rig.Must(t, through.Client.Undrain(ctx, api.UndrainRequest{Vat: vat}))
	}
	left := func(n *rig.Node) int {
		files, _ := filepath.Glob(n.Dir + "/v/keep/*/*")
		return len(files)
	}
	drain("a1", b, "today's node has moved what it may, and says why not the rest", func() bool {
		moves, _ := b.Client.Moves(ctx)
		return left(a) == 0 && strings.Contains(fmt.Sprint(moves), "upgrade that node first")
	})
	if _, err := os.Stat(a.Dir + "/v/young/copied"); err != nil {
		t.Errorf("a file has left for a node that would not protect it: %v", err)
	}
	drain("b1", a, "the release's node has moved everything", func() bool { return left(b) == 0 })
	pins, err := b.Client.Pins(ctx)
	e, explainErr := b.Client.Explain(ctx, api.PathRequest{Path: "keep/held/copied"})
	if errors.Join(err, explainErr) != nil || !e.Held || slices.Contains(pins.Missing, "node a") {
		t.Errorf("the held file is %+v, under %+v (%v, %v)", e, pins, err, explainErr)
	}
}
