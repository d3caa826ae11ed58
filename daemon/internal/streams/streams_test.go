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
		"plain puts":          {readload.Load{Device: requests(10), Busy: 0.1, Classes: map[string]readload.Usage{"c": {Plain: requests(10)}}}, 0.1},
		"another class":       {readload.Load{Classes: map[string]readload.Usage{"d": {Outside: requests(30)}}}, 0.3},
		"a sequential backup": {readload.Load{Device: requests(200), Busy: 0.4}, 0.4},
		"a parallel device":   {readload.Load{Device: requests(30), Busy: 1}, 0.3},
	} {
		s, x := site("a", "a"), stream("x", 20, 1)
		s.Load, x.Vat = c.load, "a"
		if got := utilization(disk{[]Site{s}, []*Entry{{Stream: x}}}.workload()) - 0.2; math.Abs(got-c.want) > 1e-9 {
			t.Errorf("%s: %g of the device, want %g", name, got, c.want)
		}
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
	if spare, limited := b.Spare("a"); !limited || spare < 10 || spare > 50 {
		t.Errorf("%g requests a second are spare", spare)
	}
	if s := after(5, 70); !s.AtRisk || !s.Exceeding {
		t.Errorf("at seven times its rate: %+v", s)
	}
	if s := after(11, 0); s.AtRisk || s.Exceeding {
		t.Errorf("idle again: %+v", s)
	}
	ended, err := b.Review(sites, start.Add(time.Hour))
	if _, limited := b.Spare("a"); err != nil || len(ended) != 1 || limited {
		t.Errorf("after an hour: %v, %v", ended, err)
	}
}

func TestReserveGrantsWhatPromisesLeave(t *testing.T) {
	b, sites := newBook(t), []Site{site("a", "a"), site("b", "b")}
	admit(t, b, sites[:1], stream("x", 30, 0.08))
	if granted, _, err := b.Reserve("move b", "b", 1e9, sites, start); err != nil || granted != 1e9 {
		t.Errorf("without promises: %g, %v", granted, err)
	}
	granted, release, err := b.Reserve("move a", "a", 1e9, sites, start)
	if err != nil || granted < 10e6 || granted > 50e6 || len(b.List(start)) != 1 {
		t.Errorf("beside a promise: %g, %v", granted, err)
	}
	second, done, _ := b.Reserve("another", "a", 1e9, sites, start)
	if done(); second > granted/20 {
		t.Errorf("%g of the reserved time was given away again", second)
	}
	if !admit(t, b, sites[:1], stream("y", 10, 1)).Fits {
		t.Error("a move kept a stream out")
	}
	release()
	if after, _, _ := b.Reserve("another", "a", 1e9, sites, start); after > granted-5e6 || after < granted-15e6 {
		t.Errorf("beside both streams a move gets %g, and before it got %g", after, granted)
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
