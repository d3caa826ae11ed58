package rules

import (
	"slices"
	"testing"
	"time"
)

const spillClasses = `
[[class]]
name = "plain"
requires = ["disk"]
max_age = "9d"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "tiered"
tiers = [{ requires = ["ssd"], until = "1d" }, { requires = ["disk"], until = "5d" }, { requires = ["tape"] }]
curve = { shape = "constant", initial = 50 }
`

func outlet(name, label string, room int64, cheapest ...float64) Outlet {
	o := Outlet{Name: name, Labels: []string{label}, Room: room, Usable: 1000}
	for _, value := range cheapest {
		o.Levels = append(o.Levels, Level{value, 10})
	}
	return o
}

func TestRoute(t *testing.T) {
	const day = 24 * time.Hour
	cfg := parse(t, spillClasses)
	plain := Leaver{Class: cfg.Class("plain"), Bytes: 10, Doomed: true}
	expired := Leaver{Class: cfg.Class("plain"), Bytes: 10, Doomed: true, Age: 9 * day}
	tiered := func(age time.Duration, doomed bool) Leaver {
		return Leaver{Class: cfg.Class("tiered"), Bytes: 10, Age: age, Doomed: doomed}
	}
	barred, huge := plain, plain
	barred.Barred, huge.Bytes = func(vat string) bool { return vat == "b" }, 1001
	leading := outlet("b", "disk", 110, 50)
	leading.Lead = 100
	ssd, disk, tape := outlet("ssd", "ssd", 900), outlet("disk", "disk", 500), outlet("tape", "tape", 900)
	for name, c := range map[string]struct {
		on           string
		steered, off bool
		file         Leaver
		outlets      []Outlet
		want         Route
		verdict      Verdict
	}{
		"to the emptiest":                 {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 10), outlet("c", "disk", 20)}, want: Route{"c", Spilled}},
		"room goes before deleting":       {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 0, 0), outlet("c", "disk", 10, 99)}, want: Route{"c", Spilled}},
		"the cheapest data gives way":     {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 0, 48), outlet("c", "disk", 0, 47)}, want: Route{"c", Spilled}},
		"level":                           {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 9, 50)}, verdict: NoGain},
		"nearly level":                    {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 0, 49.5)}, verdict: NoGain},
		"all is protected there":          {on: "disk", file: plain, outlets: []Outlet{outlet("b", "disk", 0)}, verdict: NoGain},
		"another's lead is not room":      {on: "disk", file: plain, outlets: []Outlet{leading}, verdict: NoGain},
		"a small gap is left to the plan": {on: "disk", steered: true, file: plain, outlets: []Outlet{outlet("b", "disk", 120, 40)}, verdict: NoGain},
		"a wide one is not":               {on: "disk", steered: true, file: plain, outlets: []Outlet{outlet("b", "disk", 0, 37)}, want: Route{"b", Spilled}},
		"nor is an empty vat":             {on: "disk", steered: true, file: plain, outlets: []Outlet{disk}, want: Route{"disk", Spilled}},
		"not acceptable":                  {on: "disk", file: plain, outlets: []Outlet{ssd}, verdict: NoOutlet},
		"barred":                          {on: "disk", file: barred, outlets: []Outlet{outlet("b", "disk", 900)}, verdict: NoOutlet},
		"larger than the vat":             {on: "disk", file: huge, outlets: []Outlet{outlet("b", "disk", 0, 1)}, verdict: NoOutlet},
		"expired":                         {on: "disk", file: expired, outlets: []Outlet{disk}, verdict: Worthless},
		"spill is off":                    {on: "disk", off: true, file: plain, outlets: []Outlet{disk}, verdict: NoOutlet},
		"young data stays in its tier":    {on: "ssd", file: tiered(0, false), outlets: []Outlet{ssd, disk}, verdict: NoOutlet},
		"also when its vat is full":       {on: "ssd", file: tiered(0, true), outlets: []Outlet{disk, ssd}, want: Route{"ssd", Spilled}},
		"or else goes on early":           {on: "ssd", off: true, file: tiered(0, true), outlets: []Outlet{tape, disk, ssd}, want: Route{"disk", PushedOn}},
		"at until":                        {on: "ssd", file: tiered(day, false), outlets: []Outlet{ssd, tape, disk}, want: Route{"disk", OutOfTier}},
		"straight to the tier of its age": {on: "ssd", file: tiered(5*day, false), outlets: []Outlet{disk, tape}, want: Route{"tape", OutOfTier}},
		"or as near as it can":            {on: "ssd", file: tiered(5*day, true), outlets: []Outlet{ssd, disk}, want: Route{"disk", OutOfTier}},
		"past a tier of dearer data":      {on: "ssd", file: tiered(day, false), outlets: []Outlet{outlet("disk", "disk", 0, 51), tape}, want: Route{"tape", OutOfTier}},
		"in the place of its own value":   {on: "ssd", file: tiered(day, false), outlets: []Outlet{outlet("disk", "disk", 0, 50)}, want: Route{"disk", OutOfTier}},
		"never back":                      {on: "disk", file: tiered(0, true), outlets: []Outlet{ssd}, verdict: NoOutlet},
	} {
		s := Spill{Labels: []string{c.on}, Level: !c.off, Fixed: !c.steered, Outlets: slices.Clone(c.outlets)}
		if got, verdict := s.Route(c.file); got != c.want || verdict != c.verdict {
			t.Errorf("%s: got %v with verdict %d, want %v with %d", name, got, verdict, c.want, c.verdict)
		}
	}
}

func TestRouteUsesUpRoomAndThenCheaperData(t *testing.T) {
	s := Spill{Labels: []string{"disk"}, Level: true, Fixed: true, Outlets: []Outlet{outlet("b", "disk", 10, 10, 30, 60), outlet("c", "disk", 0, 20, 50)}}
	var got []string
	for range 5 {
		route, _ := s.Route(Leaver{Class: parse(t, spillClasses).Class("plain"), Bytes: 10, Doomed: true})
		got = append(got, route.To)
	}
	if want := []string{"b", "b", "c", "b", ""}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOrderTargetsByTier(t *testing.T) {
	ssd := TargetFacts{Name: "ssd", Open: true, Usable: 1000, Headroom: 50}
	hdd := TargetFacts{Name: "hdd", Open: true, Usable: 1000, Room: 1000, Tier: 1}
	behind, slow, fullHDD := ssd, ssd, hdd
	behind.OwnGoesNext, slow.Slow, fullHDD.Room = true, true, 0
	for name, c := range map[string]struct {
		vats  []TargetFacts
		first string
	}{
		"a first tier that is full of other data": {[]TargetFacts{hdd, ssd}, "ssd"},
		"one that would delete the class's own":   {[]TargetFacts{behind, hdd}, "hdd"},
		"unless the next would delete too":        {[]TargetFacts{fullHDD, behind}, "ssd"},
		"one that does not answer":                {[]TargetFacts{slow, hdd}, "hdd"},
	} {
		if got := OrderTargets(c.vats, 10, nil, false); len(got) != 2 || got[0].Name != c.first {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestMovesAndReservationsDoNotShareRoom(t *testing.T) {
	reserved := Demand{Value: 90, Unwritten: 60}
	for name, c := range map[string]struct {
		supply Supply
		write  Write
		most   int64
	}{
		"a move that has landed":   {Supply{Need: Need{Own: Demands{List: []Demand{reserved, {Value: 10, Owed: 50}}}}}, Write{Value: 90}, 40},
		"a move on its way":        {Supply{Need: Need{Own: Demands{List: []Demand{reserved}}}, Claimed: 30, CheaperMoves: 30}, Write{Value: 90}, 10},
		"a move into the headroom": {Supply{}, Write{Value: 10, Moving: true}, 50},
	} {
		s := c.supply
		s.Room, s.Need.Own.MaxUnwritten = Room{Headroom: 100, Quota: 100, Disk: Unbounded}, Unbounded
		if !s.Fits(c.write, c.most) || s.Fits(c.write, c.most+1) {
			t.Errorf("%s: %d bytes should fit, and no more", name, c.most)
		}
	}
}
