package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// newBytes is what each vat gets under a plan: bytes, their read load, and the
// variance of the bytes if each class's deviation equals its forecast.
func newBytes(s State, p Plan) map[string][3]float64 {
	sums := map[string][3]float64{}
	for _, c := range s.Classes {
		for vat, share := range p.Shares[c.Name] {
			bytes, sum := share*c.Incoming, sums[vat]
			sums[vat] = [3]float64{sum[0] + bytes, sum[1] + bytes*c.ReadRate, sum[2] + bytes*bytes}
		}
	}
	return sums
}

func TestHedgeKeepsIntakeAndLoadAndLowersVariance(t *testing.T) {
	var before, after float64
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 9))
		s := State{Alpha: 0.9}
		for v := range 2 + rng.IntN(8) {
			s.Vats = append(s.Vats, Vat{Name: fmt.Sprint("v", v), Capacity: 1e12, ReadLimit: 1e8 * (1 + rng.Float64()), WriteLimit: 6e10 * float64(rng.IntN(2))})
		}
		for c := range 5 + rng.IntN(30) {
			class := Class{Name: fmt.Sprint("c", c), Incoming: 5e9 * rng.Float64(), Value: 90, ReadRate: 1e-4 * rng.ExpFloat64()}
			for _, v := range rng.Perm(len(s.Vats))[:1+rng.IntN(len(s.Vats))] {
				class.Vats = append(class.Vats, s.Vats[v].Name)
			}
			s.Classes = append(s.Classes, class)
		}
		// Full vats with unequal waterlines and loads, which is where an optimum is unique.
		s.Classes = append(s.Classes, Class{Name: "old", ReadRate: 1e-4})
		for _, v := range s.Vats {
			for level := range 100 {
				s.Stored = append(s.Stored, Stored{Vat: v.Name, Class: "old", Value: 20 + float64(level)/2 + rng.Float64()/2, Bytes: 1e10})
			}
		}
		exact, err := Solve(t.Context(), s)
		s.Hedge = 0.05
		hedged, hedgedErr := Solve(t.Context(), s)
		if err != nil || hedgedErr != nil || exact.Objective != hedged.Objective {
			t.Fatalf("seed %d: objectives %g and %g; errors %v, %v", seed, exact.Objective, hedged.Objective, err, hedgedErr)
		}
		was, is := newBytes(s, exact), newBytes(s, hedged)
		for _, v := range s.Vats {
			a, b := was[v.Name], is[v.Name]
			kept := 1e-4 * (v.Capacity - a[0]) // the load of the old data that stays
			if math.Abs(b[0]-a[0]) > 1.001*hedgeDrift*a[0] || kept+b[1] > max(kept+a[1], 1.05*exact.Gamma*v.ReadLimit)*1.000001 ||
				v.WriteLimit > 0 && b[0] > max(a[0], v.WriteLimit)*1.000001 {
				t.Errorf("seed %d: vat %s went from %v to %v", seed, v.Name, a, b)
			}
			before, after = before+a[2], after+b[2]
		}
	}
	if t.Logf("variance %.2f of the optimum's", after/before); after > 0.85*before {
		t.Errorf("the variance went only from %g to %g", before, after)
	}
}
