package trace

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/device"
)

var disk = device.Model{Seek: 0.001, Bandwidth: 1e8}

func seconds(s float64) time.Duration { return time.Duration(s * 1e9) }

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s = %g, want %g", what, got, want)
	}
}

// send appends geometric bursts that arrive as a Poisson process.
func send(r *rand.Rand, requests []Request, source string, from, to, rate, burst float64) []Request {
	for at := from + r.ExpFloat64()*burst/rate; at < to; at += r.ExpFloat64() * burst / rate {
		for more := true; more; more = r.Float64() > 1/burst {
			requests = append(requests, Request{At: seconds(at), Source: source, Size: 4096 << r.IntN(2), Read: true})
		}
	}
	return requests
}

func fit(t *testing.T, requests []Request) Fit {
	t.Helper()
	var f Fitter
	for _, r := range requests {
		if err := f.Add(r); err != nil {
			t.Fatal(err)
		}
	}
	got, err := f.Fit(disk)
	if err != nil {
		t.Fatal(err)
	}
	return got
}

func TestFitRecoversPhasesAndOverlaps(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	var requests []Request
	const length = 4000
	end := 0.0
	for at := 0.0; at < length; end = at {
		on, off := 5*r.ExpFloat64(), 3*r.ExpFloat64()
		requests = send(r, requests, "a", at, at+on, 60, 1)
		requests = send(r, requests, "b with a", at, at+on, 40, 1)
		requests = send(r, requests, "c never with a", at+on, at+on+off, 50, 1)
		at += on + off
	}
	for at := 0.0; at < length; at += 19 {
		requests = send(r, requests, "d apart", at, at+7, 30, 1)
	}
	requests = send(r, requests, "e steady", 0, end, 10, 1)
	got := fit(t, requests)
	for i, want := range []admission.Stream{
		{Rate: 60, On: 5, Off: 3}, {Rate: 40, On: 5, Off: 3}, {Rate: 50, On: 3, Off: 5}, {Rate: 30, On: 7, Off: 12}, {Rate: 10},
	} {
		s := got.Streams[i]
		near(t, s.Name+": rate", s.Rate, want.Rate, 0.03)
		near(t, s.Name+": on", s.On, want.On, 0.2)
		near(t, s.Name+": off", s.Off, want.Off, 0.2)
		near(t, s.Name+": burst", s.Burst, 1, 0.05)
		near(t, s.Name+": size", s.RequestSize, 6144, 0.01)
		near(t, s.Name+": size variance", s.RequestVariance, 2048*2048, 0.01)
		near(t, s.Name+": requests accounted for", s.Rate*s.Duty()*got.Duration().Seconds(), float64(s.Requests), 1e-9)
	}
	pairs := map[string]float64{"ab": 1, "ba": 1, "ac": 0, "ca": 0, "bc": 0, "cb": 0}
	for _, o := range got.Overlap {
		if want, ok := pairs[o.Starts[:1]+o.Other[:1]]; !ok || o.P != want {
			t.Errorf("unexpected overlap %+v", o)
		}
	}
	if len(got.Overlap) != len(pairs) {
		t.Errorf("overlaps: %+v", got.Overlap)
	}
}

func TestSteadyStreamsGetNoPhases(t *testing.T) {
	for seed := range uint64(30) {
		rate, burst := math.Pow(10, float64(seed%5)-2), float64(1+seed%3*3)
		s := fit(t, send(rand.New(rand.NewPCG(seed, 2)), nil, "a", 0, 20000/rate, rate, burst)).Streams[0]
		near(t, "duty", s.Duty(), 1, 0.01)
		near(t, "burst", s.Burst, burst, 0.15)
	}
}

func TestOrderMattersOnlyPastTheWindow(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	requests := send(r, send(r, nil, "a", 0, 300, 100, 2), "a", 400, 700, 100, 2)
	want := fit(t, requests).Streams[0]
	for chunk := range slices.Chunk(requests, reorder) {
		slices.Reverse(chunk)
	}
	if got := fit(t, requests).Streams[0]; got.On != want.On || got.Burst != want.Burst {
		t.Errorf("shuffled: %+v, in order: %+v", got, want)
	}
	var f Fitter
	for _, request := range slices.Backward(requests) {
		if err := f.Add(request); err != nil {
			if !strings.Contains(err.Error(), "sort the trace") {
				t.Error(err)
			}
			return
		}
	}
	t.Error("a long reversed trace was taken")
}

func TestPeriodsStayWithinTheirLimit(t *testing.T) {
	a := activity{gap: shortestOff}
	for i := range 5 * reorder {
		a.add(time.Duration(i+i/1000*500)*time.Second, 200)
	}
	if a.sortPending(len(a.pending), 200); len(a.periods) != 82 {
		t.Errorf("%d periods, want the 82 that long silences part", len(a.periods))
	}
}

func TestObjectsSplitRequestsAtExtents(t *testing.T) {
	for extent, want := range map[int64][]Object{
		0:   {{"a", 0, 320, 0.2, 130, 10000}, {"b", 0, 100, 0.1, 100, 0}},
		100: {{"a", 0, 100, 0.2, 20, 100}, {"a", 1, 100, 0.1, 100, 0}, {"a", 2, 100, 0.1, 100, 0}, {"a", 3, 100, 0.1, 20, 0}, {"b", 0, 100, 0.1, 100, 0}},
	} {
		o := Objects{Extent: extent}
		for _, r := range []Request{
			{At: seconds(10), Source: "b", Size: 100, Read: true},
			{Source: "a", Offset: 90, Size: 230},
			{At: seconds(4), Source: "a", Size: 30, Read: true},
		} {
			if err := o.Add(r); err != nil {
				t.Fatal(err)
			}
		}
		totals, table, err := o.Table()
		if err != nil || totals.Reads != 2 {
			t.Fatal(totals, err)
		}
		if got := slices.Collect(table); !slices.Equal(got, want) {
			t.Errorf("extent %d: %v", extent, got)
		}
	}
}

func TestPromiseHoldsWhenABurstyTraceIsReplayed(t *testing.T) {
	requests := send(rand.New(rand.NewPCG(4, 4)), nil, "a", 0, 500, 100, 6)
	var replay Replay
	for _, r := range requests {
		if err := replay.Add(r); err != nil {
			t.Fatal(err)
		}
	}
	s := fit(t, requests).Streams[0].Stream
	v, err := admission.Evaluate(admission.Workload{Streams: []admission.Stream{s}})
	if err != nil {
		t.Fatal(err)
	}
	near(t, "promise over replay", v.Streams[0].LowestBound/replay.Percentiles(disk, 0.95)["a"], 1.2, 0.15)
}
