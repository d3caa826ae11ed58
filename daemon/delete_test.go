package daemon

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// oneVat holds ten files of 100 KiB before it deletes.
const oneVat = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "1200KiB"
headroom = "200KiB"

[[class]]
name = "gold"
curve = { points = [["0s", 90], ["100d", 40]] }

[[class]]
name = "logs"
match = ["old/**/*.log"]
curve = { points = [["0s", 60], ["100d", 10]] }
`

// fill writes n files of 100 KiB, dir/0 the oldest at n days.
func (b *bench) fill(dir string, n int) {
	for i := range n {
		b.write(fmt.Sprint(dir, "/", i), 100*kib, time.Duration(n-i)*day)
	}
}

func (b *bench) wantFiles(dir string, want ...string) {
	b.t.Helper()
	got := b.files(dir)
	for i := range want {
		want[i] = dir + "/" + want[i]
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		b.t.Fatalf("the files are %q, want %q", got, want)
	}
}

func TestDeletesByItselfAndNoMoreThanNeeded(t *testing.T) {
	b := startBench(t, oneVat)
	b.fill("a/logs", 6)
	b.write("a/gold/old", 400*kib, 50*day) // worth 65: more than any log
	b.write("a/gold/new", 150*kib, 0)
	eventually(t, "two files have gone", func() bool { return b.vat("a").DeletedFiles == 2 })
	b.reclaim()
	b.wantFiles("a", "gold/new", "gold/old", "logs/2", "logs/3", "logs/4", "logs/5")
	if got := b.vat("a").Waterline; got < 57.99 || got > 58 {
		t.Errorf("the waterline is %g, want that of the 4-day-old log, 58", got)
	}
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "logs/0"})
	if err != nil || e.Present || e.Decision.Action != api.ActionDeleted || e.Decision.Value > 57 || e.Decision.Value < 56.99 {
		t.Errorf("explained as %+v, %v", e, err)
	}
}

func TestSparesWhatIsProtected(t *testing.T) {
	b := newBench(t, oneVat+`min_age = "60h"`)
	b.fill("a/logs", 6)
	b.write("a/notes.txt", 100*kib, 99*day)
	b.write("a/old/x/adopted.log", 100*kib, 98*day)
	b.mark().start()
	writing, err := os.OpenFile(b.path("a/logs/0"), os.O_WRONLY, 0)
	must(t, err)
	defer writing.Close()
	_, err = b.Hold(b.ctx, api.HoldRequest{Path: "logs/1"})
	must(t, err)

	r, err := b.Reclaim(b.ctx, api.ReclaimRequest{Free: 900 * kib})
	must(t, err)
	b.wantFiles("a", "notes.txt", "logs/0", "logs/1", "logs/4", "logs/5")
	if r.ShortfallBytes != 400*kib || b.vat("a").UnmanagedFiles != 1 {
		t.Errorf("reclaimed %+v, with status %+v", r, b.vat("a"))
	}
	for _, path := range []api.Path{"notes.txt", "logs/0", "logs/1", "logs/5"} {
		if e, err := b.Explain(b.ctx, api.PathRequest{Path: path}); err != nil || len(e.Protected) != 1 {
			t.Errorf("%s is protected by %q (%v), want one thing", path, e.Protected, err)
		}
	}
}

func TestMaxAgeDeletesWithRoomToSpare(t *testing.T) {
	b := startBench(t, oneVat+`max_age = "60h"`)
	b.write("a/logs/held/x", kib, 0)
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/held"})
	must(t, err)
	b.write("a/logs/held/old", kib, 9*day)
	b.write("a/logs/soon", kib, 60*time.Hour-300*time.Millisecond)
	b.fill("a/logs", 4)
	eventually(t, "the files have expired", func() bool { return b.vat("a").DeletedFiles == 3 })
	b.wantFiles("a/logs", "2", "3", "held/old", "held/x")
	if w := b.vat("a").Waterline; w != 0 {
		t.Errorf("a vat with room has waterline %g", w)
	}
}

func TestExplainNamesAnExpiryThatAwaitsAYes(t *testing.T) {
	b := startBench(t, oneVat)
	b.fill("a/logs", 4)
	b.settle()
	must(t, b.reload(oneVat, oneVat+`max_age = "12h"`))
	b.awaitState("a", api.StateNeedsConfirm)
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "logs/0"})
	if err != nil || !e.Expired || !e.Paused || !e.Expected.IsZero() || !slices.Contains(e.Protected, "nothing is deleted from its vat until 'vatctl confirm a'") {
		t.Errorf("the explanation is %+v (%v)", e, err)
	}
}

// The backlog is more than a batch, so it is taken by directory.
func TestMassExpirySparesWhatMustStay(t *testing.T) {
	const expired = 9000
	b := startBench(t, "confirm_above = \"100%\"\n"+oneVat)
	kept := []string{"gold/old", "logs/0/open", "logs/held/old", "other/old"}
	for _, path := range kept {
		b.write("a/"+path, 0, 9*day)
	}
	b.write("a/logs/3/fresh", 0, day)
	for i := range expired {
		b.write(fmt.Sprintf("a/logs/%d/%d", i%7, i), 0, 3*day+time.Duration(i)*time.Minute)
	}
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/held"})
	must(t, err)
	open, err := os.OpenFile(b.path("a/logs/0/open"), os.O_WRONLY, 0)
	must(t, err)
	defer open.Close()
	b.settle()

	must(t, b.reload(oneVat, oneVat+"max_age = \"2d\"\nkeep_dirs = 0"))
	eventually(t, "the files have expired", func() bool { return b.vat("a").DeletedFiles >= expired })
	b.reclaim()
	b.wantFiles("a", append(kept, "logs/3/fresh")...)
	if b.exists("a/logs/1") {
		t.Error("an emptied directory is left")
	}
}

func TestPinsFollowRenamesAndOutliveTheIndex(t *testing.T) {
	b := startBench(t, oneVat)
	b.fill("a/logs/day", 4)
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: api.Path(b.path("a/logs/day/0"))})
	must(t, err)
	_, err = b.Reclass(b.ctx, api.ReclassRequest{Path: "logs/day/1", Class: "gold"})
	must(t, err)
	must(t, os.Rename(b.path("a/logs/day/0"), b.path("a/logs/day/zero")))
	b.settle()
	b.stop()
	must(t, os.Rename(b.path("a/logs/day"), b.path("a/logs/night")))
	must(t, os.RemoveAll(b.path("state")))
	b.start()

	_, err = b.Reclaim(b.ctx, api.ReclaimRequest{Free: 800 * kib})
	must(t, err)
	b.wantFiles("a/logs/night", "1", "zero")
	_, err = b.Release(b.ctx, api.PathRequest{Path: "logs/night/zero"})
	must(t, err)
	_, err = b.Reclaim(b.ctx, api.ReclaimRequest{Free: 900 * kib})
	must(t, err)
	b.wantFiles("a/logs/night", "1")
}

func TestHoldExpires(t *testing.T) {
	b := startBench(t, oneVat+`max_age = "1d"`)
	b.write("a/logs/d/x", kib, 0)
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/d", For: 1800})
	must(t, err)
	b.write("a/logs/d/old", kib, 2*day)
	b.reclaim()
	b.wantFiles("a/logs/d", "old", "x")
	b.skew.Store(int64(31 * time.Minute))
	b.reclaim()
	b.wantFiles("a/logs/d", "x")
}
