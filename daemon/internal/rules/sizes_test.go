package rules

import (
	"math"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

func TestFloorBounds(t *testing.T) {
	for _, c := range []struct{ least, most, from, to int64 }{
		{-1, -1, 10, math.MinInt64},
		{0, 0, 10, 20},
		{100, 100, 15, 30},
		{99, 200, 10, 50},
		{250, 250, 40, 50},
		{300, 300, math.MaxInt64, math.MaxInt64},
	} {
		spans := []store.Span{{Oldest: 40, Newest: 50, Bytes: 100}, {Oldest: 10, Newest: 30, Bytes: 100}, {Oldest: 15, Newest: 20, Bytes: 100}}
		if from, to := FloorBounds(spans, c.least, c.most); from != c.from || to != c.to {
			t.Errorf("%+v: got %d to %d", c, from, to)
		}
	}
}

func TestAFloorStopsOnlyDeletionBeforeMaxAge(t *testing.T) {
	class := &config.Class{Class: retention.Class{MaxAge: 10 * hour}, MinSize: 1}
	for _, c := range []struct {
		act  Act
		file File
		want Reasons
	}{
		{Delete, File{Class: class, InFloor: true}, Floor},
		{Delete, File{Class: class, InFloor: true, Age: 10 * hour}, 0},
		{Delete, File{Class: class}, 0},
		{Move, File{Class: class, InFloor: true}, 0},
		{Overwrite, File{Class: class, InFloor: true}, 0},
	} {
		if got := WhyKeep(c.act, c.file); got != c.want {
			t.Errorf("%+v: got %b", c, got)
		}
	}
}

func TestValueOfNew(t *testing.T) {
	for _, c := range []struct {
		floor, incoming int64
		want            float64
	}{{0, 0, 30}, {10, 10, 100}, {10, 11, 30}} {
		if got := ValueOfNew(30, c.floor, c.incoming); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestSizeHarm(t *testing.T) {
	for _, c := range []struct {
		was, is Sizes
		has     Holding
		free    int64
		want    string
	}{
		{is: Sizes{Max: 90}, has: Holding{Bytes: 100}},
		{is: Sizes{Max: 10}, has: Holding{Bytes: 100}, want: "would delete 90 B of the 100 B"},
		{is: Sizes{Max: 10}, has: Holding{Bytes: 100, Held: 90}},
		{was: Sizes{Max: 10}, is: Sizes{Max: 10, Min: 1}, has: Holding{Bytes: 100}},
		{is: Sizes{SourceMax: 10}, has: Holding{Bytes: 100, PastSources: 60}, want: "would delete 60 B"},
		{was: Sizes{Min: 500}, is: Sizes{Min: 90}, has: Holding{Bytes: 100}},
		{was: Sizes{Min: 500}, has: Holding{Bytes: 100}, want: "no longer protect 100 B"},
		{is: Sizes{Min: 900}, has: Holding{Bytes: 100}, want: "displace 800 B of the 1000 B"},
		{is: Sizes{Min: 900}, has: Holding{Bytes: 100}, free: 700},
	} {
		cfg := &config.Config{Node: config.Node{ConfirmAbove: 0.25},
			Classes: []config.Class{{Class: retention.Class{Name: "c"}, MinSize: c.is.Min, MaxSize: c.is.Max, SourceMaxSize: c.is.SourceMax}}}
		got := Change{Config: cfg}.SizeHarm(map[string]Sizes{"c": c.was}, map[string]Holding{"c": c.has, "other": {Bytes: 1000}}, c.free)
		if !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
