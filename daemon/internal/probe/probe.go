// Package probe measures a device by replaying requests with direct I/O, and
// fits the device model to the result. It touches only the scratch file that it
// is handed.
package probe

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	mathrand "math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/policy/device"
)

// Direct I/O needs whole blocks, and 4 KiB is a multiple of every usual size.
const block = 4096

// The limits on a probe.
const (
	MaxRequest = 4 << 20 // a longer request is cut to this
	MinScratch = 2 * MaxRequest
)

// ErrNoDirectIO means that reads would be served from memory.
var ErrNoDirectIO = errors.New("the file system has no direct I/O")

// Request is one read or write. Its offset is folded into the scratch file.
type Request struct {
	Offset, Size int64
	Write        bool
}

// Plan says what to measure.
type Plan struct {
	Scratch  int64         // bytes
	Duration time.Duration // of the measuring, after the scratch file is written
	Depth    int           // requests in flight
	Segments [][]Request   // of a trace; without any, mixes of random reads
}

// Result is a fitted model, and how well it predicts.
type Result struct {
	Model             device.Model
	Training, HeldOut []device.Sample
}

// Run fills the empty file, replays the plan on it and fits the model. Every
// fourth run is held out of the fit.
func Run(ctx context.Context, file *os.File, plan Plan, progress func(done float64)) (Result, error) {
	fd := file.Fd()
	flags, err := unix.FcntlInt(fd, unix.F_GETFL, 0)
	if err == nil {
		_, err = unix.FcntlInt(fd, unix.F_SETFL, flags|unix.O_DIRECT)
	}
	if err != nil {
		return Result{}, fmt.Errorf("%w (%w)", ErrNoDirectIO, err)
	}
	// Mapped memory is aligned, as direct I/O requires.
	memory, err := unix.Mmap(-1, 0, plan.Depth*MaxRequest, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return Result{}, fmt.Errorf("allocate buffers: %w", err)
	}
	defer func() { _ = unix.Munmap(memory) }() // it fails only for memory that is not mapped
	s := scratch{file, plan.Scratch / MaxRequest * MaxRequest, memory}
	const fillShare = 0.3
	if err := s.fill(ctx, func(done float64) { progress(fillShare * done) }); err != nil {
		return Result{}, fmt.Errorf("write the scratch file: %w", err)
	}
	// The segments of one trace differ too little in size to tell seek from
	// bandwidth, so a few mixes go with them.
	segments := mixes(24)
	if len(plan.Segments) > 0 {
		segments = append(mixes(3), plan.Segments...)
	}
	writing := time.Duration(writeShare * float64(plan.Duration))
	r, err := s.fitReads(ctx, segments, plan.Duration-writing, func(done float64) { progress(fillShare + (1-fillShare)*(1-writeShare)*done) })
	if err != nil {
		return r, err
	}
	r.Model.WriteBandwidth, err = s.writeBandwidth(ctx, r.Model, writing/2)
	if err == nil {
		r.Model.Sync, err = s.syncTime(ctx, r.Model, writing/2)
	}
	if err != nil {
		return r, fmt.Errorf("write to the scratch file: %w", err)
	}
	progress(1)
	return r, nil
}

// Each segment runs in several rounds, and the median counts, so that a passing disturbance does
// not become the largest error that the fit follows. Where it does all the same, more rounds follow.
const rounds, mostRounds = 3, 12

func (s scratch) fitReads(ctx context.Context, segments [][]Request, length time.Duration, progress func(float64)) (r Result, err error) {
	runs := make([][]device.Sample, len(segments))
	for round := range mostRounds {
		for i, segment := range segments {
			sample, err := s.replay(ctx, segment, length/time.Duration(rounds*len(segments)))
			if err != nil {
				return Result{}, fmt.Errorf("replay on the scratch file: %w", err)
			}
			runs[i] = append(runs[i], sample)
			progress(min(float64(round*len(segments)+i+1)/float64(rounds*len(segments)), 1))
		}
		if round+1 < rounds {
			continue
		}
		if r, err = fit(runs); err == nil {
			break
		}
	}
	return r, err
}

// fit goes by each segment's second fastest run. That is the median of three, and a disturbance only ever slows a run.
func fit(runs [][]device.Sample) (r Result, err error) {
	for i, samples := range runs {
		slices.SortFunc(samples, func(a, b device.Sample) int { return cmp.Compare(b.Bytes/b.Seconds, a.Bytes/a.Seconds) })
		if i%4 == 3 {
			r.HeldOut = append(r.HeldOut, samples[1])
		} else {
			r.Training = append(r.Training, samples[1])
		}
	}
	r.Model, err = device.Fit(r.Training)
	return r, err
}

// mixes returns n lists of random reads. Their sizes run from one block to 1 MiB,
// and within a list from a half to twice that.
func mixes(n int) [][]Request {
	r := mathrand.New(mathrand.NewPCG(1, 1))
	segments := make([][]Request, n)
	for i := range segments {
		size := block * math.Pow(256, float64(i)/float64(n-1))
		for range 4096 {
			segments[i] = append(segments[i], Request{Offset: r.Int64N(1 << 50), Size: int64(size * math.Exp2(2*r.Float64()-1))})
		}
	}
	return segments
}

type scratch struct {
	file   *os.File
	size   int64
	memory []byte // MaxRequest for each request in flight
}

// fill writes random bytes. A hole, or data that compresses or repeats, could
// be read back without the device doing the work.
func (s scratch) fill(ctx context.Context, progress func(float64)) error {
	for at := int64(0); at < s.size; at += MaxRequest {
		if err := ctx.Err(); err != nil {
			return err
		}
		_, _ = rand.Read(s.memory[:MaxRequest]) // it never fails
		if _, err := s.file.WriteAt(s.memory[:MaxRequest], at); err != nil {
			return err
		}
		progress(float64(at) / float64(s.size))
	}
	return s.file.Sync()
}

// replay issues each request as soon as another completes (§4.2 of Huang and
// Moscibroda), for about the given time.
func (s scratch) replay(ctx context.Context, segment []Request, length time.Duration) (device.Sample, error) {
	var requests, bytes atomic.Int64
	shift := mathrand.Int64N(s.size)
	group, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for buffer := range slices.Chunk(s.memory, MaxRequest) {
		group.Go(func() error {
			for more := true; more && ctx.Err() == nil; more = time.Since(start) < length {
				n := requests.Add(1) - 1
				r, lap := segment[n%int64(len(segment))], n/int64(len(segment))
				size := (min(max(r.Size, 1), MaxRequest) + block - 1) / block * block
				// Each lap lands elsewhere, out of reach of the device's cache.
				at := min((r.Offset%s.size+shift+lap*(s.size/3+17*block))%s.size/block*block, s.size-size)
				transfer := s.file.ReadAt
				if r.Write {
					transfer = s.file.WriteAt
				}
				if _, err := transfer(buffer[:size], at); err != nil {
					return err
				}
				bytes.Add(size)
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	return device.Sample{Requests: float64(requests.Load()), Bytes: float64(bytes.Load()), Seconds: time.Since(start).Seconds()}, err
}
