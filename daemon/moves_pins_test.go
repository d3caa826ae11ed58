package daemon

import (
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
			_, err = b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
			must(t, err)
			var drain api.Move
			eventually(t, "the drain has ended", func() bool {
				moves, err := b.Moves(b.ctx)
				must(t, err)
				drain = moves.Moves[0]
				return drain.State.Ended()
			})
			e, err := b.Explain(b.ctx, api.PathRequest{Path: "gold/report"})
			if err != nil || drain.State != api.MoveDone || e.Vat != "b" || e.Held || e.Class != "tin" {
				t.Errorf("the drain is %s (%s), and the file is %+v (%v)", drain.State, drain.Detail, e.Object, err)
			}
		})
	}
}
