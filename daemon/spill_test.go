package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// Each of these vats holds spillFiles files of spillSize within its headroom, and keeps a lead of 3 or 4.
const (
	spillSize  = 64 * kib
	spillFiles = 32
	spillClass = `
[[class]]
name = "c"
curve = { points = [["0s", 100], ["100d", 0]] }
`
	spillTiers = `tiers = [{ requires = ["a"], until = "10d" }, { requires = ["b"] }]` + "\n"
)

func spillVats(names ...string) (text string) {
	for _, name := range names {
		text += fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\nlabels = [%[1]q]\ncapacity = \"3MiB\"\nheadroom = \"1000KiB\"\n", name)
	}
	return withSpill + text
}

// fillForSpill writes a vat's worth of files, all of one age.
func (b *bench) fillForSpill(dir string, age time.Duration) {
	for i := range spillFiles {
		b.write(fmt.Sprintf("%s/%02d", dir, i), spillSize, age)
	}
}

// recordForSpill writes files into one directory of vat a, each once the vat has room for it.
func (b *bench) recordForSpill(files int) {
	const vat, dir = "a", "a/c"
	b.t.Helper()
	k, _ := b.node.vats.Current().Keeper(vat)
	for i := range files {
		b.write(fmt.Sprintf("%s/new%03d", dir, i), spillSize, 0)
		must(b.t, k.CatchUp(b.ctx))
		eventually(b.t, "vat "+vat+" has room for the next file", func() bool { return k.Status().Room >= spillSize })
	}
}

func (b *bench) decisionsOf(action api.Action) []api.Decision {
	b.t.Helper()
	log, err := b.Decisions(b.ctx, api.DecisionsRequest{Action: action, Limit: 1000})
	must(b.t, err)
	return log.Decisions
}

func TestSpillFillsOtherVatsBeforeAnythingIsDeleted(t *testing.T) {
	t.Parallel()
	b := startBench(t, spillVats("a", "b", "c")+spillClass)
	const files = 2*spillFiles + 10
	b.recordForSpill(files)
	eventually(t, "each file is on one vat", func() bool { return len(b.files("a"))+len(b.files("b"))+len(b.files("c")) == files })
	if deleted := b.decisionsOf(api.ActionDeleted); len(deleted) > 0 {
		t.Errorf("deleted %v", deleted)
	}
	if i := slices.IndexFunc(b.decisionsOf(api.ActionMoved), func(d api.Decision) bool { return d.Vat != "a" }); i >= 0 {
		t.Errorf("a file moved twice: %v", b.decisionsOf(api.ActionMoved)[i])
	}
	if moves := b.node.moves.Mover.Moves(); len(moves) != 1 || moves[0].Kind != api.MoveSpill || moves[0].MovedFiles < files-spillFiles {
		t.Errorf("the list of moves is %+v", moves)
	}
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "c/new000"})
	if err != nil || !e.Present || e.Decision == nil || !strings.Contains(e.Decision.Reason, "spilled over to vat "+e.Vat) {
		t.Errorf("explained as %+v (%v)", e, err)
	}
	b.restart()
	if moves := b.node.moves.Mover.Moves(); len(moves) > 0 {
		t.Errorf("stored %+v", moves)
	}
}

func TestSpillDisplacesOnlyCheaperData(t *testing.T) {
	t.Parallel()
	b := newBench(t, spillVats("a", "b", "c")+spillClass).mark()
	b.fillForSpill("b/c/dear", 0)
	b.fillForSpill("c/c/cheap", 90*day)
	b.fillForSpill("a/c/middle", 50*day)
	must(t, os.Remove(b.path("a/c/middle/00")))
	b.start().recordForSpill(10)
	b.reclaim()
	deleted := b.decisionsOf(api.ActionDeleted)
	if len(deleted) < 9 || slices.ContainsFunc(deleted, func(d api.Decision) bool { return d.Vat != "c" || d.Value > 11 }) {
		t.Errorf("deleted %v", deleted)
	}
}

func TestNothingSpillsBetweenLevelVats(t *testing.T) {
	t.Parallel()
	b := newBench(t, spillVats("a", "b")+spillClass).mark()
	b.fillForSpill("a/c/a", 50*day)
	b.fillForSpill("b/c/b", 50*day)
	b.start()
	for i := range 20 {
		b.write(fmt.Sprintf("a/c/new%d", i), spillSize, 0)
		b.reclaim()
	}
	if moves := b.node.moves.Mover.Moves(); len(moves) > 0 || len(b.node.alerts.Active()) > 0 || len(b.decisionsOf(api.ActionDeleted)) != 20 {
		t.Errorf("moves %+v, alerts %v", moves, b.node.alerts.Active())
	}
}

func TestYoungDataSpillsRatherThanFillTheVat(t *testing.T) {
	t.Parallel()
	b := startBench(t, spillVats("a", "b")+spillClass+`min_age = "1d"`)
	b.recordForSpill(spillFiles + 5)
	eventually(t, "each file is on one vat", func() bool { return len(b.files("a"))+len(b.files("b")) == spillFiles+5 })
}

func TestDeletingGoesOnWhenSpillIsTooSlow(t *testing.T) {
	t.Parallel()
	b := startBench(t, "[migration]\nmax_rate = \"100KB/s\"\n"+spillVats("a", "b")+spillClass)
	written := 0
	eventually(t, "an alert says why", func() bool {
		written++
		b.write(fmt.Sprintf("a/c/%04d", written), spillSize, 0)
		if short := b.reclaim().ShortfallBytes; short > 0 {
			t.Fatalf("the vat is %d bytes short", short)
		}
		return slices.ContainsFunc(b.node.alerts.Active(), func(a api.Alert) bool {
			return a.Event == "spill-behind" && a.Vat == "a" && strings.Contains(a.Message, "max_rate")
		})
	})
	eventually(t, "the alert ends", func() bool {
		b.skew.Add(int64(time.Second))
		return len(b.node.alerts.Active()) == 0
	})
}

func TestThePlanLeavesAFixedWriterItsVat(t *testing.T) {
	t.Parallel()
	b := startBench(t, "[migration]\nspill = false\n"+spillVats("a", "b")+spillClass)
	b.recordForSpill(5)
	report, err := b.node.planner.Report(b.ctx)
	must(t, err)
	stored := int64(0)
	for _, row := range report.Vats[0].Stored {
		stored += row.Bytes
	}
	if report.Classes[0].Incoming > 1 || stored <= 5*spillSize || len(report.Vats[1].Stored) > 0 {
		t.Errorf("the plan may steer what it cannot: %+v", report)
	}
}

func TestTiersPassDataOnByAge(t *testing.T) {
	t.Parallel()
	b := newBench(t, "[migration]\nspill = false\n"+spillVats("a", "b", "other")+spillClass+spillTiers).mark()
	b.write("a/c/old", spillSize, 11*day)
	b.write("a/c/held", spillSize, 10*day-time.Minute)
	b.write("a/c/young", spillSize, 9*day)
	b.write("b/c/early", spillSize, 0)
	b.start()
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "c/held"})
	must(t, err)
	for i := range 3 {
		if stored := clusterPut(b, "c", fmt.Sprint("put", i), []byte("x")); stored.Vat != "a" {
			t.Errorf("new data went to %s", stored.Vat)
		}
	}
	eventually(t, "the old file has gone on", func() bool { return !b.exists("a/c/old") })
	b.skew.Add(int64(time.Minute))
	eventually(t, "the held file has gone on", func() bool {
		b.skew.Add(int64(time.Second)) // until the next sweep
		return !b.exists("a/c/held")
	})
	if got := b.files("b"); !slices.Equal(got, []string{"b/c/early", "b/c/held", "b/c/old"}) {
		t.Errorf("the second tier has %q", got)
	}
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "c/held"})
	if err != nil || !e.Held || e.Decision == nil || !strings.Contains(e.Decision.Reason, "too old for the tier of vat a") {
		t.Errorf("explained as %+v (%v)", e, err)
	}
}

func TestTiersLoseNothingToABurst(t *testing.T) {
	t.Parallel()
	b := startBench(t, spillVats("a", "b")+spillClass+spillTiers)
	const files = spillFiles + spillFiles/2
	for i := range files {
		clusterPut(b, "c", fmt.Sprintf("%02d", i), clusterData(spillSize))
		b.settle()
	}
	eventually(t, "the oldest has gone on early", func() bool { return b.exists("b/c/00") })
	eventually(t, "each file is on one vat", func() bool { return len(b.files("a"))+len(b.files("b")) == files })
}

func TestSpillCrossesOnlyToNodesThatAgree(t *testing.T) {
	a, b, c := startCluster(t, withSpill)
	for _, n := range []*bench{a, b} {
		must(t, n.reload("[cluster]", "[migration]\nmode = \"automatic\"\n[cluster]"))
	}
	for i := range 29 {
		a.write(fmt.Sprintf("v/any/%02d", i), mib, 0)
	}
	eventually(t, "the oldest is on node b alone", func() bool { return b.exists("v/any/00") && !a.exists("v/any/00") })
	if got := c.files("v"); len(got) > 0 {
		t.Errorf("node c has %q", got)
	}
}

func TestSpillMovesBundlesWhole(t *testing.T) {
	t.Parallel()
	b := newBench(t, spillVats("a", "b")+spillClass+`bundles = ["c/events/*"]`).mark()
	for i := range 20 {
		b.write(fmt.Sprintf("a/c/events/e/%02d", i), spillSize, day)
	}
	b.start().recordForSpill(spillFiles - 20)
	eventually(t, "the bundle has left", func() bool { return !b.exists("a/c/events/e") })
	if got := b.files("b/c/events/e"); len(got) != 20 {
		t.Errorf("vat b has %q", got)
	}
}

// Otherwise a vat that deletes what it is slowly sending would not get the room back.
func TestAMoveLetsGoOfDeletedFiles(t *testing.T) {
	t.Parallel()
	b := startBench(t, "[migration]\nmax_rate = \"40KB/s\"\n"+spillVats("a", "b")+spillClass)
	isOpen := func() bool {
		links, _ := filepath.Glob("/proc/self/fd/*") // the pattern is well formed
		return slices.ContainsFunc(links, func(link string) bool {
			target, _ := os.Readlink(link) // it may be closed by now
			return strings.HasPrefix(target, b.path("a/c/large"))
		})
	}
	b.write("a/c/large", (spillFiles-1)*spillSize, 0)
	eventually(t, "it is being copied", func() bool {
		moves := b.node.moves.Mover.Moves()
		return len(moves) > 0 && moves[0].MovedBytes > 0 && isOpen()
	})
	must(t, os.Remove(b.path("a/c/large")))
	eventually(t, "it is closed", func() bool {
		if moved := b.node.moves.Mover.Moves()[0].MovedBytes; moved > mib/2 {
			t.Fatalf("%d bytes of a deleted file have been copied", moved)
		}
		return !isOpen()
	})
}

func TestSpillMindsFloorsAndCaps(t *testing.T) {
	t.Parallel()
	b := newBench(t, spillVats("a", "b", "c")+spillClass+`max_size = "2560KiB"
[[class]]
name = "floor"
min_size = "2MiB"
curve = { shape = "constant", initial = 1 }`).mark()
	b.fillForSpill("b/floor", day)
	b.start().recordForSpill(2 * spillFiles)
	eventually(t, "the class has its max_size, on two vats", func() bool { return len(b.files("a/c"))+len(b.files("c/c")) == 40 })
	if got := b.files("b/floor"); len(got) != spillFiles {
		t.Errorf("%d files are left within min_size", len(got))
	}
}
