package simulate

import (
	"math"
	"os"
	"reflect"
	"testing"
)

func placementResults(t *testing.T, c PlacementConfig) map[string]PlacementResult {
	t.Helper()
	results, err := Placement(t.Context(), c, nil)
	if err != nil {
		t.Fatal(err)
	}
	byName := map[string]PlacementResult{}
	for _, r := range results {
		t.Logf("%s: spread %.2f, load %.3f, value %.4f, moved %.3f", r.Policy, r.WaterlineSpread, r.RelativeLoad, r.ValueHeld, r.Moved)
		byName[r.Policy] = r
	}
	return byName
}

// The paper's figure 6. VATD_LONG=1 runs it at the length that the manual quotes.
func TestPlacementBeatsRulesOfThumb(t *testing.T) {
	c := PlacementDefaults()
	minPolicies := []string{"min-low", "min-even", "min-access", "min-intermediate"}
	c.Policies = append([]string{"lp", "lp-exact", "even"}, minPolicies...)
	switch {
	case os.Getenv("VATD_LONG") == "1":
		c.Seeds = 5
	case testing.Short():
		c.Vats, c.Classes, c.Epochs = 10, 40, 160
	default:
		c.Epochs = 240
	}
	results := placementResults(t, c)
	lp := results["lp"]
	for _, name := range minPolicies {
		if lp.RelativeLoad > 0.8*results[name].RelativeLoad {
			t.Errorf("the LP's load is over 0.8 of %s's", name)
		}
	}
	// The rules that work from an epoch's first waterlines are the LP's equals in
	// what they know. min-intermediate sees every arrival, as only lp-exact does.
	for _, name := range minPolicies[:3] {
		if lp.WaterlineSpread > 0.5*results[name].WaterlineSpread {
			t.Errorf("the LP's spread is over half of %s's", name)
		}
	}
	if results["lp-exact"].WaterlineSpread > results["min-intermediate"].WaterlineSpread {
		t.Error("with true arrivals, the LP's spread is over min-intermediate's")
	}
	// The two are close, so it takes the five seeds to tell them apart.
	if c.Seeds == 5 && lp.WaterlineSpread > results["min-intermediate"].WaterlineSpread {
		t.Error("the LP's spread is over min-intermediate's")
	}
	if lp.ValueHeld < 0.995 || results["even"].ValueHeld > lp.ValueHeld-0.005 {
		t.Error("the LP holds too little value")
	}
}

func TestPlacementVariants(t *testing.T) {
	c := PlacementDefaults()
	c.Vats, c.Classes, c.Epochs = 5, 12, 100
	results := placementResults(t, c)
	if free, limited := results["lp-free"].Moved, results["lp-limited"].Moved; results["lp"].Moved != 0 ||
		limited <= 0 || limited > c.MoveLimit/placementArrivals+1e-9 || free <= limited {
		t.Errorf("free movement moves %g and limited %g", free, limited)
	}
	if r := results["pooled"]; r.ValueHeld != 1 || r.WaterlineSpread != 0 {
		t.Errorf("the pooled vat has %+v", r)
	}
	c.Policies = []string{"lp-limited"}
	if !reflect.DeepEqual(placementResults(t, c)["lp-limited"], results["lp-limited"]) {
		t.Error("a policy's result depends on the run")
	}
	c.MaxShareChange = 0.1
	if s := placementResults(t, c)["lp-limited"].LastState; len(s.Previous) != c.Classes || *s.MaxShareChange != 0.1 {
		t.Error("the bound on shares does not reach the optimiser")
	}
}

func TestPlacementVatsStayExactlyFull(t *testing.T) {
	c := PlacementDefaults()
	c.Vats, c.Classes, c.Epochs, c.Policies = 4, 10, 150, []string{"lp-free"}
	used := map[string]float64{}
	for _, d := range placementResults(t, c)["lp-free"].LastState.Stored {
		used[d.Vat] += d.Bytes
	}
	total := 0.0
	for vat, bytes := range used {
		if total += bytes; bytes > placementCapacity*(1+1e-8) {
			t.Errorf("%s holds %g", vat, bytes)
		}
	}
	if math.Abs(total/(4*placementCapacity)-1) > placementArrivals {
		t.Errorf("the vats hold %g", total)
	}
}
