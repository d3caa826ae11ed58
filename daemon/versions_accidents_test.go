package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/objects"
)

func (b *bench) overwrite(class, name string) api.Stored {
	b.t.Helper()
	return b.mustPutText(api.PutRequest{Class: class, Name: name, Overwrite: true}, "new")
}

// awaitKept waits until so many older copies are reported, or one of the paths has gone, which fails the test.
func (b *bench) awaitKept(count string, paths ...string) {
	b.t.Helper()
	eventually(b.t, "the alert counts "+count, func() bool {
		reported := strings.HasPrefix(b.ownAlert("copies-unsettled"), count)
		for _, path := range paths {
			if !b.exists(path) {
				b.t.Fatalf("%s has been removed", path)
			}
		}
		return reported
	})
}

func TestHoldOnOneMemberKeepsTheOthersFromBeingSuperseded(t *testing.T) {
	d := startDropout(t)
	for _, name := range []string{"one.mp4", "one.jpg", "two.mp4", "two.jpg"} {
		d.write("a/c/"+name, 10, time.Hour)
	}
	d.holdPath("c/one.mp4")
	d.holdPath("c/two.jpg")
	d.unmountA()
	d.overwrite("c", "one.jpg")
	d.overwrite("c", "two.mp4")
	d.remount("a")
	d.awaitKept("2 names", "a/c/one.jpg", "a/c/two.mp4")
}

func TestHoldOnAMainFileStopsAnOverwriteOfItsSidecarThatIsUnderWay(t *testing.T) {
	d := startDropout(t)
	d.write("a/c/one.mp4", 10, time.Hour)
	d.write("a/c/one.jpg", 10, time.Hour)
	d.settle()
	data := io.MultiReader(strings.NewReader("new"), clusterStopper(func() { d.holdPath("c/one.mp4") }))
	_, err := d.node.fleet.Objects.Put(d.ctx, api.PutRequest{Class: "c", Name: "one.jpg", Overwrite: true}, objects.ForcedVat{}, data)
	wantError(t, err, api.CodeRefused, "it is held")
}

// A large vat serves requests before its scan has found what became of the held files.
func TestHeldFileThatWasRenamedUnseenIsNotSuperseded(t *testing.T) {
	t.Parallel()
	b := newBench(t, moveVat("a", moveRoomy)+moveClasses)
	must(t, os.Symlink(memoryDir(t), b.path("a")))
	b.mark().write("a/gold/before", 10, time.Hour)
	for i := range indexer.SmallVat {
		must(t, os.WriteFile(b.path(fmt.Sprint("a/", i)), nil, 0o644))
	}
	b.start().holdPath("gold/before")
	must(t, os.Rename(b.path("a"), b.path("a.away")))
	b.awaitState("a", api.StateMissing)
	must(t, os.Rename(b.path("a.away/gold/before"), b.path("a.away/gold/x")))
	st := moveStat(t, b.path("a.away/gold/x"))
	old := keeper.Superseded{Vat: "a", Path: "gold/x", Inode: st.Ino, Changed: st.Ctim.Nano(), By: "b", Since: time.Now().UnixNano()}
	must(t, os.Rename(b.path("a.away"), b.path("a")))
	eventually(t, "it is known to be held", func() bool {
		_, err := b.node.fleet.Objects.RemoveSuperseded(b.ctx, old)
		if err == nil {
			t.Fatal("it has been removed")
		}
		return strings.Contains(err.Error(), "it is held")
	})
}

func TestFileThatCameWithItsDirectoryIsNotSuperseded(t *testing.T) {
	d := startDropout(t)
	superseded := []string{"cam/x", "cam/1/x", "cam/2/x", "cam/2/y", "cam/2/z"}
	for _, name := range append(superseded, "staging/x") {
		d.write("a/gold/"+name, 10, time.Hour)
	}
	d.unmountA()
	for _, name := range append(superseded, "current/x") {
		d.overwrite("gold", name)
	}
	afterFileClockTick(t)
	must(t, errors.Join(os.Rename(d.path("a.away/gold/staging"), d.path("a.away/gold/current")), os.WriteFile(d.path("a.away/gold/current/later"), nil, 0o644)))
	d.remount("a")
	d.awaitKept("1 name", "a/gold/current/x")
	eventually(t, "removing one copy has not cast doubt on the next", func() bool { return len(d.files("a/gold/cam")) == 0 })
}

func TestDrainIsNotDoneWhileItsVatAloneKnowsOfAnOverwrite(t *testing.T) {
	d := startDropout(t)
	d.unmountA()
	d.overwrite("gold", "x")
	must(t, os.Remove(d.path("b/gold/x"))) // the note on a name that has just moved would take some seconds to end
	_, err := d.Drain(d.ctx, api.DrainRequest{Vat: "b"})
	must(t, err)
	move := moveAwait(t, d.Client, "the drain waits or ends", func(m api.Move) bool { return m.State.Ended() || strings.Contains(m.Detail, "only record") })
	if move.State.Ended() {
		t.Fatalf("the drain is %s", move.State)
	}
	d.remount("a")
	if move = moveEnd(t, d.Client, move.ID); move.State != api.MoveDone {
		t.Errorf("with vat a back, the drain is %s", move.State)
	}
}

func TestGetThatNamesTheWitnessHeedsItsNotes(t *testing.T) {
	d := startDropout(t)
	d.write("a/gold/x", 10, time.Hour)
	d.unmountA()
	stored := d.overwrite("gold", "x")
	must(t, os.Rename(d.path("a.away/gold/x"), d.path("b/gold/x"))) // as a drain would, once the newer is gone
	_, err := clusterGet(d.bench, api.GetRequest{Class: "gold", Name: "x", Vat: stored.Vat})
	wantError(t, err, api.CodeFailed, "cannot be known")
}

func TestFileWrittenAfterTheDateWasSetBackIsNotSuperseded(t *testing.T) {
	const fast = 10 * time.Minute
	d := startDropout(t)
	d.write("a/gold/x", 10, time.Hour)
	d.skew.Store(int64(fast))
	d.unmountA()
	d.overwrite("gold", "x")
	notes, err := os.ReadFile(d.path("b/.vatd/notes"))
	must(t, err)
	d.stop()
	// A note is dated by the system's own clock, which a test cannot set.
	notes = regexp.MustCompile(`"began":\d+`).ReplaceAll(notes, fmt.Append(nil, `"began":`, time.Now().Add(fast).UnixNano()))
	d.skew.Store(0)
	afterFileClockTick(t)
	must(t, errors.Join(os.WriteFile(d.path("b/.vatd/notes"), notes, 0o600), os.WriteFile(d.path("a.away/gold/x"), []byte("newest"), 0o644)))
	d.remount("a")
	d.start().awaitKept("1 name", "a/gold/x")
}

func TestCopyThatAStepAheadHasMadeLookOlderIsNotSuperseded(t *testing.T) {
	d := startDropout(t)
	d.write("a/gold/x", 10, time.Hour)
	st := moveStat(t, d.path("a/gold/x"))
	d.skew.Store(int64(10 * time.Minute))
	// To another node, a put that came a minute before the file now seems to have come nine after it.
	old := keeper.Superseded{Vat: "a", Path: "gold/x", Inode: st.Ino, Changed: st.Ctim.Nano(), By: "b", Since: st.Ctim.Nano() + int64(9*time.Minute)}
	if _, err := d.node.fleet.Objects.RemoveSuperseded(d.ctx, old); err == nil || !strings.Contains(err.Error(), "date has been changed") {
		t.Errorf("the answer is %v", err)
	}
}

func TestOverwriteSupersedesAnAdoptedFile(t *testing.T) {
	t.Parallel()
	b := startBench(t, moveVat("a", moveRoomy)+moveClasses+`match = ["cams/**"]`)
	for _, path := range []string{"cams/x", "cams/held", "logs/other"} {
		b.write("a/"+path, 10, time.Hour)
	}
	b.holdPath("cams/held")
	b.settle()
	for _, name := range []string{"cams/x", "cams/held", "logs/other"} {
		b.overwrite("logs", name)
		b.wantObject("logs", name, "new")
	}
	eventually(t, "the adopted file is removed", func() bool { return !b.exists("a/cams/x") })
	b.awaitKept("1 name", "a/cams/held", "a/logs/other")
	must(t, os.Remove(b.path("a/logs/cams/held")))
	_, err := clusterGet(b, api.GetRequest{Class: "logs", Name: "cams/held"})
	wantError(t, err, api.CodeNotFound, "only an older version")
}

func TestAdoptedFileIsNotReadWhileItsOverwriteIsAway(t *testing.T) {
	_, nodes := startNodes(t, 2, "", func(b *bench) {
		b.text = strings.Replace(b.text, "name = \"any\"\n", "name = \"any\"\nmatch = [\"cams/**\"]\n", 1)
	})
	a, b := nodes[0], nodes[1]
	a.write("v/cams/x", 10, time.Hour)
	a.holdPath("cams/x")
	a.settle()
	b.mustPutText(api.PutRequest{Class: "any", Name: "cams/x", Overwrite: true, Local: true}, "new")
	clusterWant(a, "any", "cams/x", []byte("new"))
	b.stop()
	_, err := clusterGet(a, api.GetRequest{Class: "any", Name: "cams/x"})
	wantError(t, err, api.CodeUnavailable, "only vat b1 can tell")
}

func TestAdoptedFileThatMissedAnOverwriteIsSuperseded(t *testing.T) {
	t.Parallel()
	d := dropout{startBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+moveClasses+`match = ["cams/**"]`)}
	d.write("a/cams/x", 10, time.Hour)
	d.unmountA()
	d.overwrite("logs", "cams/x")
	d.remount("a")
	eventually(t, "it is removed", func() bool { return !d.exists("a/cams/x") })
}

func TestVatThatReturnsToTheConfigurationHasItsOlderCopiesReported(t *testing.T) {
	d := startDropout(t)
	d.write("a/gold/x", 10, time.Hour)
	d.write("a/gold/alone", 10, time.Hour)
	whole := d.text
	must(t, d.reload(moveVat("a", moveRoomy), ""))
	d.overwrite("gold", "x")
	must(t, d.reload(d.text, whole))
	d.awaitKept("1 name", "a/gold/x", "b/gold/x")
	d.restart()
	d.awaitKept("1 name", "a/gold/x", "b/gold/x")
	d.overwrite("gold", "x")
	eventually(t, "an overwrite has settled it", func() bool { return !d.exists("a/gold/x") && d.ownAlert("copies-unsettled") == "" })
}
