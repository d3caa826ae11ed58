package streams

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

var (
	hdd   = &device.Model{Seek: 0.008, Bandwidth: 500e6}
	start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	admin = Caller{Admin: true}
)

func site(vat, disk string) Site {
	return Site{Vat: vat, Model: hdd, Load: readload.Load{Disk: disk}, Accepts: func(string) bool { return true }}
}

// stream takes a hundredth of hdd for each request a second.
func stream(name string, rate, bound float64) api.Stream {
	return api.Stream{Name: name, Class: "c", Rate: rate, RequestSize: 1e6, Bound: bound}
}

func newBook(t *testing.T) *Book {
	s, err := store.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	b, err := Open(s)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func admit(t *testing.T, b *Book, sites []Site, streams ...api.Stream) api.StreamVerdict {
	t.Helper()
	out, err := b.Admit(t.Context(), api.AdmitRequest{Streams: streams}, admin, sites, start)
	if err != nil {
		t.Fatal(err)
	}
	return out.Streams[len(out.Streams)-1]
}

func TestVatsOnOneDiskShareItsTime(t *testing.T) {
	b, sites := newBook(t), []Site{site("a1", "a"), site("a2", "a"), site("b", "b")}
	first, second := admit(t, b, sites, stream("x", 50, 0.1)), admit(t, b, sites, stream("y", 50, 0.1))
	third := admit(t, b, sites, stream("z", 50, 5))
	if first.Vat != "a1" || second.Vat != "b" || third.Fits || third.Breaks != "x" || third.LowestBound != nil {
		t.Fatalf("%+v\n%+v\n%+v", first, second, third)
	}
	if v := admit(t, b, sites, stream("z", third.HighestRate, 5)); !v.Fits {
		t.Errorf("the rate that was offered is refused: %+v", v)
	}
}

func TestARefusalChangesNothing(t *testing.T) {
	b, sites := newBook(t), []Site{site("a", "a")}
	admit(t, b, sites, stream("x", 10, 1))
	if v := admit(t, b, sites, stream("x", 20, 1), stream("y", 10, 1), stream("z", 90, 1)); v.Fits {
		t.Fatalf("%+v", v)
	}
	if list := b.List(start); len(list) != 1 || list[0].Rate != 10 {
		t.Errorf("%+v", list)
	}
}

func TestOnlyItsOwnerOrAnAdminChangesAStream(t *testing.T) {
	b, sites, req := newBook(t), []Site{site("a", "a")}, api.AdmitRequest{Streams: []api.Stream{stream("x", 1, 1)}}
	if _, err := b.Admit(t.Context(), req, Caller{UID: 7}, sites, start); err != nil {
		t.Fatal(err)
	}
	_, replaced := b.Admit(t.Context(), req, Caller{UID: 8}, sites, start)
	_, renewed := b.Renew("x", Caller{UID: 8}, start)
	_, withdrawn := b.Withdraw("x", Caller{UID: 8}, start)
	for _, err := range []error{replaced, renewed, withdrawn} {
		if !errors.Is(err, &api.Error{Code: api.CodeForbidden}) {
			t.Errorf("another user got %v", err)
		}
	}
	if _, err := b.Withdraw("x", admin, start); err != nil {
		t.Error(err)
	}
}

func TestWhatCountsAsUndeclared(t *testing.T) {
	requests := func(n float64) readload.Flow { return readload.Flow{Requests: n, Bytes: n * 1e6} }
	for name, c := range map[string]struct {
		load readload.Load
		want float64
	}{
		"nothing":             {readload.Load{}, 0},
		"the stream, by vatd": {readload.Load{Device: requests(20), Busy: 0.2, Classes: map[string]readload.Usage{"c": {Declared: requests(20)}}}, 0},
		"the stream, outside": {readload.Load{Device: requests(20), Busy: 0.2, Classes: map[string]readload.Usage{"c": {Outside: requests(20)}}}, 0},
		"more than declared":  {readload.Load{Classes: map[string]readload.Usage{"c": {Declared: requests(15), Outside: requests(30)}}}, 0.25},
		"plain puts":          {readload.Load{Device: requests(10), Busy: 0.1, Classes: map[string]readload.Usage{"c": {Plain: requests(10)}}}, 0},
		"gets":                {readload.Load{Device: requests(30), Gets: requests(20), Busy: 0.3}, 0.1},
		"another class":       {readload.Load{Classes: map[string]readload.Usage{"d": {Outside: requests(30)}}}, 0.3},
		"a sequential backup": {readload.Load{Device: requests(200), Busy: 0.4}, 0.4},
		"a parallel device":   {readload.Load{Device: requests(30), Busy: 1}, 0.3},
	} {
		s, x := site("a", "a"), stream("x", 20, 1)
		s.Load, x.Vat = c.load, "a"
		s.written = c.load.Classes["c"].Declared.Plus(c.load.Classes["c"].Plain)
		if got := utilization(disk{[]Site{s}, []*Entry{{Stream: x}}}.workload()) - 0.2; math.Abs(got-c.want) > 1e-9 {
			t.Errorf("%s: %g of the device, want %g", name, got, c.want)
		}
	}
}

func TestADirectStreamIsNoUndeclaredLoadBeforeItsDirectoryIsWatched(t *testing.T) {
	s, x := site("a", "a"), stream("x", 20, 1)
	s.Load, s.Scanning, x.Vat = readload.Load{Device: readload.Flow{Requests: 30, Bytes: 30e6}, Busy: 0.3}, true, "a"
	if got := utilization(disk{[]Site{s}, []*Entry{{Stream: x}}}.workload()); math.Abs(got-0.3) > 1e-9 {
		t.Errorf("%g of the device, which is 0.3 busy", got)
	}
}

func TestReviewFlagsAndClears(t *testing.T) {
	b, sites := newBook(t), []Site{site("a", "a")}
	admit(t, b, sites, stream("x", 10, 0.05))
	now, total := start, 0.0
	after := func(seconds int, rate float64) api.StreamStatus {
		for range seconds {
			now, total = now.Add(time.Second), total+rate*1e6
			sites[0].Load.Outside = map[string]float64{"c": total}
			sites[0].Load.Classes = map[string]readload.Usage{"c": {Outside: readload.Flow{Requests: rate, Bytes: rate * 1e6}}}
			if _, err := b.Review(sites, now); err != nil {
				t.Fatal(err)
			}
		}
		return b.List(now)[0]
	}
	if s := after(60, 10); s.AtRisk || s.Exceeding {
		t.Errorf("at its declared rate: %+v", s)
	}
	if spare, _, limited := b.Spare("a"); !limited || spare < 10 || spare > 50 {
		t.Errorf("%g requests a second are spare", spare)
	}
	if s := after(5, 70); !s.AtRisk || !s.Exceeding {
		t.Errorf("at seven times its rate: %+v", s)
	}
	if s := after(11, 0); s.AtRisk || s.Exceeding {
		t.Errorf("idle again: %+v", s)
	}
	ended, err := b.Review(sites, start.Add(time.Hour))
	if _, _, limited := b.Spare("a"); err != nil || len(ended) != 1 || limited {
		t.Errorf("after an hour: %v, %v", ended, err)
	}
}

func TestTheGateGetsWhatPromisesLeave(t *testing.T) {
	b, sites := newBook(t), []Site{site("a1", "a"), site("a2", "a"), site("b", "b")}
	review := func() diskio.Allowance {
		if _, err := b.Review(sites, start); err != nil {
			t.Fatal(err)
		}
		a, _ := b.Gates.Of("a2").Allowance()
		return a
	}
	admit(t, b, sites[:2], stream("x", 30, 0.08))
	if spare, _, limited := b.Spare("a2"); spare != 0 || !limited {
		t.Errorf("before the review, %g requests are spare", spare)
	}
	first := review()
	if _, _, limited := b.Spare("b"); limited || first.Share < 0.1 || first.Share > 0.5 || first.PieceTime() > 0.08/piecesPerBound {
		t.Errorf("beside a promise: %+v", first)
	}
	// As a stream, the gate's share fits, and a tenth more does not.
	for factor, fits := range map[float64]bool{1: true, 1.1: false} {
		s := stream("y", factor*first.Share/first.PieceTime(), 100)
		s.RequestSize = float64(first.Piece)
		out, err := b.Admit(t.Context(), api.AdmitRequest{DryRun: true, Streams: []api.Stream{s}}, admin, sites[:2], start)
		if err != nil || out.Admitted != fits {
			t.Errorf("%g times the share: %+v, %v", factor, out, err)
		}
	}
	if !admit(t, b, sites[:2], stream("y", 10, 1)).Fits {
		t.Error("vatd's own work kept a stream out")
	}
	if second := review(); second.Rate() >= first.Rate() {
		t.Errorf("beside both streams: %+v, and before: %+v", second, first)
	}
}

func TestAPutCostsItsSyncs(t *testing.T) {
	s := stream("x", 1, 1)
	for via, want := range map[api.Via]float64{"": 0.010, api.ViaGet: 0.010, api.ViaPut: 0.008 + 0.004 + 4*0.008} {
		s.Via = via
		if got := declared(s, &device.Model{Seek: 0.008, Bandwidth: 500e6, WriteBandwidth: 250e6, Sync: 0.02}).ServiceMean; math.Abs(got-want) > 1e-9 {
			t.Errorf("via %q: %g s, want %g", via, got, want)
		}
	}
	if got := declared(api.Stream{Via: api.ViaPut, RequestSize: 1e6}, &device.Model{Bandwidth: 1e9, Sync: 0.02}).ServiceMean; math.Abs(got-0.021) > 1e-9 {
		t.Errorf("with slow syncs: %g s", got)
	}
}

func TestRiskFollowsTheDisksCounters(t *testing.T) {
	b, sites, now := newBook(t), []Site{site("a", "a")}, start
	admit(t, b, sites, stream("x", 10, 0.1))
	after := func(response float64) api.StreamStatus {
		for range 40 {
			// By the model, a disk this busy can promise nothing.
			now, sites[0].Load.Device, sites[0].Load.Busy = now.Add(time.Second), readload.Flow{Requests: 200, Bytes: 1e6}, 1
			sites[0].Load.Responses.Requests += 50
			sites[0].Load.Responses.Seconds += 50 * response
			if _, err := b.Review(sites, now); err != nil {
				t.Fatal(err)
			}
		}
		return b.List(now)[0]
	}
	for _, c := range []struct {
		response float64
		atRisk   bool
	}{{0.02, false}, {0.06, true}, {0.015, false}} {
		if s := after(c.response); s.AtRisk != c.atRisk || s.LowestBound != nil || s.MeasuredP95 != nil || math.Abs(*s.DiskResponse-c.response) > 1e-9 {
			t.Errorf("with responses of %g s: %+v", c.response, s)
		}
	}
}

// slowReader takes so long over each read.
type slowReader struct {
	io.Reader
	delay time.Duration
}

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(r.delay)
	return r.Reader.Read(p)
}

func TestResponseTimesLeaveOutTheCaller(t *testing.T) {
	for _, via := range []api.Via{api.ViaPut, api.ViaGet} {
		synctest.Test(t, func(t *testing.T) {
			s := api.Stream{Via: via, Rate: 10, RequestSize: 1000, Bound: 0.1}
			e := newEntry(record{Stream: s})
			// A hundred transfers of two requests. In every fifth, the disk takes 150 ms over each.
			for i := range 100 {
				reading, between := 10*time.Millisecond, time.Second/2
				if i%5 == 0 {
					reading = 150 * time.Millisecond
				}
				if via == api.ViaPut {
					reading, between = between, reading
				}
				transfer := Transfer{Context: t.Context(), Data: slowReader{bytes.NewReader(make([]byte, 2000)), reading / 2}, Stream: e,
					Write: via == api.ViaPut, Asked: time.Now(), Now: time.Now, Count: func(readload.Flow) {}}
				for range 4 {
					if _, err := transfer.Read(make([]byte, 500)); err != nil {
						t.Fatal(err)
					}
					time.Sleep(between / 2)
				}
				transfer.End()
			}
			if got := e.Status(time.Now()); !got.AtRisk || *got.MeasuredP95 != 0.15 || *got.LateShare != 0.2 {
				t.Errorf("via %s: %+v, with %g s and %g late", via, got, *got.MeasuredP95, *got.LateShare)
			}
			if got := e.Status(time.Now().Add(2 * sampleLife)); got.AtRisk || got.MeasuredP95 != nil {
				t.Errorf("via %s, long after: %+v", via, got)
			}
		})
	}
}

func TestThrottle(t *testing.T) {
	phased := stream("x", 10, 1)
	phased.On, phased.Off = 1, 9
	for want, s := range map[float64]api.Stream{(200 - 2) / 10.0: stream("x", 10, 1), (200 - 110) / 1.05: phased} {
		synctest.Test(t, func(t *testing.T) {
			s.RequestSize = 1000
			var counted readload.Flow
			began := time.Now()
			n, err := io.Copy(io.Discard, &Transfer{Context: t.Context(), Data: bytes.NewReader(make([]byte, 200_000)),
				Stream: newEntry(record{Stream: s}), Now: time.Now, Count: func(f readload.Flow) { counted = counted.Plus(f) }})
			if took := time.Since(began).Seconds(); err != nil || counted.Bytes != float64(n) || math.Abs(took-want) > 0.01 {
				t.Errorf("%d bytes in %g s, want %g s (%v)", n, took, want, err)
			}
		})
	}
}

func TestAnHonestStreamHardlyWaits(t *testing.T) {
	r, b := rand.New(rand.NewPCG(1, 1)), newBudget(stream("x", 20, 1), passingSlack)
	now, delayed := start, 0
	for range 10_000 {
		if now = now.Add(time.Duration(r.ExpFloat64() / 20 * 1e9)); b.take(1, now) > 0 {
			delayed++
		}
	}
	if delayed > 200 {
		t.Errorf("%d of 10000 Poisson requests were held back", delayed)
	}
}

func TestBadRequests(t *testing.T) {
	for want, spoil := range map[string]func(*api.Stream){
		"will not do":    func(s *api.Stream) { s.Name = "a\x1b[2J" },
		`has via "nfs"`:  func(s *api.Stream) { s.Via = "nfs" },
		"needs a bound":  func(s *api.Stream) { s.Bound = 0 },
		"request_size":   func(s *api.Stream) { s.RequestSize = 0 },
		"rate is -1":     func(s *api.Stream) { s.Rate = -1 },
		"names itself":   func(s *api.Stream) { s.With = []string{"x"} },
		"under both":     func(s *api.Stream) { s.With, s.NeverWith = []string{"y"}, []string{"y"} },
		"not a probabil": func(s *api.Stream) { s.Overlap = map[string]float64{"y": 2} },
	} {
		s := stream("x", 1, 1)
		spoil(&s)
		if err := checkRequest(api.AdmitRequest{Streams: []api.Stream{s}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
