package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
)

// expiringLogs deletes at once any file of two days that is not held.
const expiringLogs = `
[[class]]
name = "logs"
max_age = "1d"
curve = { shape = "constant", initial = 50 }
`

func holdVats(names ...string) (text string) {
	for _, name := range names {
		text += fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%s\"\ncapacity = \"10MiB\"\n", name, name)
	}
	return text
}

func (b *bench) holdForGood(path string) api.Pins {
	b.t.Helper()
	held, err := b.Hold(b.ctx, api.HoldRequest{Path: api.Path(path)})
	must(b.t, err)
	return held
}

func (b *bench) releasePath(path string) api.Pins {
	b.t.Helper()
	released, err := b.Release(b.ctx, api.PathRequest{Path: api.Path(path)})
	must(b.t, err)
	return released
}

func (b *bench) renamePath(from, to string) {
	b.t.Helper()
	must(b.t, os.Rename(b.path(from), b.path(to)))
}

// heldPaths lists the holds of the whole cluster, each as its vat's name and its path there.
func (b *bench) heldPaths() (paths []string) {
	b.t.Helper()
	list, err := b.Pins(b.ctx)
	must(b.t, err)
	for _, pin := range list.Pins {
		if pin.Held {
			paths = append(paths, pin.Vat+"/"+strings.SplitN(strings.TrimPrefix(string(pin.Path), os.TempDir()+"/"), "/", 3)[2])
		}
	}
	slices.Sort(paths)
	return paths
}

func (b *bench) awaitHeld(want ...string) {
	b.t.Helper()
	eventually(b.t, fmt.Sprint("the holds are ", want), func() bool { return slices.Equal(b.heldPaths(), want) })
}

// lossAlert returns the message of the alert about held data, or "".
func (b *bench) lossAlert() string {
	b.settle()
	for _, alert := range b.node.Status().Alerts {
		if alert.Event == event.HeldDataLost.Name {
			return alert.Message
		}
	}
	return ""
}

func (b *bench) awaitLoss(part string) {
	b.t.Helper()
	eventually(b.t, "an alert says "+part, func() bool { return strings.Contains(b.lossAlert(), part) })
}

func (b *bench) wantNoLoss() {
	b.t.Helper()
	if message := b.lossAlert(); message != "" {
		b.t.Fatalf("there is an alert: %s", message)
	}
}

func TestSecondHoldNeverShortensTheFirst(t *testing.T) {
	b := startBench(t, holdVats("a")+expiringLogs)
	b.write("a/logs/x", kib, 0)
	for _, step := range []struct {
		seconds      float64
		reason, want string
	}{{600, "week", "week"}, {60, "backup", "week"}, {900, "audit", "audit"}, {0, "lawsuit", "lawsuit"}, {1, "backup", "lawsuit"}} {
		held, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/x", For: step.seconds, Reason: step.reason})
		must(t, err)
		if pin := held.Pins[0]; pin.Reason != step.want || pin.Until.IsZero() != (step.want == "lawsuit") {
			t.Errorf("after a hold of %v s, the one in force is %+v", step.seconds, pin)
		}
	}
}

func TestReplacementInheritsTheHoldUntilTheOriginalTurnsUp(t *testing.T) {
	t.Parallel()
	b := startBench(t, holdVats("a")+expiringLogs)
	b.write("a/logs/g", kib, 0)
	b.holdForGood("logs/g")
	must(t, os.Link(b.path("a/logs/g"), b.path("outside")))
	for range 2 {
		b.write("a/logs/g", kib, 2*day)
		b.reclaim()
	}
	b.renamePath("a/logs/g", "a/logs/h")
	b.awaitLoss(`"logs/h" has been replaced`)
	b.restart()
	b.reclaim()
	b.wantFiles("a/logs", "h")

	b.renamePath("outside", "a/logs/back")
	b.awaitHeld("a/logs/back")
	b.wantNoLoss()
	b.reclaim()
	b.wantFiles("a/logs", "back")
}

func TestLostHoldRaisesAnAlertAndCoversNothing(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*bench){
		"release": func(b *bench) { b.releasePath("logs/x") },
		"hold":    func(b *bench) { b.write("a/logs/x", kib, 0); b.holdForGood("logs/x") },
		"expiry":  func(b *bench) { b.skew.Store(int64(31 * time.Minute)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := startBench(t, holdVats("a")+expiringLogs)
			b.write("a/logs/x", kib, 0)
			_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/x", For: 1800})
			must(t, err)
			b.write("a/logs/x.gz", kib, 0)
			must(t, os.Remove(b.path("a/logs/x")))
			b.awaitLoss(`"logs/x" has been removed`)
			b.awaitHeld()

			b.write("a/logs/x", kib, 2*day)
			b.reclaim()
			b.wantFiles("a/logs", "x.gz")
			b.restart()
			if b.lossAlert() == "" {
				t.Fatal("the alert has not outlasted a restart")
			}
			end(b)
			b.wantNoLoss()
		})
	}
}

func TestLostHoldIsForgottenInTheEnd(t *testing.T) {
	t.Parallel()
	b := startBench(t, holdVats("a")+expiringLogs)
	b.write("a/logs/d/x", kib, 0)
	b.holdForGood("logs/d")
	must(t, os.RemoveAll(b.path("a/logs/d")))
	b.awaitLoss(`"logs/d" has been removed`)
	b.skew.Store(int64(pins.Remembered + time.Hour))
	eventually(t, "the date is confirmed", func() bool { return b.Confirm(b.ctx, api.ConfirmRequest{Clock: true}) == nil })
	b.wantNoLoss()
	if text, err := os.ReadFile(b.path("a/.vatd/pins")); err != nil || strings.Contains(string(text), "logs/d") {
		t.Errorf("the vat still has %s (%v)", text, err)
	}
}

func TestHoldCoversAHardLinkThatTheIndexHasAsUnheld(t *testing.T) {
	b := startBench(t, holdVats("a")+expiringLogs)
	b.write("a/logs/x", kib, time.Hour)
	must(t, os.Link(b.path("a/logs/x"), b.path("a/logs/y")))
	b.settle()
	b.holdForGood("logs/x")
	_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Free: b.vat("a").CapacityBytes - b.vat("a").HeadroomBytes})
	must(t, err)
	b.wantFiles("a/logs", "x", "y")
	b.releasePath("logs/y")
	b.awaitHeld()
}

func TestDirectoryHoldFollowsARenameOnAnotherVat(t *testing.T) {
	b := startBench(t, holdVats("a", "b", "c")+expiringLogs)
	b.write("a/logs/1/x", kib, 0)
	if held := b.holdForGood("logs/1"); len(held.Pins) != 3 || len(held.Missing) > 0 {
		t.Errorf("the answer is %+v", held)
	}
	b.renamePath("a/logs/1", "a/logs/2")
	b.awaitHeld("a/logs/2", "b/logs/2", "c/logs/2")
	for _, path := range []string{"a/logs/1/old", "b/logs/1/old", "b/logs/2/old"} {
		b.write(path, kib, 2*day)
	}
	b.reclaim()
	b.wantFiles("a", "logs/2/x")
	b.wantFiles("b", "logs/2/old")

	b.renamePath("b/logs/2", "b/logs/3") // the pin that was made ahead is this directory's now
	b.awaitHeld("a/logs/2", "b/logs/3", "c/logs/2", "c/logs/3")
	b.reclaim()
	b.wantFiles("b", "logs/3/old")
	b.releasePath(b.path("a/logs/2"))
	if left := b.heldPaths(); len(left) > 0 {
		t.Errorf("one release has left %q", left)
	}
}

func TestVatAddedLaterGetsTheHoldBeforeItDeletes(t *testing.T) {
	for name, add := range map[string]func(*bench){
		"reload":  func(b *bench) { must(b.t, b.reload("", "")) },
		"restart": (*bench).restart,
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, holdVats("a", "b")+expiringLogs).mark()
			both := b.text
			b.write("a/logs/case/x", kib, 0)
			b.write("b/logs/case/old", kib, 2*day)
			b.write("b/logs/old", kib, 2*day)
			b.text = holdVats("a") + expiringLogs
			b.start().holdForGood("logs/case")
			b.text = both
			add(b)
			b.reclaim()
			b.wantFiles("b", "logs/case/old")
		})
	}
}

func TestVatThatWasAwayCatchesUpWithHoldAndRelease(t *testing.T) {
	b := startBench(t, holdVats("a", "b")+expiringLogs)
	b.write("a/logs/case/x", kib, 0)
	whileAway := func(change func(path string) api.Pins) {
		b.renamePath("b", "away")
		b.write("away/logs/case/old", kib, 2*day)
		if answer := change("logs/case"); !slices.Equal(answer.Missing, []string{"vat b"}) {
			t.Errorf("the answer is %+v", answer)
		}
		b.renamePath("away", "b")
	}
	whileAway(b.holdForGood)
	b.reclaim()
	b.wantFiles("b", "logs/case/old")
	whileAway(b.releasePath)
	b.awaitHeld()
}

func TestDirectoryHoldReachesANodeThatWasDown(t *testing.T) {
	a, b, c := startCluster(t, "")
	a.write("v/any/case/x", kib, 0)
	c.stop()
	c.write("v/any/case/y", kib, day)
	c.write("v/any/z", kib, day)
	if held := b.holdForGood("any/case"); !slices.Equal(held.Missing, []string{"node c"}) {
		t.Errorf("the answer is %+v", held)
	}
	c.start()
	_, err := c.Reclaim(c.ctx, api.ReclaimRequest{Free: c.vat("c1").CapacityBytes - c.vat("c1").HeadroomBytes})
	must(t, err)
	c.wantFiles("v", "any/case/y")

	awaitWholeCluster(a, b, c)
	a.renamePath("v/any/case", "v/any/closed")
	b.awaitHeld("a1/any/closed", "b1/any/case", "b1/any/closed", "c1/any/case")
	c.releasePath("any/closed")
	if left := a.heldPaths(); len(left) > 0 {
		t.Errorf("one release has left %q", left)
	}
}

func TestHoldThatRacesAMoveIsFoundAndKept(t *testing.T) {
	t.Parallel()
	b := startBench(t, holdVats("a", "b")+expiringLogs)
	const files = 40
	for i := range files {
		b.write(fmt.Sprintf("b/logs/%02d", i), kib, time.Hour)
	}
	b.write("a/logs/witness", kib, 0)
	b.holdForGood("logs/witness")
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: "b"})
	must(t, err)
	for i := range files {
		b.holdForGood(fmt.Sprintf("logs/%02d", i))
	}
	// A file whose hold came in the middle of its move has stayed, and is tried again.
	must(t, b.Undrain(b.ctx, api.UndrainRequest{Vat: "b"}))
	_, err = b.Drain(b.ctx, api.DrainRequest{Vat: "b"})
	must(t, err)
	eventually(t, "a held file has moved", func() bool { return len(b.files("a")) > 1 })

	// Once this loss is reported, any that the moves had caused would be too.
	must(t, os.Remove(b.path("a/logs/witness")))
	b.awaitLoss("witness")
	b.releasePath("logs/witness")
	b.wantNoLoss()
	eventually(t, "each file has its hold, and there are no others", func() bool {
		held := b.heldPaths()
		return len(held) == files && slices.Equal(held, append(b.files("a"), b.files("b")...))
	})
}

func TestHeldDataThatIsCutShortOrRemovedRaisesAnAlert(t *testing.T) {
	t.Parallel()
	for script, pinned := range map[string]string{
		"cp a/logs/x a/logs/x.1; : >a/logs/x": "logs/x", "rm -r a/logs/d/sub": "logs/d", "mv a/logs/d/f a/logs/f": "logs/d",
	} {
		b := startBench(t, holdVats("a")+expiringLogs)
		for _, name := range []string{"x", "d/f", "d/old/g", "d/h"} {
			b.write("a/logs/"+name, kib, 0)
		}
		b.holdForGood("logs/x")
		b.holdForGood("logs/d")
		b.shell("mv a/logs/d/old a/logs/d/sub; mv a/logs/d/h a/logs/d/i; echo more >>a/logs/x")
		b.settle()
		b.shell(script)
		b.awaitLoss(fmt.Sprintf("held with %q", pinned))
		b.restart()
		b.awaitLoss(fmt.Sprintf("held with %q", pinned))
		b.holdForGood(pinned)
		b.wantNoLoss()
		if n := strings.Count(b.logged(), "it is held, and another program"); n != 1 {
			t.Errorf("after two renames, an append and %q, the journal tells of %d losses", script, n)
		}
	}
}
