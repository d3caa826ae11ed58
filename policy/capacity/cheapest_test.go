package capacity

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/policy/device"
)

// clpOptimum solves the relaxed problem with a variable for every object and device.
func clpOptimum(t *testing.T, tb table, ceiling float64) float64 {
	var mps strings.Builder
	mps.WriteString("NAME sizing FREE\nROWS\n N cost\n")
	for k := range tb.devices {
		fmt.Fprintf(&mps, " L space%d\n L time%d\n", k, k)
	}
	for i := range tb.objects {
		fmt.Fprintf(&mps, " E o%d\n", i)
	}
	mps.WriteString("COLUMNS\n")
	for k, d := range tb.devices {
		fmt.Fprintf(&mps, " n%d cost %g space%d -1\n n%d time%d %g\n", k, d.Price, k, k, k, -ceiling)
		for i, o := range tb.objects {
			fmt.Fprintf(&mps, " x%d_%d o%d 1 space%d %.12g\n x%d_%d time%d %.12g\n", i, k, i, k, o.Size/d.Capacity,
				i, k, k, o.Rate*(d.Model.Seek+o.RequestSize/d.Model.Bandwidth))
		}
	}
	mps.WriteString("RHS\n")
	for i := range tb.objects {
		fmt.Fprintf(&mps, " rhs o%d 1\n", i)
	}
	path := filepath.Join(t.TempDir(), "sizing.mps")
	if err := os.WriteFile(path, []byte(mps.String()+"ENDATA\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command("clp", path, "-dualsimplex").CombinedOutput()
	found := regexp.MustCompile(`Optimal objective (\S+)`).FindSubmatch(out)
	if found == nil {
		t.Fatalf("clp: %v\n%s", err, out)
	}
	return must(strconv.ParseFloat(string(found[1]), 64))
}

func TestCheapestMatchesCLP(t *testing.T) {
	if _, err := exec.LookPath("clp"); err != nil {
		t.Skip("needs clp (Debian package coinor-clp)")
	}
	oneSize := mixedTable(seeded(2), 10_000, 50e9, 300)
	for i := range oneSize {
		oneSize[i].RequestSize = 8192
	}
	tables := []table{
		newTable(t, mixedTable(seeded(1), 10_000, 50e9, 50), ssd, hdd),
		newTable(t, oneSize, ssd, hdd),
		newTable(t, mixedTable(seeded(3), 10_000, 50e9, 500), dram, ssd, hdd10k, hdd),
		newTable(t, cernTable(seeded(4), 10_000, accessPatterns["rnd"]), ssd, hdd10k, hdd),
	}
	for i, tb := range tables[:min(rounds(10), len(tables))] {
		got, want := must(tb.Cheapest(Options{MaxUtilization: 0.8})), clpOptimum(t, tb, 0.8)
		tb.check(t, got.Plan, 0.8)
		over := func(cost float64) float64 { return 100 * (cost/want - 1) }
		t.Logf("table %d: CLP %.0f; relaxed %+.3f%%, whole objects %+.3f%%, whole devices %+.3f%%; Theorem 1 (%s) %+.3f%%",
			i, want, over(got.RelaxedCost), over(got.Plan.ExactCost), over(got.Plan.Cost), got.Diagram.Case, over(got.Theorem.ExactCost))
		if !near(got.RelaxedCost, want, 0.002) || !near(got.Plan.ExactCost, want, 0.01) || i == 1 && !near(got.Theorem.ExactCost, want, 0.01) {
			t.Error("too far from the optimum")
		}
	}
}

// everyAssignment calls visit with the sums of each way to place the objects.
func everyAssignment(objects []Object, devices []Device, barred func(Object, Device) bool, visit func([]moments)) {
	sums := make([]moments, len(devices))
	var descend func(int)
	descend = func(i int) {
		if i == len(objects) {
			visit(sums)
			return
		}
		for k, was := range sums {
			if !barred(objects[i], devices[k]) {
				sums[k].add(objects[i], devices[k])
				descend(i + 1)
				sums[k] = was
			}
		}
	}
	descend(0)
}

func saturates(o Object, d Device) bool { return o.Rate*d.Model.ServiceTime(o.RequestSize) >= 1 }

func TestCheapestMatchesBruteForce(t *testing.T) {
	for seed := range rounds(200) {
		r := seeded(seed)
		devices := []Device{ssd, hdd, hdd10k}[:2+seed%2]
		tb := newTable(t, mixedTable(r, 1+r.IntN(9), logUniform(r, 1e10, 1e13), logUniform(r, 10, 1e4)), devices...)
		exact, whole := math.Inf(1), math.Inf(1)
		options := Options{MaxUtilization: 0.8, Unstriped: seed%3 == 0}
		barred := func(o Object, d Device) bool {
			fits := func(d Device) bool { return o.Size <= d.Capacity && !saturates(o, d) }
			return slices.ContainsFunc(devices, fits) && !fits(d) && (options.Unstriped || o.Size <= d.Capacity)
		}
		everyAssignment(tb.objects, devices, barred, func(sums []moments) {
			var e, w float64
			for k, m := range sums {
				need := max(m.size/devices[k].Capacity, m.load/0.8)
				e, w = e+need*devices[k].Price, w+math.Ceil(need)*devices[k].Price
			}
			exact, whole = min(exact, e), min(whole, w)
		})
		got := must(tb.Cheapest(options))
		for _, plan := range []*Plan{got.Plan, got.Theorem, got.FiveMinute, got.Knapsack} {
			tb.check(t, plan, 0.8)
		}
		if got.Plan.Cost != whole || got.RelaxedCost > exact*(1+1e-4) {
			t.Errorf("seed %d: cost %v, relaxed %v; brute force %v, with cut devices %v", seed, got.Plan.Cost, got.RelaxedCost, whole, exact)
		}
	}
}

// streaming is a device without seeks, so that the diagram is exact.
func streaming(capacity, bandwidth float64) Device {
	return Device{"d", device.Model{Bandwidth: bandwidth}, capacity, 1}
}

// The simplex and Theorem 1 share no arithmetic.
func TestTheorem1MatchesTheSimplexInAllCases(t *testing.T) {
	seen := map[Case]int{}
	for seed := range max(rounds(600), 150) {
		r := seeded(seed)
		objects, width := make([]Object, 50), logUniform(r, 1.5, 300)
		for i := range objects {
			objects[i] = Object{Size: 1e6 * r.Float64(), RequestSize: 1}
			objects[i].Rate = objects[i].Size * logUniform(r, 1/width, width)
		}
		slow := streaming(1e4, 1e4*logUniform(r, 0.02, 5))
		fast := streaming(slow.Capacity/logUniform(r, 1.01, 30), slow.Model.Bandwidth*logUniform(r, 0.8, 30))
		p := must(newTable(t, objects, fast, slow).problem(Options{MaxUtilization: 1}, false))
		for i := range p.groups {
			p.groups[i].barred = 0 // as in the paper
		}
		curve := p.curve(1)
		d := p.twoTiers(curve, 0, 1).diagram
		x, rest := d.Optimum, curve.total().minus(d.Optimum)
		got := max(x.Size/slow.Capacity, x.IO/slow.Model.Bandwidth) + max(rest.Size/fast.Capacity, rest.IO/fast.Model.Bandwidth)
		want := p.relax(cluster(p.groups, 100)).solve([]float64{0, 0}, []float64{math.Inf(1), math.Inf(1)}).cost
		if seen[d.Case]++; !near(got, want, 1e-4) {
			t.Errorf("seed %d: %s costs %v, the simplex %v", seed, d.Case, got, want)
		}
	}
	if t.Log(seen); len(seen) != 5 {
		t.Errorf("not every case came up: %v", seen)
	}
}

func TestEachRuleIsOptimalSomewhere(t *testing.T) {
	r, objects := seeded(1), make([]Object, 10_000)
	for i := range objects {
		objects[i] = Object{Size: 1e9, Rate: 1e9 * logUniform(r, 0.01, 100), RequestSize: 1}
	}
	for want, devices := range map[Case][]Device{
		CaseFiveMinute: {streaming(1e8, 1e12), streaming(1e10, 2e8)},
		CaseKnapsack:   {streaming(5e9, 1e13), streaming(1e10, 1e10)},
		CaseCompact:    {streaming(1e9, 2e10), streaming(1e10, 5e9)},
	} {
		got := must(newTable(t, objects, devices...).Cheapest(Options{MaxUtilization: 1}))
		if got.Diagram.Case != want || !near(got.Theorem.ExactCost, got.RelaxedCost, 0.002) {
			t.Errorf("%s: case %s at %v, optimum %v", want, got.Diagram.Case, got.Theorem.ExactCost, got.RelaxedCost)
		}
		for rule, plan := range map[Case]*Plan{CaseFiveMinute: got.FiveMinute, CaseKnapsack: got.Knapsack} {
			extra := plan.ExactCost/got.RelaxedCost - 1
			if t.Logf("%s case: the %s rule costs %+.2f%%", want, rule, 100*extra); rule == want && extra > 0.001 || rule != want && extra < 0.01 {
				t.Error("only the rule of the case should be optimal")
			}
		}
	}
}

func TestPlacementError(t *testing.T) {
	r := seeded(1)
	curve := must(newTable(t, mixedTable(r, 10_000, 1e9, 10), ssd, hdd).problem(Options{MaxUtilization: 1}, false)).curve(1)
	var misses []float64
	sum := 0.0
	for len(misses) < 605 { // as many as in the paper
		x := Point{r.Float64() * curve.total().Size, r.Float64() * curve.total().IO}
		if curve.contains(x) {
			from, to := curve.place(x)
			got := curve.points[to].minus(curve.points[from])
			miss := max(math.Abs(got.Size/x.Size-1), math.Abs(got.IO/x.IO-1))
			misses, sum = append(misses, miss), sum+miss
		}
	}
	if t.Logf("mean %.3f%%, worst %.2f%%", 100*sum/605, 100*slices.Max(misses)); sum/605 > 0.02 {
		t.Error("the mean is over 2%")
	}
}

func TestEqualObjects(t *testing.T) {
	tb := newTable(t, slices.Repeat([]Object{{Size: 1e9, Rate: 0.5, RequestSize: 4096}}, 100_000), ssd, hdd)
	got := must(tb.Cheapest(Options{MaxUtilization: 0.8}))
	tb.check(t, got.Plan, 0.8)
	// With one kind of object the cost is linear in the share on each tier.
	want := 100_000 * min(600*1e9/400e9, 400*0.5*hdd.Model.ServiceTime(4096)/0.8)
	if !near(got.Plan.Cost, want, 0.005) {
		t.Errorf("cost %v, want %v", got.Plan.Cost, want)
	}
}

func TestGroupsStayBounded(t *testing.T) {
	w, r := must(NewWorkload([]Device{ssd, hdd})), seeded(1)
	for i := range max(rounds(1_000_000), 200_000) {
		growing := math.Exp(float64(i%200_000) / 6000) // each row outweighs most of those before it
		must(w.Add(Object{Size: growing, Rate: logUniform(r, 1e-30, 1), RequestSize: logUniform(r, 1, 1e15)}))
	}
	if len(w.groups) > maxGroups+2*openCells {
		t.Errorf("%d groups", len(w.groups))
	}
}
