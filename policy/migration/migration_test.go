package migration

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat"

	"pgregory.net/rapid"

	"github.com/vatd-project/vatd/policy/device"
	simulated "github.com/vatd-project/vatd/policy/internal/queue"
)

const (
	gb    = 1e9
	hour  = 3600
	steps = 48
)

// disk serves 100 small requests a second.
var disk = device.Model{Seek: 0.01, Bandwidth: 100e6}

func flat(rate float64) []float64 { return slices.Repeat([]float64{rate}, steps) }

func workload(class, vat string, rate, bytes float64) Workload {
	return Workload{Class: class, Vat: vat, Demand: flat(rate), Sigma: 0.1, Priority: 1, Latency: 0.05,
		Targets: []string{"a", "b"}, Cohorts: []Cohort{{Bytes: bytes, Value: 50}}}
}

// overloaded has two workloads on vat a that would each be fine alone.
func overloaded() State {
	return State{Step: hour,
		Vats:      []Vat{{Name: "a", Device: disk}, {Name: "b", Device: disk, Free: 1000 * gb}},
		Workloads: []Workload{workload("big", "a", 45, 400*gb), workload("small", "a", 45, 10*gb)}}
}

func plan(t *testing.T, s State) (d Decision, chosen Candidate, moved string) {
	t.Helper()
	d, err := Plan(s)
	if err != nil {
		t.Fatal(err)
	}
	if d.Chosen < 0 {
		return d, chosen, ""
	}
	chosen = d.Candidates[d.Chosen]
	for _, m := range slices.SortedFunc(slices.Values(chosen.Moves), func(a, b Move) int { return a.Workload - b.Workload }) {
		moved += fmt.Sprintf("%s%v→%s ", m.Class, m.Cohorts, m.To)
	}
	return d, chosen, strings.TrimSpace(moved)
}

func TestTable2(t *testing.T) {
	d := Decision{Loss: 1e5, Chosen: -1}
	for _, row := range []struct{ gigabytes, loss, scaled float64 }{
		{19, 10408, 11629}, {152, 22552, 43715}, {28, 10408, 12208}, {118, 22552, 38981}, {20, 10408, 11694},
	} {
		c := Candidate{Loss: row.loss}
		c.modulate(row.gigabytes/100, 0.1, 14)
		if t.Logf("%.1f, paper %.0f", c.ScaledLoss, row.scaled); math.Abs(c.ScaledLoss-row.scaled) > 1 {
			t.Error("want the paper's figure to within 1")
		}
		d.Candidates = append(d.Candidates, c)
	}
	if d.choose(0.1); d.Chosen != 0 {
		t.Errorf("chose row %d, and the paper row 1", d.Chosen+1)
	}
}

func TestWhatMoves(t *testing.T) {
	for name, c := range map[string]struct {
		change       func(s *State)
		moved, cause string
	}{
		"the cheaper of two cures": {func(*State) {}, "small[0]→b", "saves 99%"},
		"no trouble":               {func(s *State) { s.Workloads[0].Demand = flat(5) }, "", "no SLO is broken"},
		"pinned data stays":        {func(s *State) { s.Workloads[1].Cohorts[0].Pinned = true }, "big[0]→b", ""},
		"only to acceptable vats":  {func(s *State) { s.Workloads[1].Targets = nil }, "big[0]→b", ""},
		"a busy target":            {func(s *State) { s.Vats[1].Busy = flat(0.6) }, "", "no move would help: on vat a, class big would overload each vat that has room for it; class small would"},
		"cheaper data makes way": {func(s *State) {
			s.Vats[1].Free, s.Vats[1].Deletable = 0, []Tranche{{90, 500 * gb}, {49, 10 * gb}}
		}, "small[0]→b", ""},
		"dearer data does not": {func(s *State) {
			s.Vats[1].Free, s.Vats[1].Deletable = 0, []Tranche{{50, 500 * gb}, {49, 9 * gb}}
		}, "", "no move would help: on vat a, class big finds no room"},
		"nowhere to go": {func(s *State) {
			s.Workloads[0].Targets, s.Workloads[1].Cohorts[0].Pinned, s.Workloads[1].Obstacle = nil, true, "is resting"
		}, "", "class big has no other vat that may take it; class small is resting"},
		"an SLO that no disk can meet": {func(s *State) {
			s.Workloads[0].Latency, s.Workloads[1].Latency = 0.005, 0.005
		}, "", "class big has an SLO that is shorter than a single request takes"},
		"load that cannot move": {func(s *State) {
			s.Vats[0].Busy, s.Vats[1].Busy = flat(0.7), flat(0.7)
		}, "", "reads of no class, which cannot move, take 70%"},
		"data about to go stays": {func(s *State) { s.Workloads[1].Cohorts[0].Lifetime = 60 }, "big[0]→b", ""},
		"all of it about to go": {func(s *State) {
			s.Workloads[0].Cohorts[0].Lifetime, s.Workloads[1].Cohorts[0].Lifetime = hour, 60
		}, "", "deleted before"},
		"too slow":        {func(s *State) { s.MaxSpeed = 1000 }, "", "longer than the planning window"},
		"too little gain": {func(s *State) { s.MaxSpeed, s.MinSaving = 500e3, 0.9 }, "", "90% is needed"},
		"part of one class": {func(s *State) {
			s.Workloads = []Workload{workload("only", "a", 110, 0)}
			s.Workloads[0].Cohorts = []Cohort{{Bytes: gb, Share: 1}, {Bytes: 9 * gb, Share: 1}}
		}, "only[0]→b", ""},
		"not to the edge of the SLO": {func(s *State) {
			s.Workloads = []Workload{workload("only", "a", 105, 0)} // three quarters of that just pass
			s.Workloads[0].Cohorts = slices.Repeat([]Cohort{{Bytes: gb}}, 4)
		}, "only[0 3]→b", ""},
		"no single move helps": {func(s *State) {
			s.Workloads = nil
			for i := range 6 {
				s.Workloads = append(s.Workloads, workload(fmt.Sprint(i), "a", 22, float64(1+i)*gb))
			}
		}, "0[0]→b 1[0]→b 2[0]→b", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := overloaded()
			c.change(&s)
			if d, _, moved := plan(t, s); moved != c.moved || !strings.Contains(d.Reason, c.cause) {
				t.Errorf("moved %q because %s; want %q, %q", moved, d.Reason, c.moved, c.cause)
			}
		})
	}
}

func TestWaitsForTheQuietHoursBeforeAForecastBreak(t *testing.T) {
	s := overloaded()
	for _, w := range s.Workloads {
		copy(w.Demand, flat(39)[:30]) // within the SLO, but not beside a move
		copy(w.Demand[10:14], flat(5))
	}
	_, c, moved := plan(t, s)
	if moved != "small[0]→b" || c.Start != 10*hour || c.Loss != 0 || c.Payback != 31*hour || c.Speeds[10] <= c.Speeds[0] {
		t.Errorf("got %+v", c)
	}
}

func TestSuggestsSlowingTheLessImportant(t *testing.T) {
	s := overloaded()
	s.Workloads[1].Priority = 10
	if _, c, _ := plan(t, s); len(c.Rates) != 1 || c.Rates[0].Class != "big" || c.Rates[0].Suggested >= 45 {
		t.Errorf("got %+v", c.Rates)
	}
}

func TestWaitMatchesASimulatedQueue(t *testing.T) {
	got := stat.Mean(simulated.Run(1, []simulated.Source{
		{Rate: 40, Service: simulated.Exponential(0.005)}, {Rate: 15, Service: simulated.Exponential(0.03)},
	}, 300_000)[0], nil)
	if want := (queue{}).with(40, 0.005).with(15, 0.03).wait() + 0.005; math.Abs(got/want-1) > 0.05 {
		t.Errorf("simulated %g, modelled %g", got, want)
	}
}

func TestAllocateBeatsAGridSearch(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 50 {
		claims := make([]claim, 3)
		for i := range claims {
			demand := 20 + 60*r.Float64()
			claims[i] = claim{i, 0.005 + 0.01*r.Float64(), 0.1 * r.Float64(), demand, demand * (0.5 + r.Float64()/2), r.Float64()}
		}
		base := queue{}.with(5, 0.02)
		utility := func(rates ...float64) (sum float64) {
			q := base
			for i, rate := range rates {
				q = q.with(rate, claims[i].service)
			}
			for i, rate := range rates {
				if q.wait() <= claims[i].slack {
					sum += claims[i].worth * min(rate, claims[i].useful)
				}
			}
			return sum
		}
		got := utility(allocate(base, claims)...)
		for i := range 21 * 21 * 21 {
			grid := utility(claims[0].demand*float64(i%21)/20, claims[1].demand*float64(i/21%21)/20, claims[2].demand*float64(i/441)/20)
			if grid > got+1e-6 {
				t.Fatalf("%+v: allocated utility %g, grid %g", claims, got, grid)
			}
		}
	}
}

func TestPlansKeepTheRules(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		s, names := State{Step: hour}, []string{"a", "b", "c"}
		for _, name := range names {
			s.Vats = append(s.Vats, Vat{Name: name, Device: disk, Free: 20 * gb * r.Float64(), Deletable: []Tranche{{100 * r.Float64(), 50 * gb}, {30 * r.Float64(), 20 * gb}}})
		}
		for i := range 2 + r.IntN(10) {
			w := workload(fmt.Sprint(i), names[r.IntN(3)*r.IntN(2)], 0, 0)
			w.Targets, w.Cohorts, w.Latency = names[r.IntN(3):], nil, 0.1*r.Float64()
			for step, rate := 0, 40*r.Float64(); step < steps; step++ {
				w.Demand[step] = rate * (0.5 + r.Float64())
			}
			for range r.IntN(4) {
				w.Cohorts = append(w.Cohorts, Cohort{Bytes: 20 * gb * r.Float64(), Value: 100 * r.Float64(), Lifetime: 80 * hour * r.Float64(), Pinned: r.IntN(5) == 0})
			}
			s.Workloads = append(s.Workloads, w)
		}
		d, err := Plan(s)
		if err != nil || d.Reason == "" || d.Chosen >= 0 && !(d.Candidates[d.Chosen].ScaledLoss <= 0.9*d.Loss) {
			t.Fatalf("%+v, %v", d, err)
		}
		for _, c := range d.Candidates {
			incoming := map[string][]Cohort{}
			for _, m := range c.Moves {
				w := s.Workloads[m.Workload]
				for _, i := range m.Cohorts {
					if cohort := w.Cohorts[i]; cohort.Pinned || cohort.Lifetime <= c.Payback || !slices.Contains(w.Targets, m.To) || m.To == m.From {
						t.Fatalf("%+v moves %+v", m, cohort)
					}
					incoming[m.To] = append(incoming[m.To], w.Cohorts[i])
				}
			}
			for _, v := range s.Vats {
				need, cheapest := -v.Free, math.Inf(1)
				for _, cohort := range incoming[v.Name] {
					need, cheapest = need+cohort.Bytes, min(cheapest, cohort.Value)
				}
				for _, tranche := range v.Deletable {
					if tranche.Value < cheapest {
						need -= tranche.Bytes
					}
				}
				if need > 1 {
					t.Fatalf("%g bytes on %s would push out dearer data", need, v.Name)
				}
			}
		}
	})
}

func TestRefusesBadStates(t *testing.T) {
	for want, change := range map[string]func(*State){
		"step":        func(s *State) { s.Step = 0 },
		"twice":       func(s *State) { s.Vats[1].Name = "a" },
		"bandwidth":   func(s *State) { s.Vats[0].Device.Bandwidth = 0 },
		"every step":  func(s *State) { s.Workloads[1].Demand = []float64{1} },
		"negative":    func(s *State) { s.Workloads[1].Demand[3] = math.NaN() },
		"unknown vat": func(s *State) { s.Workloads[0].Targets = []string{"z"} },
	} {
		s := overloaded()
		change(&s)
		if _, err := Plan(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
