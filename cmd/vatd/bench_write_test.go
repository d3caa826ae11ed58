package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// benchPut copies the same cached file into the same directory with dd and with vatctl put.
func benchPut(b *testing.B, t *benchTree) {
	const size = 1 << 30
	n := t.node(b, benchTerms{}).Start()
	source, err := os.Create(n.Dir + "/source")
	rig.Must(b, err)
	_, err = io.CopyN(source, rand.NewChaCha8([32]byte{}), size)
	rig.Must(b, err)
	rig.Must(b, source.Close())
	target := t.root + "/logs/large"
	copier := func(command func() *exec.Cmd) func() time.Duration {
		return func() time.Duration {
			benchSync(b, t.root)
			took := benchCommand(b, command())
			if info, err := os.Stat(target); err != nil || info.Size() != size {
				b.Fatalf("the copy is %+v: %v", info, err)
			}
			rig.Must(b, os.Remove(target))
			benchSettle(b, n)
			return took
		}
	}
	s := benchInTurn(5,
		copier(func() *exec.Cmd { return exec.Command("dd", "if="+source.Name(), "of="+target, "bs=1M", "conv=fsync") }),
		copier(func() *exec.Cmd { return n.Command(nil, "put", "logs", "large", source.Name()) }))
	b.ReportMetric(size/1e6/s[0], "dd-MB/s")
	b.ReportMetric(size/1e6/s[1], "put-MB/s")
	b.ReportMetric(s[0]/s[1], "rate-put/dd")
}

// benchFollow writes into a full vat without telling vatd, which has only its
// events to go by, and the default headroom of the smaller tree to react in.
func benchFollow(b *testing.B, t *benchTree) {
	const (
		rate     = 10_000
		files    = 10 * rate
		headroom = 5000
	)
	n := t.node(b, benchTerms{headroom: headroom}).Start()
	dir := t.root + "/cam99"
	defer func() { n.Stop(); rig.Must(b, os.RemoveAll(dir)) }()
	var created atomic.Int64
	var took time.Duration
	ended := make(chan error, 1)
	go func() {
		var err error
		data, began := make([]byte, benchBlock), time.Now()
		for i := 0; i < files && err == nil; i++ {
			time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / rate)))
			sub := fmt.Sprintf("%s/part-%03d", dir, i/1000)
			if created.Add(1); i%1000 == 0 {
				err = os.MkdirAll(sub, 0o755)
			}
			if err == nil {
				err = benchCreate(fmt.Sprintf("%s/frame-%08d.jpg", sub, i), data, time.Time{})
			}
		}
		took = time.Since(began)
		ended <- err
	}()
	// The files made by the end of an interval, less those deleted by its start,
	// bound what the vat can have grown by at any instant within it.
	var peak int64
	var memory benchMemory
	memory.during(n, func() {
		for len(ended) == 0 {
			deleted := benchStatus(b, n).DeletedFiles
			time.Sleep(10 * time.Millisecond)
			peak = max(peak, created.Load()-deleted)
		}
	})
	rig.Must(b, <-ended)
	_, err := n.Client.Reclaim(b.Context(), api.ReclaimRequest{})
	rig.Must(b, err)
	v, onDisk := benchStatus(b, n), int64(t.count(b))
	if v.DeletedFiles != int64(t.files)+files-onDisk {
		b.Fatalf("vatd says that it deleted %d files, and %d are left", v.DeletedFiles, onDisk)
	}
	n.Check()
	b.ReportMetric(files/took.Seconds(), "files/s")
	b.ReportMetric(float64(onDisk-v.Files), "missed")
	b.ReportMetric(float64(int64(t.files)+peak)/float64(t.files+headroom), "peak/capacity")
	b.ReportMetric(float64(peak), "peak-files-behind")
	memory.report(b)
}
