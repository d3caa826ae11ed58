package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

var (
	benchSmall = benchShape{"100k", 100_000, 1000, benchBlock}
	benchLarge = benchShape{"1M", 1_000_000, 1000, benchBlock}
	// These have 1,000 directories each.
	benchPlain   = benchShape{"100k-plain", 100_000, 100, benchBlock}
	benchSourced = benchShape{"100k-sources", 100_000, 100, benchBlock}
	// These two are there to show up anything quadratic.
	benchFlat  = benchShape{"1M-flat", 1_000_000, 1_000_000, 0}
	benchBushy = benchShape{"1M-small-dirs", 1_000_000, 10, 0}
)

// BenchmarkSpeed measures the built programs beside their peers.
// docs/performance.md has the method and the figures. It is one benchmark so
// that its parts can share the trees, which take long to make.
func BenchmarkSpeed(b *testing.B) {
	parent, trees := benchDisk(b), map[benchShape]*benchTree{}
	whole := func(b *testing.B, shape benchShape) *benchTree {
		if trees[shape] == nil {
			trees[shape] = newBenchTree(b, parent, shape)
		}
		trees[shape].fill(b, benchEvery)
		b.ReportMetric(0, "ns/op") // it would be the time of the set-up too
		return trees[shape]
	}
	run := func(name string, measure func(*testing.B, *benchTree), shapes ...benchShape) {
		for _, shape := range shapes {
			b.Run(name+"/"+shape.name, func(b *testing.B) { measure(b, whole(b, shape)) })
		}
	}
	run("scan", benchScan, benchSmall, benchLarge, benchFlat, benchBushy)
	run("restart", benchRestart, benchSmall, benchLarge)
	b.Run("growth", func(b *testing.B) { benchGrowth(b, whole(b, benchSmall), whole(b, benchLarge)) })
	b.Run("sources", func(b *testing.B) { benchSources(b, whole(b, benchPlain), whole(b, benchSourced)) })
	b.Run("bundles", func(b *testing.B) { benchBundles(b, parent) })
	run("put", benchPut, benchSmall, benchLarge)
	run("calls", benchSmallCalls, benchSmall)
	run("logger", benchLogger, benchSmall, benchLarge)
	run("delete", benchDelete, benchSmall, benchLarge)
	run("place", benchPlace, benchSmall, benchLarge)
	run("follow", benchFollow, benchSmall, benchLarge)
}

// benchInTurn runs the contenders one after the other, round after round, and
// returns the median of the seconds that each reports. Who goes first rotates.
func benchInTurn(rounds int, contenders ...func() time.Duration) []float64 {
	times := make([][]time.Duration, len(contenders))
	for round := range rounds {
		for i := range contenders {
			i = (i + round) % len(contenders)
			times[i] = append(times[i], contenders[i]())
		}
	}
	medians := make([]float64, len(times))
	for i := range times {
		medians[i] = benchQuantile(times[i], 0.5).Seconds()
	}
	return medians
}

func benchQuantile(times []time.Duration, q float64) time.Duration {
	slices.Sort(times)
	return times[int(q*float64(len(times)))]
}

func benchTime(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

// benchCommand times a program, whose output goes to /dev/null.
func benchCommand(b *testing.B, cmd *exec.Cmd) time.Duration {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	return benchTime(func() {
		if err := cmd.Run(); err != nil {
			b.Fatalf("%v: %v: %s", cmd.Args, err, &stderr)
		}
	})
}

func benchNeeds(b *testing.B, programs ...string) {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			b.Skip("needs " + program)
		}
	}
}

// benchSettle waits until no scan is under way, which a dry run does, and describes the tree's vat.
func benchSettle(b *testing.B, n *rig.Node) api.VatStatus {
	_, err := n.Client.Reclaim(b.Context(), api.ReclaimRequest{DryRun: true})
	rig.Must(b, err)
	return benchStatus(b, n)
}

func benchStatus(b *testing.B, n *rig.Node) api.VatStatus {
	s, err := n.Client.Status(b.Context())
	rig.Must(b, err)
	return s.Vats[slices.IndexFunc(s.Vats, func(v api.VatStatus) bool { return v.Name == "tree" })]
}

// benchLaunch starts the daemon, and returns as soon as it answers.
func benchLaunch(b *testing.B, n *rig.Node) {
	n.Launch()
	for deadline := time.Now().Add(time.Minute); n.Client.Ping(b.Context()) != nil; time.Sleep(500 * time.Microsecond) {
		if time.Now().After(deadline) {
			b.Fatal("vatd does not answer")
		}
	}
}

// benchMemory is the most anonymous resident memory that a daemon was seen with, in megabytes.
type benchMemory float64

// during samples the daemon's memory while work runs. The kernel's own
// high-water mark would count the mapped index, which is page cache.
func (peak *benchMemory) during(n *rig.Node, work func()) {
	done, path := make(chan struct{}), fmt.Sprintf("/proc/%d/status", n.Process.Pid)
	var sampler sync.WaitGroup
	defer sampler.Wait()
	defer close(done)
	sampler.Go(func() {
		for {
			text, _ := os.ReadFile(path) // if it has died, work says so
			_, rest, _ := strings.Cut(string(text), "RssAnon:")
			var kib float64
			if _, err := fmt.Sscan(rest, &kib); err == nil {
				*peak = max(*peak, benchMemory(kib*1024/1e6))
			}
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	})
	work()
}

func (peak *benchMemory) report(b *testing.B) { b.ReportMetric(float64(*peak), "peak-anon-MB") }
