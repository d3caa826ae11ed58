package daemon

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

const arrivalConfig = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "8MiB"

[[vat]]
name = "b"
path = "$DIR/b"
capacity = "8MiB"

[[class]]
name = "logs"
curve = { points = [["0s", 60], ["100d", 10]] }
min_age = "30m"
`

func (b *bench) shell(script string) {
	b.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = b.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		b.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

func (b *bench) explain(path string) api.Explanation {
	b.t.Helper()
	e, err := b.Explain(b.ctx, api.PathRequest{Path: api.Path(path)})
	must(b.t, err)
	return e
}

// deleteAll deletes whatever nothing protects.
func (b *bench) deleteAll(vat string) {
	b.t.Helper()
	s := b.vat(vat)
	_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: vat, Free: s.CapacityBytes - s.HeadroomBytes})
	must(b.t, err)
}

// awaitTick waits until the kernel stamps files with a later time than it has so far.
func (b *bench) awaitTick() {
	b.t.Helper()
	began := time.Now()
	eventually(b.t, "the kernel's clock has moved", func() bool {
		must(b.t, os.WriteFile(b.path("tick"), []byte{1}, 0o644))
		info, err := os.Stat(b.path("tick"))
		return err == nil && info.ModTime().After(began)
	})
}

func TestOldFilesThatArriveStayForMinAge(t *testing.T) {
	for _, state := range []string{"running", "down", "down and without its index"} {
		t.Run(state, func(t *testing.T) {
			t.Parallel()
			b := newBench(t, arrivalConfig)
			for _, name := range []string{"out/file", "out/linked", "out/dir/sub/f", "out/tree/f", "out/swapped/f", "a/logs/swapped/f", "a/logs/native", "a/logs/over"} {
				b.write(name, 4*kib, 40*day)
			}
			b.mark().start().awaitTick()
			if state != "running" {
				b.stop()
			}
			b.shell(`cp -p out/file a/logs/copied; cp -p out/file a/logs/over; tar -C out -c tree | tar -C a/logs -x; ln out/linked a/logs
				mv out/file out/dir a/logs; mv a/logs/swapped out/old; mv out/swapped a/logs`)
			if strings.HasSuffix(state, "index") {
				must(t, os.RemoveAll(b.path("state")))
			}
			if state != "running" {
				b.start()
			}
			b.deleteAll("a")
			arrived := []string{"copied", "dir/sub/f", "file", "linked", "over", "swapped/f", "tree/f"}
			b.wantFiles("a/logs", slices.Clone(arrived)...)

			must(t, b.reload(`min_age`, "max_age = \"30d\"\nmin_age"))
			must(t, b.Confirm(b.ctx, api.ConfirmRequest{Vat: "a"})) // it dooms the whole class, if only later
			b.restart()
			b.reclaim()
			b.wantFiles("a/logs", arrived...)
			e := b.explain("logs/dir/sub/f")
			if left := time.Until(e.Expected); len(e.Protected) != 1 || !strings.Contains(e.Protected[0], "arrived") || !e.Expired || left < 25*time.Minute || left > 30*time.Minute {
				t.Errorf("explained as %+v", e)
			}
			b.skew.Store(int64(31 * time.Minute))
			b.reclaim()
			b.wantFiles("a/logs")
		})
	}
}

func TestRenamesAndNewModesAreNoArrival(t *testing.T) {
	for _, down := range []bool{false, true} {
		b := newBench(t, arrivalConfig)
		for _, name := range []string{"logs/x", "logs/x.1", "logs/dir/f", "logs/mode", "logs/linked", "unclassed/f"} {
			b.write("a/"+name, 4*kib, 40*day)
		}
		b.mark().start().awaitTick()
		b.write("a/unclassed/new", 4*kib, 40*day)
		b.settle()
		if down {
			b.stop()
		}
		b.shell(`cd a/logs; mv x.1 x.2; mv x x.1; mv dir z; chmod 600 mode; ln linked link; mv ../unclassed/* .`)
		if down {
			b.start()
		}
		b.deleteAll("a")
		b.wantFiles("a/logs", "new")
	}
}

func TestRotationDoesNotRenewAnArrival(t *testing.T) {
	t.Parallel()
	b := newBench(t, arrivalConfig+`max_age = "30d"`).mark().start()
	b.awaitTick()
	b.write("a/logs/d/x", 4*kib, 40*day)
	b.settle()
	first := b.explain("logs/d/x").Expected
	b.awaitTick()
	b.shell(`cd a/logs; mv d/x d/x.1; chmod 600 d/x.1; mv d e`)
	b.settle()
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/e/x.1"})
	must(t, err)
	_, err = b.Release(b.ctx, api.PathRequest{Path: "logs/e/x.1"})
	must(t, err)
	if got := b.explain("logs/e/x.1").Expected; !got.Equal(first) {
		t.Errorf("it was to go at %v, and now at %v", first, got)
	}
}

func TestAMoveBetweenVatsKeepsTheArrival(t *testing.T) {
	t.Parallel()
	b := newBench(t, arrivalConfig+`max_age = "30d"`)
	b.write("a/logs/native", 4*kib, 20*day)
	b.mark().start().awaitTick()
	b.write("a/logs/new", 4*kib, 40*day)
	b.settle()
	first := b.explain("logs/new").Expected
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	eventually(t, "the files have moved", func() bool { return len(b.files("a")) == 0 })
	b.restart()
	b.deleteAll("b")
	b.wantFiles("b/logs", "new")
	if got := b.explain("logs/new").Expected; !got.Equal(first) {
		t.Errorf("it was to go at %v, and now at %v", first, got)
	}
}

func TestArrivedFilesAreNoRoom(t *testing.T) {
	t.Parallel()
	b := startBench(t, oneVat+`min_age = "30m"`)
	b.awaitTick()
	b.fill("a/logs", 10)
	b.settle()
	put := func() error { _, err := b.putZeros("gold", "x", 100*kib); return err }
	wantError(t, put(), api.CodeRefused, "min_age")
	b.skew.Store(int64(31 * time.Minute))
	b.settle()
	must(t, b.reload(`"30m"`, `"40m"`))
	wantError(t, put(), api.CodeRefused, "min_age")
	must(t, b.reload(`"40m"`, `"30m"`))
	must(t, put())
	b.reclaim()
	if b.exists("a/logs/0") || !b.exists("a/logs/1") {
		t.Errorf("the vat has %q", b.files("a"))
	}
}

// The index knows nothing of these arrivals when min_age comes into force, as after an upgrade.
func TestBirthTellsOfAnArrivalThatTheIndexLacks(t *testing.T) {
	t.Parallel()
	b := startBench(t, strings.Replace(arrivalConfig, "min_age", "#", 1))
	if out, err := exec.Command("stat", "-c", "%W", b.dir).Output(); err != nil || len(out) < len("1700000000") {
		t.Skip("the file system of the temporary folder has no birth times")
	}
	b.awaitTick()
	b.write("a/logs/x", 4*kib, 40*day)
	b.settle()
	must(t, b.reload("#", "max_age = \"30d\"\nmin_age"))
	b.deleteAll("a")
	b.wantFiles("a/logs", "x")
}

func TestAgeFromNameAndArrival(t *testing.T) {
	t.Parallel()
	b := newBench(t, strings.Replace(arrivalConfig, `min_age = "30m"`, "max_age = \"30d\"\n#", 1)).mark().start()
	b.awaitTick()
	dated := func(age time.Duration) string { return time.Now().UTC().Add(-age).Format("logs/2006/01/02/15.mp4") }
	old, recent, future := dated(40*day), dated(2*day), dated(-9*day)
	for _, path := range []string{old, recent, future, "logs/undated"} {
		b.write("a/"+path, 4*kib, 10*day)
	}
	wantDays := func(path string, want float64) {
		t.Helper()
		if got := b.explain(path).Age / day.Seconds(); got < want || got > want+0.05 {
			t.Errorf("%s is %.2f days old, want %v", path, got, want)
		}
	}
	const byName = "age_from = 'name'\nname_time = '%Y/%m/%d/%H'\ntime_zone = 'UTC'"
	must(t, b.reload("#", byName))
	b.reclaim()
	if b.exists("a/" + old) {
		t.Errorf("%s is past max_age, and stays", old)
	}
	found, err := b.Doctor(b.ctx)
	if err != nil || !slices.ContainsFunc(found.Findings, func(f api.Finding) bool { return strings.Contains(f.Message, "2 of 3 files") }) {
		t.Errorf("doctor found %+v (%v)", found, err)
	}

	// The names of one file have different dates, and still move as one.
	linked := dated(5 * day)
	b.shell(fmt.Sprintf("cd a; mkdir -p $(dirname %s); ln %s %[1]s", linked, recent))
	b.settle()
	_, err = b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	eventually(t, "the files have moved", func() bool { return len(b.files("a")) == 0 })
	one, oneErr := os.Stat(b.path("b/" + recent))
	other, otherErr := os.Stat(b.path("b/" + linked))
	if err := errors.Join(oneErr, otherErr); err != nil || !os.SameFile(one, other) {
		t.Errorf("the hard link did not last (%v)", err)
	}
	for path, days := range map[string]float64{recent: 2, linked: 5, future: 10, "logs/undated": 10} {
		wantDays(path, days)
	}

	must(t, b.reload(byName, "age_from = 'arrival'"))
	b.write("b/logs/ancient", 4*kib, 400*day)
	b.reclaim()
	wantDays("logs/ancient", 0)
}

func TestANewWayOfAgeingWaitsForConfirmation(t *testing.T) {
	t.Parallel()
	b := startBench(t, oneVat+"max_age = \"30d\"\n#")
	for i := range 5 {
		b.write(fmt.Sprint("a/logs/2001-01-0", i+1), 100*kib, day)
	}
	b.settle()
	must(t, b.reload("#", "age_from = 'name'\nname_time = '%F'"))
	b.awaitState("a", api.StateNeedsConfirm)
	b.wantCount("a", 5)
}

func TestExcludedFilesStay(t *testing.T) {
	t.Parallel()
	b := startBench(t, arrivalConfig+"#\n[[class]]\nname = 'tin'\nmatch = ['**', '!saved']\ncurve = { shape = 'constant', initial = 1 }")
	stay := []string{"logs/d/.keep", "logs/d/init.mp4", "logs/init.mp4", "lost+found/1", "saved/clip"}
	for _, path := range []string{"logs/d/.keep", "logs/d/init.mp4", "lost+found/1", "saved/clip", "logs/d/1.m4s", "loose"} {
		b.write("a/"+path, 4*kib, day)
	}
	must(t, b.reload("#", "exclude = ['**/init.mp4']\nvats = ['a']"))
	_, err := b.putZeros("logs", "init.mp4", 4*kib)
	must(t, err)
	b.skew.Store(int64(31 * time.Minute))
	_, err = b.Reclass(b.ctx, api.ReclassRequest{Path: "logs/d", Class: "tin"})
	must(t, err)
	b.deleteAll("a")
	b.wantFiles("a", stay...)
	stored, err := b.Get(b.ctx, api.GetRequest{Class: "logs", Name: "init.mp4"})
	must(t, err)
	must(t, stored.Close())
	if s := b.vat("a"); s.UnmanagedFiles != 4 || s.ReservedBytes != 0 {
		t.Errorf("it stands as %+v", s)
	}
}
