package daemon

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
)

const moveClasses = `
[[class]]
name = "gold"
curve = { points = [["0s", 90], ["100d", 40]] }
[[class]]
name = "logs"
curve = { points = [["0s", 30], ["100d", 10]] }
`

func moveVat(name, keys string) string {
	return fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%s\"\n%s\n", name, name, keys)
}

const (
	moveRoomy = "capacity = \"64MiB\""
	moveTight = "capacity = \"1200KiB\"\nheadroom = \"200KiB\"" // ten files of 100 KiB
)

// moveBench has vats a and b. Its step function, once set, is called between the steps of each batch.
func moveBench(t *testing.T, before, a, b string) (*bench, *atomic.Pointer[func(string)]) {
	t.Parallel()
	bench, step := startBench(t, before+"\n"+moveVat("a", a)+moveVat("b", b)+moveClasses), &atomic.Pointer[func(string)]{}
	bench.node.moves.OnStep = func(name string) {
		if f := step.Load(); f != nil {
			(*f)(name)
		}
	}
	return bench, step
}

func moveAwait(t *testing.T, c *client.Client, what string, holds func(api.Move) bool) (move api.Move) {
	t.Helper()
	eventually(t, what, func() bool {
		moves, _ := c.Moves(t.Context()) // the daemon may be down for a while
		i := slices.IndexFunc(moves.Moves, holds)
		if i >= 0 {
			move = moves.Moves[i]
		}
		return i >= 0
	})
	return move
}

func moveEnd(t *testing.T, c *client.Client, id string) api.Move {
	t.Helper()
	return moveAwait(t, c, "the move has ended", func(m api.Move) bool { return m.ID == id && m.State.Ended() })
}

func (b *bench) moveDrain(req api.DrainRequest) (api.Drain, api.Move) {
	b.t.Helper()
	d, err := b.Drain(b.ctx, req)
	must(b.t, err)
	return d, moveEnd(b.t.(*testing.T), b.Client, d.Move.ID)
}

func moveStat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	must(t, unix.Stat(path, &st))
	return st
}

func TestMoveKeepsEverything(t *testing.T) {
	b, _ := moveBench(t, "", moveRoomy, moveRoomy)
	const odd = "gold/deep/er/\xff name"
	for _, name := range []string{odd, "gold/held", "gold/case/one", "gold/cheap", "gold/demoted/x", "gold/link1", "gold/undated", "stray/file"} {
		b.write("a/"+name, 10*kib, 3*day)
	}
	b.write("a/gold/empty", 0, day)
	b.write("b/gold/demoted/native", kib, day)
	sparse, err := os.Create(b.path("a/gold/sparse"))
	must(t, err)
	_, err = sparse.WriteAt([]byte("middle"), 5*mib)
	must(t, errors.Join(err, sparse.Truncate(20*mib), sparse.Close(), os.Link(b.path("a/gold/link1"), b.path("a/gold/deep/link2")),
		os.Chmod(b.path("a/"+odd), 0o640), os.Chmod(b.path("a/gold/deep"), 0o750|os.ModeSticky), os.Chtimes(b.path("a/gold/undated"), time.Time{}, time.Unix(0, 1))))
	attributes := unix.Setxattr(b.path("a/"+odd), "user.camera", []byte("7\x00"), 0) == nil // an old tmpfs has none
	if os.Geteuid() == 0 {
		must(t, os.Chown(b.path("a/"+odd), 1234, 5678))
	}
	for _, path := range []api.Path{"gold/held", "gold/case"} {
		_, err = b.Hold(b.ctx, api.HoldRequest{Path: path, Reason: "lawsuit"})
		must(t, err)
	}
	for _, path := range []string{"a/gold/cheap", "a/gold/demoted"} {
		_, err = b.Reclass(b.ctx, api.ReclassRequest{Path: api.Path(b.path(path)), Class: "logs"})
		must(t, err)
	}
	explain := func(path string) api.Explanation {
		e, err := b.Explain(b.ctx, api.PathRequest{Path: api.Path(path)})
		must(t, err)
		return e
	}
	type facts struct {
		data, class, protected string
		written                time.Time
		uid, gid, mode         uint32
		links                  uint64
		modified               unix.Timespec
	}
	describe := func(vat, name string) facts {
		data, err := os.ReadFile(b.path(vat + "/" + name))
		must(t, err)
		st, e := moveStat(t, b.path(vat+"/"+name)), explain(b.path(vat+"/"+name))
		return facts{string(data), e.Class, fmt.Sprint(e.Protected), e.Written, st.Uid, st.Gid, st.Mode, uint64(st.Nlink), st.Mtim} //nolint:unconvert // narrower on arm64
	}
	before := map[string]facts{}
	for _, path := range b.files("a/gold") {
		before[path[2:]] = describe("a", path[2:])
	}

	d, move := b.moveDrain(api.DrainRequest{Vat: "a"})
	if d.NoRoomBytes != 0 || d.UnmanagedFiles != 1 || move.State != api.MoveDone || move.MovedFiles != int64(len(before)) {
		t.Errorf("the preview was %+v, and the drain %+v", d, move)
	}
	b.wantFiles("a", "stray/file")
	for name, want := range before {
		if got := describe("b", name); got != want {
			got.data, want.data = fmt.Sprint(len(got.data)), fmt.Sprint(len(want.data))
			t.Errorf("%q is %+v, and was %+v", name, got, want)
		}
	}
	value := make([]byte, 2)
	if _, err := unix.Getxattr(b.path("b/"+odd), "user.camera", value); attributes && (err != nil || string(value) != "7\x00") {
		t.Errorf("the attribute is %q (%v)", value, err)
	}
	if blocks, mode := moveStat(t, b.path("b/gold/sparse")).Blocks, moveStat(t, b.path("b/gold/deep")).Mode; blocks*512 > mib || mode&0o1777 != 0o1750 {
		t.Errorf("the sparse file has %d blocks, and the directory mode %o", blocks, mode)
	}
	if native, old := explain("gold/demoted/native"), explain(b.path("a/gold/held")); native.Class != "gold" || !strings.Contains(old.Decision.Reason, "to vat b") {
		t.Errorf("a neighbour has class %s, and the old path says %+v", native.Class, old.Decision)
	}
	_, err = b.Release(b.ctx, api.PathRequest{Path: "gold/case"})
	if must(t, err); len(explain("gold/case/one").Protected) > 0 {
		t.Error("releasing the directory did not release the moved file")
	}
}

func TestMoveLeavesWhatChanges(t *testing.T) {
	b, step := moveBench(t, "", moveRoomy, moveRoomy)
	names := []string{"appended", "backdated", "chmod", "opened", "deleted", "held", "open", "linked", "twin", "plain"}
	for _, name := range names {
		b.write("a/gold/"+name, 4*kib, day)
	}
	b.write("b/gold/twin", kib, day)
	path := func(name string) string { return b.path("a/gold/" + name) }
	open := func(name string) *os.File {
		f, err := os.OpenFile(path(name), os.O_WRONLY|os.O_APPEND, 0)
		if err != nil {
			t.Error(err)
		}
		t.Cleanup(func() { _ = f.Close() })
		return f
	}
	open("open")
	must(t, os.Link(path("linked"), b.path("outside")))
	st := moveStat(t, path("backdated"))
	dated := time.Unix(st.Mtim.Unix())
	var first sync.Once
	var rounds atomic.Int32
	step.Store(new(func(name string) {
		if name != "copied" {
			return
		}
		// These change in every pass, as a file in use does.
		appended, backdated := open("appended"), open("backdated")
		_, err := appended.WriteString("more")
		_, holdErr := b.Hold(b.ctx, api.HoldRequest{Path: api.Path(path("held")), Reason: fmt.Sprint(rounds.Add(1))})
		if err := errors.Join(err, holdErr, appended.Close(), backdated.Truncate(0), backdated.Truncate(4*kib), backdated.Close(),
			os.Chtimes(path("backdated"), dated, dated), os.Chmod(path("chmod"), 0o600)); err != nil {
			t.Error(err)
		}
		first.Do(func() { open("opened"); _ = os.Remove(path("deleted")) })
	}))
	_, move := b.moveDrain(api.DrainRequest{Vat: "a"})
	b.wantFiles("a", "gold/appended", "gold/backdated", "gold/chmod", "gold/held", "gold/linked", "gold/open", "gold/opened", "gold/twin")
	b.wantFiles("b", "gold/plain", "gold/twin")
	for _, reason := range []string{"open for writing", "hard link outside", "another file of that name", "has changed"} {
		if move.State != api.MoveIncomplete || !strings.Contains(fmt.Sprint(move.Stays), reason) {
			t.Errorf("the drain does not say %q: %+v", reason, move)
		}
	}
}

func TestMoveRefusesACorruptCopy(t *testing.T) {
	b, step := moveBench(t, "", moveRoomy, moveRoomy)
	b.write("a/gold/x", 8*kib, day)
	step.Store(new(func(string) {
		drafts, _ := os.ReadDir(b.path("b/.vatd/tmp"))
		for _, d := range drafts {
			if f, err := os.OpenFile(b.path("b/.vatd/tmp/"+d.Name()), os.O_WRONLY, 0); err == nil {
				_, _ = f.WriteString("rot")
				_ = f.Close()
			}
		}
	}))
	if _, move := b.moveDrain(api.DrainRequest{Vat: "a"}); !strings.Contains(move.Detail, "did not read back") || len(b.files("b")) > 0 || !b.exists("a/gold/x") {
		t.Errorf("got %+v", move)
	}
}

func TestDrainDeletesOnlyWhenTold(t *testing.T) {
	b, _ := moveBench(t, "", moveTight, moveTight)
	b.fill("a/gold", 4)
	b.write("a/logs/new", 100*kib, time.Hour)
	b.write("a/logs/old", 100*kib, 50*day)
	b.write("a/logs/held", 100*kib, 90*day)
	b.fill("b/logs", 7)
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/held"})
	must(t, err)
	b.settle()
	if d, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a", DryRun: true}); err != nil || d.NoRoomBytes != 400*kib || d.Move != nil || b.vat("a").State != api.StateOK {
		t.Fatalf("the dry run gave %+v, %v", d, err)
	}

	if _, move := b.moveDrain(api.DrainRequest{Vat: "a"}); move.State != api.MoveIncomplete || move.MovedFiles != 3 || len(b.files("b")) != 10 {
		t.Fatalf("got %+v", move)
	}
	if !b.exists("b/logs/held") || !b.exists("a/logs/new") || !b.exists("a/logs/old") {
		t.Fatalf("the most valuable files did not go first: %q", b.files("a"))
	}
	b.restart()
	if p, err := b.Place(b.ctx, api.PlaceRequest{Class: "gold"}); b.vat("a").State != api.StateDraining || err == nil && p.Vat != "b" {
		t.Errorf("after a restart the vat is %s, and data goes to %+v", b.vat("a").State, p)
	}

	d, move := b.moveDrain(api.DrainRequest{Vat: "a", Delete: true})
	if d.DisplacedBytes == 0 || move.State != api.MoveDone || move.DeletedFiles != 1 {
		t.Errorf("the preview was %+v, and the drain %+v", d, move)
	}
	b.reclaim()
	b.wantFiles("a")
	b.wantFiles("b", "gold/0", "gold/1", "gold/2", "gold/3", "logs/3", "logs/4", "logs/5", "logs/6", "logs/held", "logs/new")
	must(t, b.Undrain(b.ctx, api.UndrainRequest{Vat: "a"}))
	b.restart()
	b.awaitState("a", api.StateOK)
}

func TestMoveResumesAndCancels(t *testing.T) {
	b, _ := moveBench(t, "[migration]\nmax_rate = \"300kB/s\"", moveRoomy, moveRoomy)
	b.fill("a/gold", 40)
	d, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	began := time.Now()
	first := moveAwait(t, b.Client, "files have moved", func(m api.Move) bool { return m.MovedFiles > 0 && m.Rate > 0 })
	b.restart()
	moveAwait(t, b.Client, "more have", func(m api.Move) bool { return m.ID == d.Move.ID && m.MovedFiles > first.MovedFiles })
	_, err = b.CancelMoves(b.ctx, api.CancelRequest{ID: d.Move.ID})
	must(t, err)
	b.restart()
	moved := len(b.files("b"))
	if move := moveEnd(t, b.Client, d.Move.ID); move.State != api.MoveCancelled || moved+len(b.files("a")) != 40 {
		t.Errorf("%d files have moved: %+v", moved, move)
	}
	if allowed := 300e3 * (time.Since(began).Seconds() + 1); float64(moved*100*kib) > allowed {
		t.Errorf("%d files have moved, and max_rate allows %.0f bytes", moved, allowed)
	}
	if drafts, _ := os.ReadDir(b.path("b/.vatd/tmp")); len(drafts) > 0 || b.vat("a").State != api.StateDraining {
		t.Errorf("%d drafts are left, and the vat is %s", len(drafts), b.vat("a").State)
	}
	_, err = b.CancelMoves(b.ctx, api.CancelRequest{ID: d.Move.ID})
	wantError(t, err, api.CodeNotFound, "no move")
}

func TestGetFindsAnObjectAtEveryStep(t *testing.T) {
	b, step := moveBench(t, "", moveRoomy, moveRoomy)
	data := []byte(rand.Text())
	must(t, errors.Join(os.Mkdir(b.path("a/gold"), 0o755), os.WriteFile(b.path("a/gold/x"), data, 0o644)))
	get := func(when string) {
		r, err := b.Get(b.ctx, api.GetRequest{Class: "gold", Name: "x"})
		if err != nil {
			t.Errorf("%s: %v", when, err)
			return
		}
		defer r.Close()
		if got, err := io.ReadAll(r); !bytes.Equal(got, data) {
			t.Errorf("%s: read %q (%v)", when, got, err)
		}
	}
	step.Store(&get)
	if _, move := b.moveDrain(api.DrainRequest{Vat: "a"}); move.MovedFiles != 1 {
		t.Errorf("got %+v", move)
	}
}

func TestMoveWaitsForAdmission(t *testing.T) {
	const disk = moveRoomy + "\ndevice = { seek = \"8ms\", bandwidth = \"100MB/s\" }"
	b, _ := moveBench(t, "", disk, disk)
	b.fill("a/gold", 2)
	request := api.AdmitRequest{DryRun: true, Streams: []api.Stream{{Name: "tight", Class: "gold", Vat: "a", Rate: 20, RequestSize: 4096, Bound: 60}}}
	eventually(t, "a stream is admitted with little to spare", func() bool {
		request.DryRun, request.Streams[0].Bound = true, 60
		trial, err := b.Admit(b.ctx, request)
		if must(t, err); !trial.Admitted {
			return false
		}
		request.DryRun, request.Streams[0].Bound = false, *trial.Streams[0].LowestBound*1.0001
		answer, err := b.Admit(b.ctx, request)
		return err == nil && answer.Admitted
	})
	gate := b.node.moves.Gate("a")
	if granted := gate.Admit(1e12); granted >= 100e6 {
		t.Errorf("a move is granted %g bytes a second beside the stream", granted)
	}
	d, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	_, err = b.Withdraw(b.ctx, "tight")
	if must(t, err); moveEnd(t, b.Client, d.Move.ID).State != api.MoveDone {
		t.Error("the drain did not finish")
	}
}

func TestEpochMovesData(t *testing.T) {
	b, _ := moveBench(t, "[migration]\nspill = false\nepoch_limit = \"1MiB\"\ncost = 0.01", moveTight, moveTight)
	b.fill("b/logs", 10)
	must(t, b.reload("[[class]]", "[[class]]\nname = \"best\"\nvats = [\"a\"]\ncurve = { shape = \"constant\", initial = 99 }\n[[class]]"))
	b.fill("a/gold", 10)
	b.settle()
	// New data that only a takes would push out gold there, while b holds nothing but logs.
	eventually(t, "gold has moved", func() bool {
		b.node.planner.Traffic.Add("best", epochs.Flow{Written: 300 * kib})
		_, err := b.RunEpoch(b.ctx)
		must(t, err)
		return len(b.files("b/gold")) > 0
	})
	move := moveAwait(t, b.Client, "a move has ended", func(m api.Move) bool { return m.MovedFiles > 0 && m.State.Ended() })
	if rest := b.node.moves.Mover.Rest("b", "gold"); move.Kind != api.MovePlacement || !rest.Pinned || !slices.Equal(rest.NotTo, []string{"a"}) {
		t.Errorf("after %+v, gold rests as %+v", move, rest)
	}
	b.restart()
	if n := len(b.files("a/gold")) + len(b.files("b/gold")); n != 10 || !b.node.moves.Mover.Rest("b", "gold").Pinned {
		t.Errorf("%d gold files are left, or a restart has forgotten the move", n)
	}
}

func TestUnreadableMovesRaiseAnAlert(t *testing.T) {
	t.Parallel()
	b := newBench(t, moveVat("a", `capacity = "1GiB"`)+moveClasses).mark()
	state, err := store.Open(b.path("state"))
	must(t, err)
	must(t, store.NewTable[string](state, "moves").Put("state", "not a record of moves"))
	must(t, state.Close())

	b.start()
	b.awaitAlert(event.MoveUnsettled, "", "run 'vatctl drain' again")
	if b.node.Health().Healthy || !strings.Contains(b.logged(), "the record of drains and moves cannot be read") {
		t.Errorf("health is %+v, and the log has %s", b.node.Health(), b.logged())
	}
	_, err = b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "x"}, strings.NewReader("data"))
	must(t, err)

	must(t, b.Undrain(b.ctx, api.UndrainRequest{Vat: "a"}))
	b.awaitNoAlert(event.MoveUnsettled, "")
	b.restart()
	if health := b.node.Health(); !health.Healthy {
		t.Errorf("after a restart, health is %+v", health)
	}
}
