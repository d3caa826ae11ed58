package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
)

// writeObject writes on vat a a bundle of so many files, or for 0 a file with two sidecars, and lists them.
func (b *bench) writeObject(name string, members int) (paths []string) {
	if members == 0 {
		paths = []string{"c/s/" + name + ".jpg", "c/s/" + name + ".mp4", "c/s/" + name + "_meta.json"}
	}
	for i := range members {
		paths = append(paths, fmt.Sprintf("c/b/%s/%s%03d", name, []string{"", "chunks/"}[i%2], i))
	}
	slices.Sort(paths)
	for i, path := range paths {
		b.write("a/"+path, 100, time.Duration(900-i)*time.Hour)
	}
	return paths
}

// present counts the paths that a vat has.
func (b *bench) present(vat string, paths []string) int {
	return len(slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return !b.exists(vat + "/" + path) }))
}

func TestBundleOfSeveralOffersMovesWhole(t *testing.T) {
	t.Parallel()
	b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass)
	paths := b.writeObject("1", 2*transfer.MaxFiles+3)
	must(t, os.MkdirAll(b.path("a/c/b/1/wal/empty"), 0o750))
	must(t, os.Link(b.path("a/"+paths[0]), b.path("a/c/b/1/link")))
	b.onStep = func(step string) {
		if here, there := b.present("a", paths), b.present("b", paths); here%len(paths) != 0 || there%len(paths) != 0 || here+there == 0 {
			t.Errorf("at %s the vats have %d and %d files", step, here, there)
		}
	}
	b.mark().start()
	b.holdForGood(paths[5])
	before := b.explainPath("c/b/1")
	_, move := b.moveDrain(api.DrainRequest{Vat: "a"})
	after := b.explainPath("c/b/1")
	if move.State != api.MoveDone || move.MovedFiles != int64(len(paths)+1) || b.exists("a/c/b/1") || !b.exists("b/c/b/1/wal/empty") ||
		moveStat(t, b.path("b/c/b/1/link")).Nlink != 2 {
		t.Errorf("the drain ended as %+v", move)
	}
	if after.Vat != "b" || !after.Held || after.Members != before.Members || !after.Written.Equal(before.Written) {
		t.Errorf("the bundle was %+v, and is %+v", before, after)
	}
	logged, err := b.Decisions(b.ctx, api.DecisionsRequest{Action: api.ActionMoved})
	if err != nil || len(logged.Decisions) != 1 || logged.Decisions[0].Bytes != before.Allocated {
		t.Errorf("the log has %+v (%v)", logged, err)
	}
}

func TestObjectThatGainsAMemberDuringItsMoveIsNotSplit(t *testing.T) {
	t.Parallel()
	for members, late := range map[int]string{4: "c/b/1/late", 0: "c/s/1.mp4.jpg"} {
		b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass)
		paths := append(b.writeObject("1", members), late)
		var once atomic.Bool
		b.onStep = func(step string) {
			if step == "confirmed" && !once.Swap(true) {
				b.write("a/"+late, 100, time.Hour)
			}
		}
		b.mark().start()
		_, move := b.moveDrain(api.DrainRequest{Vat: "a"})
		if here, there := b.present("a", paths), b.present("b", paths); here+there != len(paths) || here*there != 0 {
			t.Errorf("the vats have %d and %d of %q after %+v", here, there, paths, move)
		}
	}
}

// killAt has the daemon killed at a step of some work.
func (d *moveDaemon) killAt(step string, work func()) {
	must(d.t, os.WriteFile(filepath.Join(d.traps, step), fmt.Append(nil, d.cmd.Process.Pid), 0o644))
	work()
	if err := d.cmd.Wait(); err == nil || !strings.Contains(err.Error(), "killed") {
		d.t.Fatalf("%s: the daemon ended with %v", step, err)
	}
}

// awaitUp waits until a launched daemon has opened its vats, and left nothing in them from before.
func (d *moveDaemon) awaitUp() {
	eventually(d.t, "the vats are open and tidy", func() bool {
		out, err := d.Reclaim(d.ctx, api.ReclaimRequest{DryRun: true})
		left, _ := filepath.Glob(d.path("?/.vatd/*/*"))
		return err == nil && len(out.Problems)+len(left) == 0
	})
}

func TestKillWhileDeletingLeavesNoHalfObject(t *testing.T) {
	t.Parallel()
	d := startMoveDaemon(t, "n", "confirm_above = \"100%\"\n"+moveVat("a", moveRoomy+"\nheadroom = \"1MiB\"")+bundleClass, t.TempDir())
	freeAll := func() { _, _ = d.Reclaim(d.ctx, api.ReclaimRequest{Vat: "a", Free: 63 * mib}) } // it may die before it answers
	for _, members := range []int{6, 0} {
		for step, survives := range map[string]bool{"checked": true, "set-aside": true, "doomed": false} {
			d.awaitUp()
			paths := d.writeObject(step, members)
			d.killAt(step, freeAll)
			if n := d.present("a", paths); n%len(paths) != 0 {
				t.Fatalf("%s: %d of %q are left", step, n, paths)
			}
			d.launch()
			d.awaitUp()
			if n, e := d.present("a", paths), d.explainPath(paths[0]); n != map[bool]int{true: len(paths)}[survives] || e.Present != survives {
				t.Fatalf("%s: %d of %q are there after the restart: %+v", step, n, paths, e)
			}
			freeAll()
		}
	}
	d.check()
}

func TestKillWhileMovingLeavesNoHalfObject(t *testing.T) {
	t.Parallel()
	d := startMoveDaemon(t, "n", moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass, t.TempDir())
	steps := []string{"filled", "named", "set-aside", "doomed"}
	if os.Getenv("VATD_LONG") != "" {
		steps = append(steps, "filling", "intended", "published", "confirmed", "checked", "unlinked", "departed")
	}
	for _, members := range []int{6, 0} {
		for _, step := range steps {
			d.awaitUp()
			paths := d.writeObject(step, members)
			d.holdForGood(paths[2])
			d.killAt(step, func() { _, _ = d.Drain(d.ctx, api.DrainRequest{Vat: "a"}) }) // it may die before it answers
			here, there := d.present("a", paths), d.present("b", paths)
			if here != len(paths) && there != len(paths) || members > 0 && (here+there)%len(paths) != 0 {
				t.Fatalf("%s: the vats have %d and %d of %q", step, here, there, paths)
			}
			d.launch()
			eventually(t, step+": the drain has ended", func() bool {
				moves, _ := d.Moves(d.ctx)
				return len(moves.Moves) > 0 && moves.Moves[len(moves.Moves)-1].State.Ended()
			})
			pins, err := d.Pins(d.ctx)
			must(t, err)
			if d.present("a", paths) != 0 || d.present("b", paths) != len(paths) || !d.explainPath(paths[0]).Held ||
				slices.ContainsFunc(pins.Pins, func(p api.Pin) bool { return p.Vat == "a" }) {
				t.Fatalf("%s: vat a has %q, b has %q, and the pins are %+v", step, d.filesOn("a"), d.filesOn("b"), pins)
			}
		}
	}
	logged, err := d.Decisions(d.ctx, api.DecisionsRequest{Action: api.ActionMoved})
	if want := (1 + 3) * len(steps); err != nil || len(logged.Decisions) != want {
		t.Errorf("%d moves are logged, want %d (%v)", len(logged.Decisions), want, err)
	}
	d.check()
}
