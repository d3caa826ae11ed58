package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

func TestOwnWorkGetsThroughTheGate(t *testing.T) {
	t.Parallel()
	b := newBench(t, `[[vat]]
name = "a"
path = "$DIR/a"
capacity = "8MiB"
device = { seek = "1ms", bandwidth = "100MB/s" }
[[class]]
name = "video"
min_age = "0s"
max_age = "1d"
curve = { shape = "constant", initial = 50 }
`)
	must(t, os.Symlink(memoryDir(t), b.path("a")))
	b.mark().start()
	_, err := b.Admit(b.ctx, streamsRequest("cam", "video", 10, 0.02))
	must(t, err)
	gate := b.node.vats.Current().Keepers[0].Gate()
	allowance, limited := gate.Allowance()
	if !limited {
		t.Fatal("the gate is open beside a stream")
	}

	data := make([]byte, mib+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	_, err = b.Put(b.ctx, api.PutRequest{Class: "video", Name: "whole"}, bytes.NewReader(data))
	must(t, err)
	object, err := b.Get(b.ctx, api.GetRequest{Class: "video", Name: "whole"})
	must(t, err)
	got, err := io.ReadAll(object)
	if must(t, errors.Join(err, object.Close())); !bytes.Equal(got, data) {
		t.Errorf("in pieces of %d bytes, %d came back changed", allowance.Piece, len(got))
	}

	// More files than one turn at the gate scans or deletes.
	for i := range 300 {
		b.write(fmt.Sprint("a/video/old/", i), 1, 2*day)
	}
	_, err = b.Rescan(b.ctx, api.RescanRequest{})
	must(t, err)
	eventually(t, "the files past max_age have gone", func() bool { return len(b.files("a/video/old")) == 0 })

	for i := range 12 {
		b.write(fmt.Sprint("a/video/new/", i), mib, time.Hour)
	}
	eventually(t, "room has been made", func() bool { return len(b.files("a/video/new")) < 8 && b.vat("a").UsedBytes < 8*mib })
}
