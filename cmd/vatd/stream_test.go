package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// diskUsage maps the regular files under a vat, vatd's own left out, to their allocated bytes.
func diskUsage(root string) map[string]int64 {
	usage := map[string]int64{}
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error { // files may go meanwhile
		if err == nil && entry.Name() == ".vatd" {
			return fs.SkipDir
		}
		var st syscall.Stat_t
		if err == nil && entry.Type().IsRegular() && syscall.Lstat(path, &st) == nil {
			usage[path] = st.Blocks * 512
		}
		return nil
	})
	return usage
}

// usedAtOneInstant is a lower bound on the most that a vat has held: the files
// that were there both before and after a moment.
func usedAtOneInstant(root string) (used int64) {
	for path, bytes := range diskUsage(root) {
		if _, err := os.Lstat(path); err == nil {
			used += bytes
		}
	}
	return used
}

func seededBytes(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data) // it cannot fail
	return data
}

func writeAged(t testing.TB, path string, data []byte, age time.Duration) {
	t.Helper()
	when := time.Now().Add(-age)
	rig.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Must(t, os.WriteFile(path, data, 0o644))
	rig.Must(t, os.Chtimes(path, when, when))
}

const unequalVats = `epoch = "250ms"
[[vat]]
name = "small"
path = "$DIR/small"
capacity = "4MiB"
[[vat]]
name = "medium"
path = "$DIR/medium"
capacity = "8MiB"
[[vat]]
name = "large"
path = "$DIR/large"
capacity = "12MiB"

[[class]]
name = "slow"
curve = { shape = "exponential", initial = 90, half_life = "4s" }
[[class]]
name = "quick"
vats = ["small", "medium"]
curve = { shape = "exponential", initial = 90, half_life = "2s" }
`

// lateWaterlines is each vat's mean waterline over the last epochs. Values fall
// by about 4 in one of these short epochs, so a single one says little.
func lateWaterlines(n *rig.Node) []float64 {
	const epochs = 18
	history, err := n.Client.History(n.T.Context(), api.HistoryRequest{Limit: epochs})
	rig.Must(n.T, err)
	means := make([]float64, 3)
	for _, e := range history.Epochs {
		for i, v := range e.Vats {
			means[i] += v.Waterline / epochs
		}
	}
	return means
}

// Dealing by capacity would overload the two vats that take both classes; only
// the plans can bring the waterlines together. A machine that stalls parts them
// for a while, so the stream goes on past five capacities until they have met.
func TestFiveCapacitiesThroughUnequalVats(t *testing.T) {
	n := rig.New(t, "n", unequalVats).Start()
	capacities := map[string]int64{"small": 4 << 20, "medium": 8 << 20, "large": 12 << 20}
	const files, meanSize, gap = 2600, 48 << 10, 15 * time.Millisecond
	sizeOf := func(i int) int { return 1 + i*7919%(2*meanSize) }
	write := func(i int) error {
		class, data := []string{"slow", "quick"}[i/4%2], seededBytes(i, sizeOf(i))
		if i%4 == 0 {
			_, err := n.Client.Put(t.Context(), api.PutRequest{Class: class, Name: fmt.Sprint(i), Size: int64(len(data))}, bytes.NewReader(data))
			return err
		}
		at, err := n.Client.Place(t.Context(), api.PlaceRequest{Class: class, Size: int64(len(data))})
		if err != nil {
			return err
		}
		return os.WriteFile(fmt.Sprint(at.Dir, "/", i), data, 0o644)
	}
	var written atomic.Int64
	streaming, stop := context.WithCancel(t.Context())
	writers, streaming := errgroup.WithContext(streaming)
	for w := range 4 {
		writers.Go(func() (err error) {
			pace := time.NewTicker(gap) // it does not make up for a stall with a burst
			defer pace.Stop()
			for i := w; err == nil && streaming.Err() == nil; i += 4 {
				<-pace.C
				err = write(i)
				written.Add(1)
			}
			return err
		})
	}
	for look := time.Tick(20 * time.Millisecond); streaming.Err() == nil; <-look {
		for name, capacity := range capacities {
			if used := usedAtOneInstant(n.Dir + "/" + name); used > capacity {
				t.Errorf("vat %s holds %d bytes, over its capacity of %d", name, used, capacity)
			}
		}
		if written.Load() < files {
			continue
		} else if means := lateWaterlines(n); slices.Max(means)-slices.Min(means) <= 4 && slices.Min(means) > 10 {
			t.Logf("mean waterlines %.1f after %d files", means, written.Load())
			break
		} else if written.Load() > 6*files {
			t.Errorf("the waterlines are still apart: %.1f", means)
			break
		}
	}
	stop()
	rig.Must(t, writers.Wait())
	rig.JSON[api.Reclaimed](n, "reclaim")
	n.Check()
	for name, capacity := range capacities {
		used := int64(0)
		for path, allocated := range diskUsage(n.Dir + "/" + name) {
			var i int
			_, err := fmt.Sscan(filepath.Base(path), &i)
			if got, _ := os.ReadFile(path); err != nil || !bytes.Equal(got, seededBytes(i, sizeOf(i))) {
				t.Errorf("%s is not what was written", path)
			}
			used += allocated
		}
		if used < capacity*9/10 {
			t.Errorf("vat %s was left with only %d of %d bytes", name, used, capacity)
		}
	}
}

const mixedClasses = `
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "%dKiB"
headroom = 0

[[class]]
name = "arctan"
curve = { shape = "arctan", initial = 90, plateau = "2d", decline = "6h" }
[[class]]
name = "points"
match = ["adopted/**"]
curve = { points = [["0s", 60], ["7d", 20], ["30d", 1]] }
[[class]]
name = "exponential"
curve = { shape = "exponential", initial = 80, half_life = "3d" }
[[class]]
name = "constant"
curve = { shape = "constant", initial = 25 }
`

func TestDeletesWhatABruteForceSortWould(t *testing.T) {
	// The curves again, written out apart from the product's.
	curves := map[string]func(days float64) float64{
		"arctan":      func(d float64) float64 { return 90 * (math.Pi/2 - math.Atan((d-2)*4)) / (math.Pi/2 + math.Atan(8)) },
		"adopted":     func(d float64) float64 { return max(60-40*d/7, 20-19*(d-7)/23) },
		"exponential": func(d float64) float64 { return 80 * math.Pow(0.5, d/3) },
		"constant":    func(float64) float64 { return 25 },
	}
	type file struct {
		path        string
		value, days float64
	}
	n, rng := rig.New(t, "n", fmt.Sprintf(mixedClasses, 1<<20)), rand.New(rand.NewPCG(2, 0))
	var all []file
	for i := range 600 {
		dir, days := []string{"arctan", "adopted", "exponential", "constant"}[i%4], 12*rng.Float64()
		f := file{fmt.Sprintf("%s/v/%s/d%d/%d", n.Dir, dir, i%7, i), curves[dir](days), days}
		writeAged(t, f.path, make([]byte, 1+rng.IntN(40_000)), time.Duration(days*24*float64(time.Hour)))
		all = append(all, f)
	}
	writeAged(t, n.Dir+"/v/stray", make([]byte, 50_000), 1000*time.Hour)
	slices.SortFunc(all, func(a, b file) int {
		if a.value == b.value {
			return int(math.Copysign(1, b.days-a.days))
		}
		return int(math.Copysign(1, a.value-b.value))
	})
	usage, used := diskUsage(n.Dir+"/v"), int64(0)
	for _, bytes := range usage {
		used += bytes
	}
	// Without a headroom every directory counts, until its last file has gone.
	dirBytes, below := map[string]int64{}, map[string]int{}
	for _, f := range all {
		below[filepath.Dir(f.path)]++
		for dir := filepath.Dir(f.path); dir != n.Dir; dir = filepath.Dir(dir) {
			var st syscall.Stat_t
			rig.Must(t, syscall.Lstat(dir, &st))
			used, dirBytes[dir] = used+st.Blocks*512-dirBytes[dir], st.Blocks*512
		}
	}
	const capacityKiB = 4000
	var want []string
	for i := 0; used > capacityKiB<<10; i++ {
		want, used = append(want, all[i].path), used-usage[all[i].path]
		dir := filepath.Dir(all[i].path)
		if below[dir]--; below[dir] == 0 {
			used -= dirBytes[dir]
		}
	}

	// A capacity cut by more than half waits for a yes, which leaves time to look.
	n.Start()
	n.Configure(fmt.Sprintf(mixedClasses, capacityKiB))
	if preview := n.Vatd("init", "--dry-run"); !strings.Contains(preview.Stdout, fmt.Sprintf("would delete %d files", len(want))) {
		t.Errorf("init does not announce %d files:\n%s", len(want), preview.Stdout)
	}
	rig.Must(t, n.Process.Signal(syscall.SIGHUP))
	rig.Eventually(t, "the vat waits", func() bool { return rig.JSON[api.Status](n, "status").Vats[0].State == api.StateNeedsConfirm })
	var named []string
	for _, d := range rig.JSON[api.Reclaimed](n, "reclaim", "--dry-run").Deleted {
		named = append(named, string(d.Path))
	}
	if !slices.Equal(named, want) || len(diskUsage(n.Dir+"/v")) != len(usage) {
		t.Fatalf("the dry run named %d files, and the sort %d; or it deleted some", len(named), len(want))
	}
	rig.JSON[api.ConfirmRequest](n, "confirm", "v")
	rig.JSON[api.Reclaimed](n, "reclaim")
	for _, path := range want {
		delete(usage, path)
	}
	if left := diskUsage(n.Dir + "/v"); !reflect.DeepEqual(left, usage) {
		t.Errorf("%d files are left, want %d", len(left), len(usage))
	}
	n.Check()
}

func TestRestartKeepsWaterlinesHoldsHistoryAndPlan(t *testing.T) {
	n := rig.New(t, "n", fmt.Sprintf(mixedClasses, 1000))
	for i := range 30 {
		writeAged(t, fmt.Sprint(n.Dir, "/v/points/", i), make([]byte, 48<<10), time.Duration(30-i)*time.Hour)
	}
	n.Start()
	rig.Eventually(t, "the first epoch is over", func() bool { return len(rig.JSON[api.History](n, "history").Epochs) > 0 })
	rig.JSON[api.Pins](n, "hold", "points/10", "--for", "30d", "--reason", "audit")
	rig.JSON[api.Plan](n, "epoch")
	type memory struct {
		holds   api.Pins
		history api.History
		plan    api.Plan
		log     api.Decisions
	}
	recall := func() (memory, float64) {
		return memory{rig.JSON[api.Pins](n, "holds"), rig.JSON[api.History](n, "history"), rig.JSON[api.Plan](n, "plan"), rig.JSON[api.Decisions](n, "log")},
			rig.JSON[api.Status](n, "status").Vats[0].Waterline
	}
	before, waterline := recall()
	if len(before.holds.Pins) != 1 || len(before.history.Epochs) < 2 || len(before.log.Decisions) != 10 || math.Abs(waterline-(60-40*19.0/168)) > 0.01 {
		t.Fatalf("before the restart: %+v, waterline %g", before, waterline)
	}
	for _, end := range []func(){n.Stop, n.Kill} {
		end()
		n.Start()
		if after, again := recall(); !reflect.DeepEqual(after, before) || math.Abs(again-waterline) > 0.01 {
			t.Errorf("after a restart: %+v, waterline %g\nbefore: %+v, waterline %g", after, again, before, waterline)
		}
	}
	if next := rig.JSON[api.Plan](n, "epoch"); next.Epoch != before.plan.Epoch+1 {
		t.Errorf("epoch %d follows %d", next.Epoch, before.plan.Epoch)
	}
}

func TestDemo(t *testing.T) {
	cmd := exec.Command(rig.Binary(t, "vatd"), "demo", "--duration", "2s", ".")
	temp := t.TempDir()
	cmd.Env = append(os.Environ(), "TMPDIR="+temp)
	r := rig.Run(t, cmd)
	if left, _ := os.ReadDir(temp); r.Code != 0 || !strings.Contains(r.Stdout, "each identical to its source") || len(left) > 0 {
		t.Errorf("the demo ended with %+v, leaving %v", r, left)
	}
}
