package placement

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestPlansKeepTheirPromises(t *testing.T) {
	for seed := range rounds(100, 1500) {
		s := mediumState(seed)
		plan := mustSolve(t, s)
		// An objective this small is a few bytes among petabytes, which a float64 cannot tell apart.
		if !(plan.Gap <= 1e-7 || plan.Gap*plan.Objective < 1e-13) {
			t.Errorf("seed %d: gap %g of objective %g", seed, plan.Gap, plan.Objective)
		}
		if seed%10 == 0 && !reflect.DeepEqual(plan, mustSolve(t, s)) {
			t.Errorf("seed %d: two runs differ", seed)
		}
		for _, c := range s.Classes {
			checkShares(t, seed, s, c, plan.Shares[c.Name])
		}
		checkMoves(t, seed, s, plan.Moves)
	}
}

// A daemon's moving averages and exponential curves decay towards zero for ever.
func TestVanishingNumbers(t *testing.T) {
	for seed := range rounds(50, 400) {
		s, r := randomState(4*seed+1, 5, 8, 10), rand.New(rand.NewPCG(seed, 0))
		decay := func(x *float64) { *x *= []float64{1, 1, 1e-9, 1e-20, 1e-150, 1e-318}[r.IntN(6)] }
		for i := range s.Classes {
			decay(&s.Classes[i].Incoming)
			decay(&s.Classes[i].ReadRate)
		}
		for i := range s.Stored {
			decay(&s.Stored[i].Value)
		}
		plan := mustSolve(t, s)
		if !(plan.Gap <= 1e-7 || plan.Gap*plan.Objective < 1e-13) || !(plan.Gamma < math.MaxFloat64) {
			t.Errorf("seed %d: gap %g of objective %g, gamma %g", seed, plan.Gap, plan.Objective, plan.Gamma)
		}
		for _, c := range s.Classes {
			checkShares(t, seed, s, c, plan.Shares[c.Name])
		}
	}
}

func checkShares(t *testing.T, seed uint64, s State, c Class, shares map[string]float64) {
	t.Helper()
	sum, previous := 0.0, 0.0
	for vat, share := range shares {
		if sum += share; !(share > 0) || !slices.Contains(c.Vats, vat) {
			t.Errorf("seed %d: %s sends %g to %s", seed, c.Name, share, vat)
		}
	}
	if len(c.Vats) > 0 && !(math.Abs(sum-1) < 1e-12) {
		t.Errorf("seed %d: the shares of %s sum to %g", seed, c.Name, sum)
	}
	for _, vat := range c.Vats {
		previous += s.Previous[c.Name][vat]
	}
	for _, vat := range c.Vats {
		if previous > 0 && math.Abs(shares[vat]-s.Previous[c.Name][vat]/previous) > *s.MaxShareChange+1e-8 {
			t.Errorf("seed %d: the share of %s on %s changes too much", seed, c.Name, vat)
		}
	}
}

func checkMoves(t *testing.T, seed uint64, s State, moves []Move) {
	t.Helper()
	total := 0.0
	for _, m := range moves {
		there := 0.0
		for _, d := range s.Stored {
			if d.Vat == m.From && d.Class == m.Class && m.MinValue <= d.Value && d.Value <= m.MaxValue {
				there += d.Bytes
			}
		}
		class := s.Classes[slices.IndexFunc(s.Classes, func(c Class) bool { return c.Name == m.Class })]
		if total += m.Bytes; m.Bytes > there*(1+1e-8)+1000 || m.From == m.To || !slices.Contains(class.Vats, m.To) {
			t.Errorf("seed %d: cannot do %+v with %g bytes there", seed, m, there)
		}
	}
	if len(moves) > 0 && s.Movement.Limit != nil && total > *s.Movement.Limit*(1+1e-8) {
		t.Errorf("seed %d: %g bytes move, over the limit of %g", seed, total, *s.Movement.Limit)
	}
}

func TestChoiceAmongOptima(t *testing.T) {
	both := []string{"a", "b"}
	unequal := []Vat{{Name: "a", Capacity: 1000}, {Name: "b", Capacity: 3000}}
	writing := func(bytes float64) []Class { return []Class{{Name: "x", Incoming: bytes, Value: 80, Vats: both}} }
	for _, test := range []struct {
		name  string
		state State
		onA   float64 // class x's share
	}{
		{"empty vats fill by capacity", State{Vats: unequal, Classes: writing(100)}, 0.25},
		{"so does a class with no forecast", State{Vats: unequal, Classes: writing(0)}, 0.25},
		{"vats with room fill by room", State{Vats: unequal, Classes: writing(100), Stored: []Stored{{"b", "x", 50, 2000}}}, 0.5},
		{"room goes before worthless data", State{Vats: unequal, Classes: writing(100), Stored: []Stored{{"b", "x", 0, 3000}}}, 1},
		{"equal waterlines share by the bytes at them", State{Vats: unequal, Classes: writing(100),
			Stored: []Stored{{"a", "x", 5, 1000}, {"b", "x", 5, 3000}}}, 0.25},
		{"no forecast goes to the lower waterline", State{Vats: unequal, Classes: writing(0),
			Stored: []Stored{{"a", "x", 5, 1000}, {"b", "x", 6, 3000}}}, 1},
		{"but not to a crumb of it alone", State{Vats: unequal, Classes: writing(0),
			Stored: []Stored{{"a", "x", 5, 8}, {"a", "x", 9, 992}, {"b", "x", 6, 3000}}}, 0.1},
		{"a class with a choice makes way", State{Vats: unequal,
			Classes: append(writing(300), Class{Name: "y", Incoming: 100, Value: 80, Vats: []string{"b"}})}, 1.0 / 3},
		{"a write limit holds", State{Vats: []Vat{unequal[0], {Name: "b", Capacity: 3000, WriteLimit: 40}}, Classes: writing(100)}, 0.6},
		{"a drained vat gets nothing", State{Vats: []Vat{{Name: "a"}, unequal[1]}, Classes: writing(100)}, 0},
		{"shares change no faster than allowed", State{Vats: unequal, Classes: writing(100),
			Previous: map[string]map[string]float64{"x": {"a": 1}}, MaxShareChange: new(0.1)}, 0.9},
		{"free movement moves nothing for nothing", State{Vats: unequal, Classes: writing(100), Movement: &Movement{},
			Stored: []Stored{{"a", "x", 5, 1000}, {"b", "x", 5, 3000}}}, 0.25},
	} {
		t.Run(test.name, func(t *testing.T) {
			test.state.Alpha = 0.9
			plan := mustSolve(t, test.state)
			if got := plan.Shares["x"]["a"]; math.Abs(got-test.onA) > 1e-3 || plan.Moves != nil {
				t.Errorf("share %g and moves %v, want %g and none", got, plan.Moves, test.onA)
			}
		})
	}
}

func TestOverFullVatMovesWhatIsWorthTheCost(t *testing.T) {
	plan := mustSolve(t, State{
		Alpha: 1, Vats: []Vat{{Name: "a"}, {Name: "b", Capacity: 1000}}, Movement: &Movement{Cost: 10},
		Classes: []Class{{Name: "x", Vats: []string{"b"}}},
		Stored:  []Stored{{"a", "x", 5, 100}, {"a", "x", 20, 200}, {"a", "x", 60, 300}},
	})
	want := []Move{{Class: "x", From: "a", To: "b", Bytes: 500, MinValue: 20, MaxValue: 60}}
	if !slices.Equal(plan.Moves, want) || plan.Objective != (5*100+10*500)/1000.0 {
		t.Errorf("got %+v", plan)
	}
}

func TestInvalidStates(t *testing.T) {
	for want, spoil := range map[string]func(*State){
		"alpha is NaN":              func(s *State) { s.Alpha = math.NaN() },
		"vats[1].capacity is -1":    func(s *State) { s.Vats[1].Capacity = -1 },
		"vats[1] and vats[0]":       func(s *State) { s.Vats[1].Name = "a" },
		"classes[0] has no name":    func(s *State) { s.Classes[0].Name = "" },
		`classes[0] names "c"`:      func(s *State) { s.Classes[0].Vats = []string{"c"} },
		`stored[0] names ""`:        func(s *State) { s.Stored[0].Class = "" },
		"stored[0].bytes is +Inf":   func(s *State) { s.Stored[0].Bytes = math.Inf(1) },
		"movement.limit is -1":      func(s *State) { s.Movement = &Movement{Limit: new(-1.0)} },
		"movement.pairs[0] leads":   func(s *State) { s.Movement = &Movement{Pairs: []Pair{{From: "a", To: "a"}}} },
		"previous_shares gives":     func(s *State) { s.Previous = map[string]map[string]float64{"x": {"a": 2}} },
		"vats has 10001 entries":    func(s *State) { s.Vats = make([]Vat, maxVats+1) },
		"classes[0].value is 101":   func(s *State) { s.Classes[0].Value = 101 },
		"vats[0].read_limit is 1e-": func(s *State) { s.Vats[0].ReadLimit = 1e-300 },
	} {
		s := State{Vats: []Vat{{Name: "a"}, {Name: "b"}}, Classes: []Class{{Name: "x"}}, Stored: []Stored{{"a", "x", 1, 1}}}
		spoil(&s)
		_, err := Solve(t.Context(), s)
		if _, ok := errors.AsType[*StateError](err); !ok || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestCancellation(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, s := range []State{{}, mediumState(13)} {
		if _, err := Solve(ctx, s); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	}
}
