package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

const (
	sizedVat = "[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\ncapacity = \"%dKiB\"\nheadroom = \"128KiB\"\n"
	// sizedClasses has comments where tests put keys.
	sizedClasses = `[[class]]
name = "video"
curve = { points = [["0s", 80], ["1000h", 60]] }
sources = ["video/*"]
#video
[[class]]
name = "logs"
curve = { points = [["0s", 30], ["1000h", 10]] }
#logs
`
)

// sizedBench has the named vats, each with room for so many files of 16 KiB.
func sizedBench(t *testing.T, files int, video, logs string, vats ...string) *bench {
	text := strings.NewReplacer("#video", video+"\n#video", "#logs", logs).Replace(sizedClasses)
	for _, name := range vats {
		text += fmt.Sprintf(sizedVat, name, 128+16*files)
	}
	return newBench(t, text).mark()
}

// series writes files of 16 KiB into dir on the vats in turn, the first so many hours old and each an hour newer.
func (b *bench) series(dir string, hours, count int, vats ...string) {
	for i := range count {
		b.write(fmt.Sprintf("%s/%s/%03d", vats[i%len(vats)], dir, hours-i), 16*kib, time.Duration(hours-i)*time.Hour)
	}
}

// wantAges checks which files of a series are left.
func (b *bench) wantAges(dir string, want ...int) {
	b.t.Helper()
	b.settle()
	b.reclaim()
	var got []int
	for _, name := range slices.Concat(b.files("a/"+dir), b.files("b/"+dir)) {
		var hours int
		_, err := fmt.Sscan(strings.TrimLeft(name[len(name)-3:], "0"), &hours)
		must(b.t, err)
		got = append(got, hours)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		b.t.Fatalf("%s has files aged %v hours, want %v", dir, got, want)
	}
}

func runaway(b *bench) {
	for _, dir := range []string{"video/door", "video/gate", "video/yard", "logs"} {
		b.series(dir, 104, 4, "a", "b")
	}
	b.start()
	for hours := 60; hours > 0; hours -= 2 {
		b.series("video/runaway", hours, 2, "a", "b")
		b.settle()
	}
}

func TestARunawayCameraShowsInHealth(t *testing.T) {
	b := sizedBench(t, 16, `warn_reach = "7d"`, "", "a", "b")
	runaway(b)
	b.wantAges("video/door")
	eventually(t, "health names the class and the camera", func() bool {
		problems := strings.Join(b.node.Health().Problems, "\n")
		return strings.Contains(problems, "class video is losing data") && strings.Contains(problems, `"video/runaway"`)
	})
	must(t, b.reload(`"7d"`, `"1h"`))
	eventually(t, "the alert has ended", func() bool { return b.node.Health().Healthy })
}

func TestARunawayCameraErasesOnlyItself(t *testing.T) {
	b := sizedBench(t, 16, "warn_reach = \"7d\"\nsource_max_size = \"96KiB\"", `min_size = "64KiB"`, "a", "b")
	runaway(b)
	b.wantAges("video/runaway", 1, 2, 3, 4, 5, 6)
	for _, dir := range []string{"video/door", "video/gate", "video/yard", "logs"} {
		b.wantAges(dir, 101, 102, 103, 104)
	}
	b.node.monitor.WatchReach()
	if h := b.node.Health(); !h.Healthy {
		t.Error(h.Problems)
	}
	all, err := b.Sources(b.ctx)
	must(t, err)
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "video/runaway"})
	must(t, err)
	if len(all.Sources) != 4 || len(e.Sources) != 1 {
		t.Fatalf("the sources are %+v, and those of one camera %+v", all, e.Sources)
	}
	for _, s := range []api.SourceStatus{all.Sources[2], e.Sources[0]} {
		if s.Dir != "video/runaway" || s.Files != 6 || s.Bytes != 96*kib || s.MaxBytes != 96*kib || int(s.Reach/3600) != 6 || int(s.Newest/3600) != 1 {
			t.Errorf("the camera is %+v", s)
		}
	}
	_, err = b.put("video", "door/huge", strings.Repeat("x", 100*kib))
	wantError(t, err, api.CodeRefused, "source_max_size")
}

func TestAClassUnderItsFloorGetsRoomAndThenDisplacesItself(t *testing.T) {
	b := sizedBench(t, 8, "", `min_size = "48KiB"`, "a")
	b.series("video/door", 8, 8, "a")
	b.start()
	for i := range 6 {
		_, err := b.put("logs", fmt.Sprint(i), strings.Repeat("x", 16*kib))
		must(t, err)
		b.reclaim()
	}
	b.wantAges("video/door", 1, 2, 3, 4, 5)
	if got := b.files("a/logs"); !slices.Equal(got, []string{"a/logs/3", "a/logs/4", "a/logs/5"}) {
		t.Errorf("the logs are %q", got)
	}
}

func TestAFloorThatFillsAVatYieldsOnlyToItsOwnClass(t *testing.T) {
	b := sizedBench(t, 4, "", "min_size = \"1MiB\"\nmax_age = \"500h\"", "a")
	b.series("logs", 600, 1, "a")
	b.series("logs", 14, 4, "a")
	b.start()
	b.wantAges("logs", 11, 12, 13, 14)
	_, err := b.put("video", "door/new", strings.Repeat("x", 16*kib))
	wantError(t, err, api.CodeRefused, "within min_size")
	b.series("logs", 10, 1, "a")
	b.wantAges("logs", 10, 11, 12, 13)
	_, err = b.put("logs", "new/999", strings.Repeat("x", 16*kib))
	must(t, err)
	b.wantAges("logs", 10, 11, 12, 999)
	b.series("video/door", 1, 1, "a")
	b.wantAges("logs", 10, 11, 12, 999)
}

func TestACapSparesOpenFilesAndOutlivesAMissingVat(t *testing.T) {
	b := sizedBench(t, 64, `max_size = "64KiB"`, "", "a", "b")
	b.series("video/door", 20, 4, "a", "b")
	open, err := os.OpenFile(b.path("a/video/door/020"), os.O_WRONLY, 0)
	must(t, err)
	defer open.Close()
	b.start()
	b.series("video/door", 16, 1, "a")
	eventually(t, "the other vat has deleted in the open file's place", func() bool { return !b.exists("b/video/door/019") })
	b.wantAges("video/door", 16, 17, 18, 20)
	must(t, open.Close())
	must(t, os.Rename(b.path("b"), b.path("away")))
	b.awaitState("b", api.StateMissing)
	b.series("video/door", 15, 1, "a")
	b.wantAges("video/door", 15, 16, 18, 20)
	b.series("video/door", 14, 1, "a")
	eventually(t, "the vat that is left keeps the cap", func() bool { return len(b.files("a/video")) == 4 })
}

func TestMovingAClassAtItsCapDeletesNothing(t *testing.T) {
	b := sizedBench(t, 64, "max_size = \"128KiB\"\nsource_max_size = \"128KiB\"", "", "a", "b")
	b.series("video/door", 8, 8, "a", "b")
	b.start()
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: "b"})
	must(t, err)
	eventually(t, "the vat is empty", func() bool { return len(b.files("b")) == 0 })
	b.wantAges("video/door", 1, 2, 3, 4, 5, 6, 7, 8)
}

func TestACapThatCostsMuchWaitsForAYes(t *testing.T) {
	b := sizedBench(t, 64, "", "", "a", "b")
	b.series("video/door", 8, 8, "a", "b")
	b.start()
	must(t, b.reload("#video", `max_size = "32KiB"`))
	b.awaitState("a", api.StateNeedsConfirm)
	b.awaitState("b", api.StateNeedsConfirm)
	dry, err := b.Reclaim(b.ctx, api.ReclaimRequest{DryRun: true})
	if err != nil || dry.Files != 6 || !strings.Contains(dry.Deleted[0].Reason, "past max_size (32 KiB)") {
		t.Fatalf("the dry run gave %+v, %v", dry, err)
	}
	e, err := b.Explain(b.ctx, api.PathRequest{Path: "video/door/003"})
	if err != nil || e.PastCap != dry.Deleted[0].Reason {
		t.Fatalf("explain gave %+v, %v", e, err)
	}
	b.wantAges("video/door", 1, 2, 3, 4, 5, 6, 7, 8)
	for _, name := range []string{"a", "b"} {
		must(t, b.Confirm(b.ctx, api.ConfirmRequest{Vat: name}))
	}
	b.wantAges("video/door", 1, 2)
}

func TestACapTakesBundlesWholeAndNoMore(t *testing.T) {
	b := sizedBench(t, 64, "max_size = \"80KiB\"\nbundles = [\"video/door/*\"]", "", "a", "b")
	b.series("video/door/first", 30, 3, "a")
	b.series("video/door/second", 20, 3, "b")
	b.series("video/door/third", 10, 1, "a")
	b.start()
	b.wantAges("video/door", 10, 18, 19, 20)
}

func TestKeepersAtOnceDeleteNoMoreThanACapNeeds(t *testing.T) {
	b := sizedBench(t, 512, `source_max_size = "80KiB"`, "", "a", "b").start()
	b.series("video/door", 300, 300, "a", "b")
	b.wantAges("video/door", 1, 2, 3, 4, 5)
}
