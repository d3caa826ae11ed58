package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// These are the kinds of vatd's own work that BenchmarkPromise runs beside the streams.

// endlessZeros counts what is read of it.
type endlessZeros struct{ read atomic.Int64 }

func (z *endlessZeros) Read(p []byte) (int, error) {
	clear(p)
	z.read.Add(int64(len(p)))
	return len(p), nil
}

// check fails the benchmark for an error that is not the end of the run.
func (p *promiseRig) check(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		p.bench.Error(err)
	}
}

func promisePut(ctx context.Context, p *promiseRig) float64 {
	var data endlessZeros
	_, err := p.Client.Put(ctx, api.PutRequest{Class: "bulk", Name: "big", Size: 2 * promiseBig}, io.LimitReader(&data, 2*promiseBig))
	p.check(ctx, err)
	return float64(data.read.Load()) / 1e6
}

func promiseGet(ctx context.Context, p *promiseRig) float64 {
	object, err := p.Client.Get(ctx, api.GetRequest{Class: "bulk", Name: "big"})
	if p.check(ctx, err); err != nil {
		return 0
	}
	defer object.Close()
	n, err := io.Copy(io.Discard, object)
	p.check(ctx, err)
	return float64(n) / 1e6
}

func promiseFillB(p *promiseRig) {
	for i := range 64 {
		p.zeros(fmt.Sprint(p.b.Dir, "/moved/", i), 16<<20)
	}
}

func promiseDrain(ctx context.Context, p *promiseRig) float64 {
	_, err := p.Client.Drain(ctx, api.DrainRequest{Vat: "b"})
	p.check(ctx, err)
	<-ctx.Done()
	moved, _ := os.ReadDir(p.a.Dir + "/moved") // there is none before the first file has moved
	return float64(len(moved)) * (16 << 20) / 1e6
}

func promiseFillA(p *promiseRig) {
	for i := range promiseFiles {
		path := fmt.Sprintf("%s/bulk/%d/%d", p.a.Dir, i/100, i)
		p.zeros(path, 1)
		rig.Must(p.bench, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
	}
}

// promiseScan lasts as long as the scan after the restart, which reads every inode from the disk.
func promiseScan(ctx context.Context, p *promiseRig) float64 {
	for ctx.Err() == nil && strings.Count(p.Log(), "vat a: scanned") < 2 {
		time.Sleep(100 * time.Millisecond)
	}
	if ctx.Err() != nil {
		return 0 // it has not ended, and does not say how far it is
	}
	return promiseFiles
}

// promiseDelete asks for more room than there is, which no writer is waiting for.
func promiseDelete(ctx context.Context, p *promiseRig) float64 {
	vatA := func() api.VatStatus {
		s, err := p.Client.Status(p.bench.Context())
		rig.Must(p.bench, err)
		return s.Vats[0]
	}
	a := vatA()
	_, err := p.Client.Reclaim(ctx, api.ReclaimRequest{Vat: "a", Free: a.CapacityBytes - a.UsedBytes - a.HeadroomBytes + promiseFiles*benchBlock/2})
	p.check(ctx, err)
	return float64(vatA().DeletedFiles)
}
