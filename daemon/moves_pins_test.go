package daemon

import (
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// A release asks the vats one after the other, so a move may end between the two. Then only the copy hears of it.
func TestAPinThatChangesDuringAMoveStaysChanged(t *testing.T) {
	for name, on := range map[string]string{"copy": "b", "original": "a"} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, goldAndTin+"[[vat]]\nname = \"b\"\npath = \"$DIR/b\"\ncapacity = \"8MiB\"\n")
			change := sync.OnceFunc(func() {
				path := api.Path(b.path(on + "/gold/report"))
				if _, err := b.Release(b.ctx, api.PathRequest{Path: path}); err != nil {
					t.Error(err)
				}
				if _, err := b.Reclass(b.ctx, api.ReclassRequest{Path: path, Class: "tin"}); err != nil {
					t.Error(err)
				}
			})
			b.onStep = func(step string) {
				if step == "named" {
					change()
				}
			}
			b.write("a/gold/report", 100*kib, time.Hour)
			b.mark().start()
			_, err := b.Hold(b.ctx, api.HoldRequest{Path: "gold/report"})
			must(t, err)
			drain := b.drainToItsEnd("a")
			e, err := b.Explain(b.ctx, api.PathRequest{Path: "gold/report"})
			if err != nil || drain.State != api.MoveDone || e.Vat != "b" || e.Held || e.Class != "tin" {
				t.Errorf("the drain is %s (%s), and the file is %+v (%v)", drain.State, drain.Detail, e.Object, err)
			}
		})
	}
}

// A pass goes by the lots that it began with, and a hold takes a file out of its lot.
func TestADrainIsNotDoneWhileAFileHasSlippedPastIt(t *testing.T) {
	b := newBench(t, goldAndTin+"[[vat]]\nname = \"b\"\npath = \"$DIR/b\"\ncapacity = \"8MiB\"\n")
	slip := sync.OnceFunc(func() {
		_, err := b.Hold(b.ctx, api.HoldRequest{Path: "tin/second"})
		// With the first file gone the pass moves nothing, so that is no reason for another.
		if err := errors.Join(err, os.Remove(b.path("a/gold/first"))); err != nil {
			t.Error(err)
		}
	})
	b.onStep = func(step string) {
		if step == "named" {
			slip()
		}
	}
	b.write("a/gold/first", 100*kib, time.Hour)
	b.write("a/tin/second", 100*kib, time.Hour)
	b.mark().start()
	if drain := b.drainToItsEnd("a"); drain.State != api.MoveDone {
		t.Errorf("the drain is %s: %s", drain.State, drain.Detail)
	}
	b.wantFiles("b", "tin/second")
}

func (b *bench) drainToItsEnd(vat string) (drain api.Move) {
	b.t.Helper()
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: vat})
	must(b.t, err)
	eventually(b.t, "the drain has ended", func() bool {
		moves, err := b.Moves(b.ctx)
		must(b.t, err)
		drain = moves.Moves[0]
		return drain.State.Ended()
	})
	return drain
}
