package daemon

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

const watchdogConfig = `epoch = "100ms"
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "16MiB"
[[vat]]
name = "b"
path = "$DIR/b"
capacity = "16MiB"
[[class]]
name = "c"
curve = { shape = "constant", initial = 50 }
`

// watchdogTrips checks that health names what stick has stopped, that the
// watchdog goes unfed, and that both recover when it is freed.
func watchdogTrips(t *testing.T, problem string, stick func(*bench) (free func())) {
	t.Parallel()
	b := newBench(t, watchdogConfig)
	b.patience.Stall, b.loopPatience = 100*time.Millisecond, 250*time.Millisecond
	b.mark().start()
	well := func() bool { return b.node.Progressing() && b.node.Health().Healthy }
	eventually(t, "all is well", well)
	free := sync.OnceFunc(stick(b))
	defer free()
	eventually(t, "health says "+problem, func() bool {
		health, err := b.Health(b.ctx)
		must(t, err)
		return !health.Healthy && strings.Contains(strings.Join(health.Problems, "\n"), problem) && !b.node.Progressing()
	})
	eventually(t, "it is logged", func() bool { return strings.Contains(b.logged(), "event=loop-stuck") })
	free()
	eventually(t, "all is well again", well)
	b.patience.Stall = time.Minute
	b.restart() // a busy machine must not stall the checker
}

// stickInLog stops whichever loop logs a message that begins so.
func stickInLog(b *bench, prefix string) (free func()) {
	release := make(chan struct{})
	b.onLog.Store(new(func(message string) {
		if strings.HasPrefix(message, prefix) {
			<-release
		}
	}))
	return func() { close(release) }
}

func TestWatchdogSeesOneStuckDeletingLoopAmongSoundOnes(t *testing.T) {
	watchdogTrips(t, "the loop for vat a is stuck", func(b *bench) func() {
		s, release := b.node.vats.Current(), make(chan struct{})
		eventually(t, "the keeper is caught", func() bool {
			_ = s.Keepers[0].Promise(b.ctx, s.Class("c"), 0, "c/x", nil, func(*vat.Vat) error { <-release; return nil })
			return s.Keepers[0].Status().State == api.StateStalled
		})
		return func() { close(release) }
	})
}

func TestWatchdogSeesStuckHousekeeping(t *testing.T) {
	watchdogTrips(t, "housekeeping", func(b *bench) func() {
		free := stickInLog(b, "class c: refused")
		_, err := b.Place(b.ctx, api.PlaceRequest{Class: "c", Size: 100 * mib})
		wantError(t, err, api.CodeRefused, "no vat takes")
		return free
	})
}

func TestWatchdogSeesStuckEpochs(t *testing.T) {
	watchdogTrips(t, "epochs", func(b *bench) func() {
		free := stickInLog(b, "epoch ")
		return func() {
			defer free()
			eventually(t, "the plan is overdue", func() bool {
				return strings.Contains(strings.Join(b.node.Health().Problems, "\n"), "no new plan has come")
			})
		}
	})
}
