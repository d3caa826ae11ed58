package rules

import (
	"math/bits"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	mib  = 1 << 20
	hour = time.Hour
)

// start is when simulated time begins.
var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// twoClasses has gold, which loses a point an hour from 90, and tin, which is always worth 50.
func twoClasses(t *testing.T) *config.Config {
	t.Helper()
	return parse(t, `
[[class]]
name = "gold"
curve = { points = [["0s", 90], ["80h", 10]] }
min_age = "2h"
max_age = "100h"
[[class]]
name = "tin"
curve = { shape = "constant", initial = 50 }`)
}

func parse(t *testing.T, classes string) *config.Config {
	t.Helper()
	cfg, err := config.Parse("vatd.toml", []byte("[[vat]]\nname = \"v\"\npath = \"/v\"\n"+classes))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestWhyKeep(t *testing.T) {
	cfg := twoClasses(t)
	gold, heldGold := store.Label{Class: "gold"}, store.Label{Class: "gold", Held: true}
	for _, c := range []struct {
		name                             string
		label                            store.Label
		after                            time.Duration
		edit                             func(*File)
		delete, move, overwrite, retract Reasons
	}{
		{name: "no class", after: 9 * hour, delete: NoClass, move: NoClass},
		{name: "a class that was dropped", label: store.Label{Class: "lead"}, delete: NoClass, move: NoClass},
		{name: "just short of min_age", label: gold, after: 2*hour - 1, delete: Young},
		{name: "at min_age", label: gold, after: 2 * hour},
		{name: "dated in the future", label: gold, after: -hour, delete: Young},
		{name: "held and young", label: heldGold, delete: Held | Young, overwrite: Held},
		{name: "held past max_age", label: heldGold, after: 999 * hour, delete: Held, overwrite: Held},
		{name: "being overwritten", label: gold, after: 9 * hour, edit: func(f *File) { f.Replacing = true }, delete: Replacing, move: Replacing},
		{name: "linked outside", label: gold, after: 9 * hour, edit: func(f *File) { f.LinkedOutside = true }, move: LinkedOutside},
		{name: "open", label: gold, after: 9 * hour, edit: func(f *File) { f.DiskSays = vat.ErrBusy }, delete: InUse, move: InUse, retract: InUse},
	} {
		f := FileOf(cfg, c.label, start.UnixNano(), start.Add(c.after))
		if c.edit != nil {
			c.edit(&f)
		}
		for act, want := range map[Act]Reasons{Delete: c.delete, Move: c.move, Overwrite: c.overwrite, Retract: c.retract} {
			if got := WhyKeep(act, f); got != want || len(got.Sentences(f)) != bits.OnesCount(uint(want)) {
				t.Errorf("%s, act %d: kept for %q (%b), want %b", c.name, act, got.Sentences(f), got, want)
			}
		}
	}
}

// group counts files of 1 MiB, one written at each of those times after start.
func group(label store.Label, written ...time.Duration) store.Group {
	g := store.Group{Label: label}
	for _, at := range written {
		g.Spans = append(g.Spans, store.Span{Oldest: start.Add(at).UnixNano(), Newest: start.Add(at).UnixNano(), Files: 1, Bytes: mib})
		g.Files, g.Bytes = g.Files+1, g.Bytes+mib
	}
	return g
}

func TestStockAsFilesAge(t *testing.T) {
	cfg := twoClasses(t)
	totals := &store.Totals{Groups: []store.Group{group(store.Label{Class: "gold"}, 0, 10*hour), group(store.Label{Class: "gold", Held: true}, 0),
		group(store.Label{Class: "tin"}, 0), group(store.Label{}, 0)}}
	for _, c := range []struct {
		after                        time.Duration
		upTo49, upTo50, all, expired int64
	}{{11 * hour, 0, 1, 2, 0}, {12 * hour, 0, 1, 3, 0}, {45 * hour, 1, 2, 3, 0}, {100 * hour, 2, 3, 3, 1}} {
		s := TakeStock(cfg, totals, start.Add(c.after), nil)
		upTo := func(value float64) int64 { bytes, _ := s.UpTo(value); return bytes / mib }
		if got, want := [...]int64{upTo(49), upTo(50), upTo(100), s.ExpiredFiles}, [...]int64{c.upTo49, c.upTo50, c.all, c.expired}; got != want {
			t.Errorf("after %v: got %v, want %v", c.after, got, want)
		}
	}
}
