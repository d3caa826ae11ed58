package cluster

import (
	"errors"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vatd-project/vatd/policy/placement"
)

func TestLocalSchedule(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMember("a")
		c := NewLocal(m, Settings{Node: "a", Epoch: time.Hour, Alpha: 0.9, Last: &Plan{Epoch: 41}})
		go c.Run(t.Context())
		after := func(d time.Duration, want uint64) {
			t.Helper()
			time.Sleep(d) // simulated
			synctest.Wait()
			if got := m.plan().Epoch; got != want {
				t.Fatalf("at epoch %d, want %d", got, want)
			}
		}
		after(59*time.Minute, 0)
		after(time.Minute, 42)

		for range 5 {
			c.Replan()
			after(time.Millisecond, 42)
		}
		after(replanPause, 43)
		after(time.Minute, 43)

		c.Configure(Settings{Epoch: 2 * time.Minute, Alpha: 0.5})
		after(time.Minute, 44)
		if state := must(c.State()); state.Alpha != 0.5 || m.plan().Leader != "a" {
			t.Errorf("alpha %v and leader %q after a reload", state.Alpha, m.plan().Leader)
		}

		m.with(func() { m.err = errors.New("index unreadable") })
		after(2*time.Minute, 44)
		if m.failed() != 1 {
			t.Errorf("told of %d failures, want 1", m.failed())
		}
		m.with(func() { m.err = nil })
		after(2*time.Minute, 45)
	})
}

// Node b reports no rates by age, as an older release does.
func TestMergeKeepsNewDataAndFixedLoadApart(t *testing.T) {
	got := merge([]Report{{
		Vats:    []VatReport{{Name: "x", ReadLoad: 100, Stored: []Stored{{"video", 30, 10}}}},
		Classes: []ClassReport{{Name: "video", Incoming: 6, ReadLoad: 80, StoredBytes: 10, ByAge: &ReadsByAge{New: 9, Old: 1}}},
	}, {
		Vats:    []VatReport{{Name: "y", Stored: []Stored{{"video", 30, 30}}}},
		Classes: []ClassReport{{Name: "video", Incoming: 2, ReadLoad: 150, StoredBytes: 30}},
	}}, Settings{Epoch: time.Minute}, nil)
	c := got.Classes[0]
	if c.ReadRate != (10+150)/40 || *c.NewReadRate != (6*9+2*5)/8 || got.Vats[0].FixedLoad != 100-10*4 || got.Vats[1].FixedLoad != 0 {
		t.Errorf("got %+v, and a rate of %g for new data", got, *c.NewReadRate)
	}
}

func TestMerge(t *testing.T) {
	reports := []Report{{
		Node: "a",
		Vats: []VatReport{{Name: "x", Capacity: 1000, WriteLimit: 2, Stored: []Stored{{"video", 30, 10}, {"gone", 5, 7}}}},
		Classes: []ClassReport{
			{Name: "video", Value: 80, Incoming: 5, ReadLoad: 1, StoredBytes: 10, FallbackReadRate: 9, Vats: []string{"x", "closed"}},
			{Name: "logs", Value: 10, FallbackReadRate: 0.25, Vats: []string{"x"}},
		},
	}, {
		Node: "b", Horizon: 30,
		Vats: []VatReport{{Name: "x", Capacity: 999, Stored: []Stored{{"video", 1, 999}}}, {Name: "y", Capacity: 50}},
		Classes: []ClassReport{
			{Name: "video", Value: 70, Incoming: 3, ReadLoad: 19, StoredBytes: 30, Vats: []string{"x", "y"}},
		},
	}}
	bound := 0.1
	last := &Plan{Placement: placement.Plan{Shares: map[string]map[string]float64{
		"video": {"x": 0.125, "y": 0.375, "lost": 0.5}, "logs": {"lost": 1},
	}}}
	got := merge(reports, Settings{Alpha: 0.9, Epoch: time.Minute, MaxShareChange: &bound}, last)
	want := placement.State{
		Alpha: 0.9, Hedge: placement.DefaultHedge,
		Vats: []placement.Vat{{Name: "x", Capacity: 1000, Undeletable: 7, WriteLimit: 120}, {Name: "y", Capacity: 50}},
		Classes: []placement.Class{
			{Name: "logs", Value: 10, ReadRate: 0.25, Vats: []string{"x"}},
			{Name: "video", Value: 80, Incoming: 11, ReadRate: 0.5, Vats: []string{"x", "y"}},
		},
		Stored:         []placement.Stored{{Vat: "x", Class: "video", Value: 30, Bytes: 10}},
		Previous:       map[string]map[string]float64{"video": {"x": 0.25, "y": 0.75}},
		MaxShareChange: &bound,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
