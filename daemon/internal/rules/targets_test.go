package rules

import (
	"slices"
	"testing"
)

func TestOrderTargets(t *testing.T) {
	const bytes = 10
	local := func(name string, room int64) TargetFacts {
		return TargetFacts{Name: name, Open: true, Usable: 1000, Room: room, Headroom: 50}
	}
	empty, full, tight := local("empty", 1000), local("full", 0), local("tight", 110)
	behind := local("behind", -51)
	reserved := TargetFacts{Name: "reserved", Open: true, Usable: 1000, Room: 500, Reserved: 490}
	capped := TargetFacts{Name: "capped", Open: true, Usable: 1000, Room: 1000, WriteLimited: true}
	slow := TargetFacts{Name: "slow", Open: true, Usable: 1000, Room: 1000, Slow: true}
	promised := TargetFacts{Name: "promised", Open: true, Usable: 1000, Room: 1000, Slow: true, BreaksPromise: true}
	closed := TargetFacts{Name: "closed", Usable: 1000, Room: 1000}
	far := TargetFacts{Name: "far", Remote: true, Open: true, Usable: 2000}
	gone := TargetFacts{Name: "gone", Remote: true, Usable: 2000}
	allToFull := map[string]float64{"full": 1}

	for name, c := range map[string]struct {
		vats    []TargetFacts
		shares  map[string]float64
		limited bool
		want    []Target
	}{
		"no vats": {},
		"with no plan an empty vat weighs five times a full one": {vats: []TargetFacts{full, empty}, limited: true,
			want: []Target{{"full", RankUnplanned, 0, 251, false}, {"empty", RankUnplanned, 0, 1251, false}}},
		"the plan goes first": {vats: []TargetFacts{tight, empty}, shares: map[string]float64{"empty": 0.5},
			want: []Target{{"empty", RankPlanned, 0, 0.5, false}, {"tight", RankUnplanned, 0, 361, false}}},
		"ample room goes before a plan that would delete": {vats: []TargetFacts{full, empty}, shares: allToFull,
			want: []Target{{"empty", RankUnplanned, 0, 1251, false}, {"full", RankFull, 0, 1, false}}},
		"room that is reserved is not there": {vats: []TargetFacts{reserved, empty},
			want: []Target{{"empty", RankUnplanned, 0, 1251, false}, {"reserved", RankFull, 0, 751, false}}},
		"a tenth of a vat is not ample": {vats: []TargetFacts{tight, full}, shares: allToFull,
			want: []Target{{"full", RankPlanned, 0, 1, false}, {"tight", RankUnplanned, 0, 361, false}}},
		"a plan that minds a limit stands": {vats: []TargetFacts{empty, full}, shares: allToFull, limited: true,
			want: []Target{{"full", RankPlanned, 0, 1, false}, {"empty", RankUnplanned, 0, 1251, false}}},
		"so does one beside a write limit": {vats: []TargetFacts{capped, full}, shares: allToFull,
			want: []Target{{"full", RankPlanned, 0, 1, false}, {"capped", RankUnplanned, 0, 1251, false}}},
		"vats in trouble go last, and their room does not count": {vats: []TargetFacts{closed, promised, slow, behind, full},
			want: []Target{{"full", RankUnplanned, 0, 251, false}, {"slow", RankBusy, 0, 1251, false}, {"behind", RankBusy, 0, 251, false},
				{"promised", RankPromised, 0, 1251, false}, {"closed", RankClosed, 0, 1251, false}}},
		"a promised vat is weighed by the plan": {vats: []TargetFacts{promised}, shares: allToFull,
			want: []Target{{"promised", RankPromised, 0, leastShare, false}}},
		"a remote vat comes after a full one, and again after a busy one": {vats: []TargetFacts{slow, full, empty, gone, far},
			want: []Target{{"empty", RankUnplanned, 0, 1251, false}, {"full", RankFull, 0, 251, false}, {"far", RankRemote, 0, 2001, true},
				{"slow", RankBusy, 0, 1251, false}, {"far", RankPromised, 0, 2001, true}, {"gone", RankClosed, 0, 2001, true}}},
		"a planned remote vat goes first": {vats: []TargetFacts{empty, far}, shares: map[string]float64{"far": 1},
			want: []Target{{"far", RankPlanned, 0, 1, true}, {"empty", RankUnplanned, 0, 1251, false}, {"far", RankPromised, 0, 1, true}}},
	} {
		got := OrderTargets(c.vats, bytes, c.shares, c.limited)
		if !slices.Equal(got, c.want) {
			t.Errorf("%s:\n got %v\nwant %v", name, got, c.want)
		}
	}
}
