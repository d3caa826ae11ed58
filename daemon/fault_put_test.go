package daemon

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
)

// twoVatsFirstOnly starts vats a and b, of which only a takes data so far.
func twoVatsFirstOnly(b *bench) (openSecond func()) {
	b.mark().start()
	b.moveDrain(api.DrainRequest{Vat: "b"})
	return func() { must(b.t, b.Undrain(b.ctx, api.UndrainRequest{Vat: "b"})) }
}

func TestFailedPutDoesNotOutliveItsSuccessor(t *testing.T) {
	b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+moveClasses)
	openSecond := twoVatsFirstOnly(b)
	data, send := io.Pipe()
	ended := make(chan error)
	go func() {
		_, err := b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "f"}, data)
		ended <- err
	}()
	_, err := io.WriteString(send, "older")
	must(t, err)
	eventually(t, "the draft is begun", func() bool {
		drafts, _ := os.ReadDir(b.path("a/.vatd/tmp"))
		return len(drafts) > 0
	})
	// Without the marker it gets its name, and then fails as on a disk that has shut down.
	must(t, os.Rename(b.path("a/.vatd/marker"), b.path("marker")))
	b.awaitState("a", api.StateMissing)
	must(t, send.Close())
	if err := <-ended; err == nil || !b.exists("a/gold/f") {
		t.Fatalf("the put gave %v, and left %v", err, b.files("a"))
	}
	openSecond()
	_, err = b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "f"}, strings.NewReader("newer"))
	must(t, err)
	b.awaitIndexed("b", 1)

	b.stop()
	must(t, os.Rename(b.path("marker"), b.path("a/.vatd/marker")))
	b.start()
	eventually(t, "the older one is gone", func() bool { return !b.exists("a/gold/f") })
	b.wantObject("gold", "f", "newer")
}

func TestNameAcknowledgedJustBeforeItsDiskDiedIsNotPutElsewhere(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b := newBench(t, moveVat("a", "")+moveVat("b", moveRoomy)+moveClasses)
		disktest.NewImage(t, "ext4", 16*mib).Mount(b.path("a"))
		openSecond := twoVatsFirstOnly(b)
		_, err := b.putZeros("gold", "f", kib)
		disktest.CutPower(t, b.path("a")) // sooner, as a rule, than it is indexed
		must(t, err)
		openSecond()
		_, err = b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "f", Overwrite: true}, strings.NewReader("newer"))
		if b.exists("b/gold/f") || err == nil || errors.Is(err, &api.Error{Code: api.CodeExists}) {
			t.Errorf("the overwrite gave %v, and vat b has %v", err, b.files("b"))
		}
	})
}
