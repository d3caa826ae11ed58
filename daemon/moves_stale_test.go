package daemon

import (
	"os"
	"sync/atomic"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/handover"
)

func TestCopyOfAFileThatWasRenamedMeanwhileNeverShows(t *testing.T) {
	t.Parallel()
	for _, members := range []int{1, 0, -1} { // a bundle, a file with sidecars, a lone file
		b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass)
		path := "c/lone"
		if members < 0 {
			b.write("a/"+path, 100, day)
		} else {
			path = b.writeObject("1", members)[0]
		}
		var renamed atomic.Bool
		b.onStep = func(step string) {
			if step == "intended" && !renamed.Swap(true) {
				if err := os.Rename(b.path("a/"+path), b.path("a/c/renamed")); err != nil {
					t.Error(err)
				}
			}
			if b.exists("b/" + path) {
				t.Errorf("at %s, %s is back under its old name", step, path)
			}
		}
		b.mark().start()
		b.moveDrain(api.DrainRequest{Vat: "a"})
		if !renamed.Load() || !b.exists("a/c/renamed") && !b.exists("b/c/renamed") {
			t.Errorf("%s was not renamed, or is lost", path)
		}
	}
}

func TestMountIsHeldBackWhileAFileIsOnTwoVats(t *testing.T) {
	t.Parallel()
	for _, members := range []int{1, 0, -1} {
		b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass)
		path := "c/lone"
		if members < 0 {
			b.write("a/"+path, 100, day)
		} else {
			path = b.writeObject("1", members)[0]
		}
		root, err := os.Open(b.path("a/.vatd"))
		must(t, err)
		busy := func() bool {
			defer handover.Resume(int(root.Fd()))
			return handover.Defer(int(root.Fd())) != nil
		}
		var heldBack atomic.Bool
		b.onStep = func(step string) {
			if step == "confirmed" {
				fd := int(root.Fd())
				heldBack.Store(busy() && handover.Affects(fd, path) && handover.Affects(fd, "c") && !handover.Affects(fd, "c/other"))
			}
		}
		b.mark().start()
		b.moveDrain(api.DrainRequest{Vat: "a"})
		if !heldBack.Load() || busy() {
			t.Errorf("with %d members, the mount is held back: %v during the move, %v after it", members, heldBack.Load(), busy())
		}
		must(t, root.Close())
	}
}
