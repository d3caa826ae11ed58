package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/cmd/internal/slowdisk"
	"github.com/vatd-project/vatd/daemon/api"
)

const (
	promiseRun     = 45 * time.Second
	promiseRequest = 64 << 10
	promiseBig     = 1 << 30
	// promisePhase is the mean length of a stream's ON and OFF phases, in seconds.
	promisePhase = 2.0
	// promiseFiles is more than a restart scans before it opens the vat.
	promiseFiles = 30_000
)

// A promiseCase is what happens on the disk beside the streams.
type promiseCase struct {
	name string
	// load is the streams that run, over those that vatd would admit.
	load float64
	// prepare runs while the disks are fast, and work beside the streams. It returns what it got done, in unit.
	prepare func(p *promiseRig)
	work    func(ctx context.Context, p *promiseRig) float64
	unit    string
}

// BenchmarkPromise sets the bound that vatd promises beside the response times that streams get on a slow disk.
// docs/admission.md has the method and the figures.
func BenchmarkPromise(b *testing.B) {
	if os.Geteuid() != 0 {
		b.Skip("needs root")
	}
	benchNeeds(b, "mkfs.ext4", "losetup")
	benchInPrivate(b)
	const roomForWork = 2.0 / 3
	for _, stream := range []api.Stream{{Via: api.ViaDirect, Rate: 8, Bound: 0.1}, {Via: api.ViaGet, Rate: 8, Bound: 0.1}, {Via: api.ViaPut, Rate: 2, Bound: 0.3}} {
		stream.Class, stream.Vat, stream.RequestSize, stream.On, stream.Off = "live", "a", promiseRequest, promisePhase, promisePhase
		tooMany := promiseCase{name: "half-more", load: 1.5}
		if stream.Via == api.ViaPut { // puts that come together share their syncs
			tooMany = promiseCase{name: "three-times", load: 3}
		}
		for _, c := range []promiseCase{
			{name: "alone", load: 1},
			{name: "quarter-more", load: 1.25},
			tooMany,
			{"full-and-put", 1, nil, promisePut, "MB/s"},
			{"put", roomForWork, nil, promisePut, "MB/s"},
			{"get", roomForWork, func(p *promiseRig) { p.zeros(p.a.Dir+"/bulk/big", promiseBig) }, promiseGet, "MB/s"},
			{"drain", roomForWork, promiseFillB, promiseDrain, "MB/s"},
			{"scan", roomForWork, promiseFillA, promiseScan, "files/s"},
			{"delete", roomForWork, promiseFillA, promiseDelete, "files/s"},
		} {
			b.Run(string(stream.Via)+"/"+c.name, func(b *testing.B) { benchPromise(b, stream, c) })
		}
	}
}

// A promiseRig is a node with two vats, each on a slow disk.
type promiseRig struct {
	*rig.Node
	bench *testing.B
	a, b  *slowdisk.Disk
}

func benchPromise(b *testing.B, stream api.Stream, c promiseCase) {
	p := &promiseRig{bench: b, a: slowdisk.New(b), b: slowdisk.New(b)}
	// The file system and FUSE add a little to the disk's own time.
	device := fmt.Sprintf("device = { seek = %q, bandwidth = \"%gMB/s\" }", slowdisk.Seek+300*time.Microsecond, 0.99*slowdisk.Bandwidth/1e6)
	p.Node = rig.New(b, "bench", fmt.Sprintf(`[[vat]]
name = "a"
path = %q
%[3]s
[[vat]]
name = "b"
path = %[2]q
%[3]s
[[class]]
name = "live"
vats = ["a"]
curve = { shape = "constant", initial = 90 }
[[class]]
name = "bulk"
vats = ["a"]
min_age = "0s"
curve = { shape = "constant", initial = 10 }
[[class]]
name = "moved"
min_age = "0s"
curve = { shape = "constant", initial = 50 }
`, p.a.Dir, p.b.Dir, device))
	p.zeros(p.a.Dir+"/live/big", promiseBig)
	if c.prepare != nil {
		c.prepare(p)
	}
	p.Start()
	_, err := p.Client.Reclaim(b.Context(), api.ReclaimRequest{DryRun: true}) // which waits for the scans
	rig.Must(b, err)
	names := p.admit(stream, c.load)
	p.Stop()
	p.a.SlowDown()
	p.b.SlowDown()
	p.Start()
	defer p.Stop()
	length := promiseRun
	if c.name == "scan" {
		length *= 3 // it stops with the scan
	} else if c.load <= 1 {
		p.awaitScan(names)
	}

	ctx, stop := context.WithTimeout(b.Context(), length)
	defer stop()
	var done float64
	var worker sync.WaitGroup
	began, busy := time.Now(), p.a.Busy()
	if c.work != nil {
		worker.Go(func() {
			done = c.work(ctx, p) / time.Since(began).Seconds()
			stop() // only the responses beside the work count
		})
	}
	times := p.issue(ctx, stream, names)
	b.ReportMetric(100*(p.a.Busy()-busy).Seconds()/time.Since(began).Seconds(), "busy-%")
	if worker.Wait(); c.work != nil {
		b.ReportMetric(done, "work-"+c.unit)
	}
	list, err := p.Client.Streams(b.Context())
	rig.Must(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(len(names)), "streams")
	if len(list.Streams) > 0 {
		b.ReportMetric(100*float64(len(names))*stream.Rate/2*list.Streams[0].ServiceMean, "admitted-%")
	}
	b.ReportMetric(float64(len(times)), "requests")
	b.ReportMetric(1e3*stream.Bound, "promised-ms")
	b.ReportMetric(1e3*benchQuantile(times, 0.95).Seconds(), "p95-ms")
	if c.load <= 1 && benchQuantile(times, 0.95).Seconds() > stream.Bound {
		b.Errorf("the 95th percentile is %v", benchQuantile(times, 0.95))
	}
}

func (p *promiseRig) zeros(path string, size int) {
	rig.Must(p.bench, os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.Create(path)
	rig.Must(p.bench, err)
	_, err = io.CopyN(file, &endlessZeros{}, int64(size))
	rig.Must(p.bench, errors.Join(err, file.Close()))
}

// admit finds how many such streams vatd admits, and has so large a part of them admitted.
// More than it would admit run undeclared and nameless, so that nothing holds them back.
func (p *promiseRig) admit(stream api.Stream, part float64) (names []string) {
	declare := func(count int, dryRun bool) error {
		req := api.AdmitRequest{DryRun: dryRun}
		for names = nil; len(names) < count; names = append(names, stream.Name) {
			stream.Name = fmt.Sprint("s", len(names))
			req.Streams = append(req.Streams, stream)
		}
		_, err := p.Client.Admit(p.bench.Context(), req)
		return err
	}
	most := 0
	for declare(most+1, true) == nil {
		most++
	}
	count := int(math.Ceil(part*float64(most) - 0.01))
	if count > most {
		return make([]string, count)
	}
	rig.Must(p.bench, declare(count, false))
	return names
}

// awaitScan lets the scan after a restart run with the gate open.
func (p *promiseRig) awaitScan(names []string) {
	ctx := p.bench.Context()
	list, err := p.Client.Streams(ctx)
	rig.Must(p.bench, err)
	var again api.AdmitRequest
	for i, name := range names {
		again.Streams = append(again.Streams, list.Streams[i].Stream)
		_, err := p.Client.Withdraw(ctx, name)
		rig.Must(p.bench, err)
	}
	_, err = p.Client.Reclaim(ctx, api.ReclaimRequest{DryRun: true})
	rig.Must(p.bench, err)
	rig.Eventually(p.bench, "the streams are admitted again", func() bool {
		_, err := p.Client.Admit(ctx, again)
		return err == nil
	})
}

// issue makes each stream's requests at seeded random times, whether or not the earlier ones have
// been answered, until ctx ends. A response is timed from when its request was due.
func (p *promiseRig) issue(ctx context.Context, stream api.Stream, names []string) (times []time.Duration) {
	request, end := p.requester(stream.Via)
	defer end()
	var mu sync.Mutex
	var all sync.WaitGroup
	began := time.Now()
	for i, name := range names {
		all.Go(func() {
			for at := range promiseArrivals(rand.New(rand.NewPCG(1, uint64(i))), stream.Rate) {
				due := began.Add(at)
				select {
				case <-ctx.Done():
					return
				case <-time.After(time.Until(due)):
				}
				all.Go(func() {
					err := request(name, at)
					mu.Lock()
					defer mu.Unlock()
					if times = append(times, time.Since(due)); err != nil {
						p.bench.Error(err)
					}
				})
			}
		})
	}
	all.Wait()
	return times
}

// promiseArrivals is a Poisson process that is ON and OFF by turns, without end.
func promiseArrivals(r *rand.Rand, rate float64) iter.Seq[time.Duration] {
	return func(yield func(time.Duration) bool) {
		for now, on := 0.0, r.IntN(2) == 0; ; on = !on {
			end := now + promisePhase*r.ExpFloat64()
			for now += r.ExpFloat64() / rate; on && now < end; now += r.ExpFloat64() / rate {
				if !yield(time.Duration(now * float64(time.Second))) {
					return
				}
			}
			now = end
		}
	}
}

// requester returns the function that makes one request of a stream.
func (p *promiseRig) requester(via api.Via) (request func(stream string, at time.Duration) error, end func()) {
	somewhere := func() int64 { return rand.Int64N(promiseBig/promiseRequest) * promiseRequest }
	switch via {
	case api.ViaPut:
		return func(stream string, at time.Duration) error {
			req := api.PutRequest{Class: "live", Name: fmt.Sprintf("live%s/%d", stream, at), Stream: stream, Size: promiseRequest}
			_, err := p.Client.Put(p.bench.Context(), req, bytes.NewReader(make([]byte, promiseRequest)))
			return err
		}, func() {}
	case api.ViaGet:
		web := http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", p.Socket) }}}
		return func(stream string, _ time.Duration) error {
			req, _ := http.NewRequest(http.MethodGet, "http://vatd/v1/objects/live/big?stream="+stream, nil) // the address is well formed
			from := somewhere()
			req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, from+promiseRequest-1))
			answer, err := web.Do(req)
			if err != nil {
				return err
			}
			defer answer.Body.Close()
			_, err = io.CopyN(io.Discard, answer.Body, promiseRequest)
			return err
		}, web.CloseIdleConnections
	}
	file, err := os.OpenFile(p.a.Dir+"/live/big", os.O_RDONLY|unix.O_DIRECT, 0)
	rig.Must(p.bench, err)
	return func(string, time.Duration) error {
		aligned, err := unix.Mmap(-1, 0, promiseRequest, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		if err != nil {
			return err
		}
		_, err = file.ReadAt(aligned, somewhere())
		return errors.Join(err, unix.Munmap(aligned))
	}, func() { rig.Must(p.bench, file.Close()) }
}
