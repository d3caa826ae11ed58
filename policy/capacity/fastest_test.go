package capacity

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/stat"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vatd-project/vatd/policy/device"
	sim "github.com/vatd-project/vatd/policy/internal/queue"
)

var unlimited = Options{MaxUtilization: 1}

// numericalDimension shares a budget among tiers by nested line searches, and
// returns the least mean number of requests present.
func numericalDimension(sums []moments, devices []Device, budget float64) float64 {
	floor := func(k int) float64 { return max(sums[k].size/devices[k].Capacity, sums[k].load) * devices[k].Price }
	others := 0.0
	for k := 1; k < len(sums); k++ {
		others += floor(k)
	}
	present := func(money float64) float64 { return sums[0].rate * sums[0].response(money/devices[0].Price) }
	switch {
	case floor(0)+others > budget:
		return math.Inf(1)
	case len(sums) == 1:
		return present(budget)
	}
	return goldenSection(func(money float64) float64 {
		return present(money) + numericalDimension(sums[1:], devices[1:], budget-money)
	}, floor(0), budget-others-1e-9*budget)
}

func TestClosedFormMatchesNumericalOptimum(t *testing.T) {
	devices, held, worst := []Device{ssd, hdd10k, hdd}, 0, 0.0
	for seed := range rounds(200) {
		r := seeded(seed)
		p := &problem{devices: devices, ceiling: 1}
		sums, reference := make([]demand, 3), make([]moments, 3)
		for k := range sums {
			for _, o := range mixedTable(r, 20, logUniform(r, 1e9, 1e12), logUniform(r, 10, 1000)) {
				one := o.demand()
				sums[k].add(&one)
				p.total.add(&one)
				reference[k].add(o, devices[k])
			}
		}
		d := p.dimensioner(p.exactCost(sums) * logUniform(r, 1.02, 4))
		got, want := d.exact(sums), numericalDimension(reference, devices, d.budget)/p.total.rate
		if worst = max(worst, math.Abs(got/want-1)); !near(got, want, 1e-6) || !near(p.price(d.counts), d.budget, 1e-9) {
			t.Errorf("seed %d: %v s for %v, want %v s for %v", seed, got, p.price(d.counts), want, d.budget)
		}
		if d.counts[0] == d.floors[0] {
			held++
		}
	}
	if t.Logf("largest difference %.1e", worst); held == 0 {
		t.Error("no case had a binding volume constraint")
	}
}

// wholeDimension tries every count of the first of two devices.
func wholeDimension(sums []moments, devices []Device, budget float64) float64 {
	least := math.Inf(1)
	for first := math.Ceil(sums[0].size / devices[0].Capacity); first*devices[0].Price <= budget; first++ {
		if second := math.Floor((budget - first*devices[0].Price) / devices[1].Price); sums[1].size <= second*devices[1].Capacity {
			least = min(least, sums[0].rate*sums[0].response(first)+sums[1].rate*sums[1].response(second))
		}
	}
	return least
}

// gridSearch tries a grid of α₁, α₂ and β₂ on the objects themselves, and again
// around the best point, twice.
func gridSearch(objects []Object, devices []Device, budget float64, steps int, dimension func([]moments, []Device, float64) float64) float64 {
	space, time := make([][2]float64, len(objects)), make([][2]float64, len(objects))
	own := make([][2]moments, len(objects))
	for i, o := range objects {
		for k, d := range devices {
			own[i][k].add(o, d)
			space[i][k], time[i][k] = o.Size/d.Capacity, own[i][k].load
		}
	}
	least, centre, width := math.Inf(1), [3]float64{}, 8.0
	for range 3 {
		around := centre
		for cell := range steps * steps * steps {
			at := func(axis, i int) float64 { return around[axis] + width*(2*float64(i%steps)/float64(steps-1)-1) }
			x := [3]float64{at(0, cell), at(1, cell/steps), at(2, cell/steps/steps)}
			a1, a2, beta := 1/(1+math.Exp(-x[0])), 1/(1+math.Exp(-x[1])), math.Exp(x[2]/2)
			sums := make([]moments, 2)
			for i := range objects {
				k := 0
				if time[i][1] < 1 && beta*((1-a2)*space[i][1]+a2*time[i][1]) < (1-a1)*space[i][0]+a1*time[i][0] {
					k = 1
				}
				s, m := &sums[k], &own[i][k]
				s.size, s.rate, s.load, s.squares = s.size+m.size, s.rate+m.rate, s.load+m.load, s.squares+m.squares
			}
			if response := dimension(sums, devices, budget) / (sums[0].rate + sums[1].rate); response < least {
				least, centre = response, x
			}
		}
		width *= 3 / float64(steps-1)
	}
	return least
}

func TestEverySeedMatchesGridSearch(t *testing.T) {
	const steps = 13
	chunks := max(min(rounds(10_000), 10_000), 500)
	for name, objects := range map[string][]Object{
		"mixed": mixedTable(seeded(1), chunks, 20e9, 20),
		"rnd":   cernTable(seeded(2), chunks, accessPatterns["rnd"]),
	} {
		tb := newTable(t, objects, ssd, hdd)
		budget := 1.5 * must(tb.Cheapest(unlimited)).Plan.Cost
		wantExact, wantWhole := gridSearch(objects, tb.devices, budget, steps, numericalDimension), gridSearch(objects, tb.devices, budget, steps, wholeDimension)
		var classifier, exact, whole []float64 // percent above the grid
		for seed := range uint64(rounds(20)) {
			p := must(tb.planner(Options{MaxUtilization: 1, Seed: seed}, 0))
			s, d := p.search(p.coarse, seed), p.dimensioner(budget)
			x := must(s.minimize(t.Context(), s.origin(), restarts, d.exact, func(float64) {}))
			tiers := s.assign(x, p.fine.clusters)
			classifier = append(classifier, 100*(d.exact(p.sum(p.fine.clusters, tiers))/wantExact-1))
			exact = append(exact, 100*(d.exact(p.sum(p.fine.clusters, p.balanceBest(s, d, x)))/wantExact-1))
			plan := must(tb.Fastest(t.Context(), budget, p.options))
			tb.check(t, plan, 1)
			whole = append(whole, 100*(plan.MeanResponse/wantWhole-1))
		}
		t.Logf("%s, worst seed: whole devices %+.2f%% of %.4g s; cut devices %+.2f%% of %.4g s, and %+.2f%% before refining", name,
			slices.Max(whole), wantWhole, slices.Max(exact), wantExact, slices.Max(classifier))
		if math.IsInf(wantWhole, 1) || slices.Max(exact) > 1 || slices.Max(whole) > 1 {
			t.Error("a seed ends more than 1% above the grid")
		}
	}
}

// With three tiers there is a valley for each order in which they share out the
// request sizes, and CMA-ES alone ends in any of them.
func TestSeedsAgreeOnThreeTiers(t *testing.T) {
	tb := newTable(t, cernTable(seeded(1), rounds(30_000), accessPatterns["seq"]), ssd, hdd10k, hdd)
	budget := 1.5 * must(tb.Cheapest(unlimited)).Plan.Cost
	var responses []float64
	for seed := range uint64(max(rounds(6), 2)) {
		responses = append(responses, must(tb.Fastest(t.Context(), budget, Options{MaxUtilization: 1, Seed: seed})).MeanResponse)
	}
	if slices.Max(responses) > 1.01*slices.Min(responses) {
		t.Errorf("seeds end at %v", responses)
	}
}

// simulate sends requests to each device of the spread plan.
func simulate(tb table, plan *Plan, sizes distuv.Beta, requests int) float64 {
	var sum, rate float64
	for k, d := range tb.devices {
		objects := tb.on(plan, k)
		units := make([][]sim.Source, plan.Tiers[k].Count)
		for i, unit := range Spread(objects, d, plan.Tiers[k].Count).Unit {
			units[unit] = append(units[unit], sim.Source{Rate: objects[i].Rate, Service: func(r *rand.Rand) float64 {
				// Both patterns have a parameter of 1, and so a quantile in closed form.
				share := 1 - math.Pow(r.Float64(), 1/sizes.Beta)
				if sizes.Beta == 1 {
					share = math.Pow(r.Float64(), 1/sizes.Alpha)
				}
				return d.Model.Seek + share*objects[i].Size/d.Model.Bandwidth
			}})
		}
		for unit, sources := range units {
			unitRate := 0.0
			for _, s := range sources {
				unitRate += s.Rate
			}
			sum += unitRate * stat.Mean(slices.Concat(sim.Run(uint64(unit), sources, requests)...), nil)
			rate += unitRate
		}
	}
	return sum / rate
}

func TestPredictionMatchesSimulation(t *testing.T) {
	for name, sizes := range testedPatterns() {
		tb := newTable(t, cernTable(seeded(1), 10_000, sizes), ssd, hdd10k, hdd)
		for _, factor := range []float64{0.3, 0.6}[:min(rounds(10), 2)] {
			plan := must(tb.Fastest(t.Context(), must(tb.Cheapest(Options{MaxUtilization: factor})).Plan.Cost, unlimited))
			got := simulate(tb, plan, sizes, min(rounds(20_000), 50_000))
			t.Logf("%s at %v: predicted %.4g s, simulated %.4g s (%+.1f%%)", name, plan.Cost, plan.MeanResponse, got, 100*(plan.MeanResponse/got-1))
			if !near(plan.MeanResponse, got, 0.1) {
				t.Error("more than 10% apart")
			}
		}
	}
}

func TestBeatsBothBaselines(t *testing.T) {
	for name, sizes := range testedPatterns() {
		tb := newTable(t, cernTable(seeded(1), rounds(100_000), sizes), ssd, hdd10k, hdd)
		var budgets []float64
		for _, factor := range []float64{0.9, 0.7, 0.5, 0.3, 0.1}[:min(rounds(10), 5)] { // as in §V-D
			budgets = append(budgets, must(tb.Cheapest(Options{MaxUtilization: factor})).Plan.Cost)
		}
		p := must(tb.planner(unlimited, 0))
		for _, budget := range budgets { // not through Sweep, which lets ExaPlan start from the baseline
			point := SweepPoint{budget, must(tb.Fastest(t.Context(), budget, unlimited)), p.oneDevice(budget), p.hybridStore(budget)}
			for _, plan := range []*Plan{point.ExaPlan, point.OneDevice, point.HybridStore} {
				if plan != nil {
					tb.check(t, plan, 1)
				}
			}
			one := math.Inf(1)
			if point.OneDevice != nil {
				one = point.OneDevice.MeanResponse
			}
			got, hybrid := point.ExaPlan.MeanResponse, point.HybridStore.MeanResponse
			t.Logf("%s at %v: %.4g s; one device %.2f×, HybridStore+ %.2f× (for %v)", name, point.Budget, got, one/got, hybrid/got, point.HybridStore.Cost)
			if got >= one || got >= hybrid || point.ExaPlan.Cost > point.Budget || point.HybridStore.Cost < 0.98*point.Budget {
				t.Error("not better at equal cost")
			}
		}
	}
}

func TestSmallSystemsAgainstBruteForce(t *testing.T) {
	devices := []Device{ssd, hdd}
	for seed := range rounds(40) {
		r := seeded(seed)
		tb := newTable(t, mixedTable(r, 2+r.IntN(8), logUniform(r, 5e10, 1e12), 50), devices...)
		_, err := tb.Fastest(t.Context(), 0, unlimited)
		short, _ := errors.AsType[*ShortfallError](err)
		budget := math.Round(short.Least.Cost * logUniform(r, 1, 4))
		want := math.Inf(1)
		everyAssignment(tb.objects, devices, saturates, func(sums []moments) {
			want = min(want, wholeDimension(sums, devices, budget)/(sums[0].rate+sums[1].rate))
		})
		plan := must(tb.Fastest(t.Context(), budget, unlimited))
		tb.check(t, plan, 1)
		if !near(plan.MeanResponse, want, 1e-9) {
			t.Errorf("seed %d: %v s, brute force %v s", seed, plan.MeanResponse, want)
		}
	}
}

// Odd devices and odd objects: every planner's answer must still carry the table.
func TestPlansAreFeasibleAndLeastBudgetIsEnough(t *testing.T) {
	for seed := range rounds(40) {
		r := seeded(seed)
		devices := []Device{dram}
		for range r.IntN(5) {
			model := device.Model{Seek: float64(r.IntN(2)) * logUniform(r, 1e-5, 10), Bandwidth: logUniform(r, 1e7, 1e10)}
			devices = append(devices, Device{"d", model, logUniform(r, 1e10, 1e14), logUniform(r, 0.1, 1e4)})
		}
		objects := mixedTable(r, int(logUniform(r, 1, 1000)), logUniform(r, 1e6, 1e13), logUniform(r, 1e-3, 1e3))
		for i := 1; i < len(objects); i++ {
			objects[i] = []Object{{}, {Size: objects[i].Size}, {Rate: objects[i].Rate}, objects[i-1], objects[i], objects[i]}[r.IntN(6)]
		}
		tb, o := newTable(t, objects, devices...), Options{MaxUtilization: 0.5 + 0.49*r.Float64()}
		tb.check(t, must(tb.Cheapest(o)).Plan, o.MaxUtilization)
		_, err := tb.Fastest(t.Context(), 0, o)
		short, ok := errors.AsType[*ShortfallError](err)
		if !ok {
			t.Fatalf("seed %d: %v", seed, err)
		}
		if _, err := tb.Fastest(t.Context(), short.Least.Cost*0.9999, o); err == nil {
			t.Errorf("seed %d: less than the least budget was enough", seed)
		}
		budget := short.Least.Cost * float64(1+seed%3)
		plan := must(tb.Fastest(t.Context(), budget, o))
		var counts []int64
		for _, tier := range plan.Tiers {
			counts = append(counts, tier.Count+1)
		}
		arranged := must(tb.Arrange(t.Context(), counts, o))
		for _, p := range []*Plan{short.Least, plan, arranged} {
			tb.check(t, p, o.MaxUtilization)
			for k, d := range devices {
				if slices.ContainsFunc(tb.on(p, k), func(o Object) bool { return saturates(o, d) }) {
					t.Errorf("seed %d: an object is outside the stability region of device %d", seed, k)
				}
			}
		}
		if plan.Cost > budget*(1+1e-12) || arranged.MeanResponse > plan.MeanResponse*1.02 {
			t.Errorf("seed %d: %v s for %v of %v; %v s with more devices", seed, plan.MeanResponse, plan.Cost, budget, arranged.MeanResponse)
		}
	}
}

func TestArrangeNamesTheMissingDevices(t *testing.T) {
	tb := newTable(t, slices.Repeat([]Object{{Size: 100e9, Rate: 0.01, RequestSize: 4096}}, 100), ssd, hdd)
	_, err := tb.Arrange(t.Context(), []int64{5, 1}, unlimited) // 6 TB for 10
	if short, ok := errors.AsType[*ShortfallError](err); !ok || short.Least.Tiers[0].Count != 5 || short.Least.Tiers[1].Count != 2 {
		t.Errorf("got %v, want one more hdd", err)
	}
}

func TestSweepRises(t *testing.T) {
	tb := newTable(t, mixedTable(seeded(1), max(rounds(200), 8), 600e9, 100), ssd, hdd10k, hdd)
	points := must(tb.Sweep(t.Context(), 100_000, 3, unlimited))
	for i, point := range points {
		got := point.ExaPlan.MeanResponse
		if point.ExaPlan.Cost > point.Budget || got > point.HybridStore.MeanResponse || i > 0 && got > points[i-1].ExaPlan.MeanResponse {
			t.Errorf("budget %v: %+v", point.Budget, point.ExaPlan)
		}
	}
	if len(points) != 3 || points[2].Budget != 100_000 {
		t.Errorf("budgets of %+v", points)
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	tb := newTable(t, mixedTable(seeded(1), 100, 1e9, 10), ssd, hdd)
	if _, err := tb.Fastest(ctx, 1e4, Options{MaxUtilization: 1, Progress: func(float64) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestSpread(t *testing.T) {
	for seed := range rounds(50) {
		r := seeded(seed)
		objects := mixedTable(r, 500+r.IntN(2000), 20e9, 5)
		total, largest := momentsOf(objects, hdd), 0.0
		count := math.Ceil(total.size / hdd.Capacity * []float64{1.0005, 1.01, 3}[seed%3])
		if seed%3 == 0 { // grow the objects until the tier is all but full
			for i := range objects {
				objects[i].Size *= count * hdd.Capacity / 1.0005 / total.size
			}
		}
		layout, units := Spread(objects, hdd, int64(count)), make([]moments, int(count))
		for i, unit := range layout.Unit {
			units[unit].add(objects[i], hdd)
			largest = max(largest, momentsOf(objects[i:i+1], hdd).load)
		}
		for _, m := range units { // Graham's bound on a greedy schedule
			if m.size > hdd.Capacity || m.load > total.load/count+largest || m.load > layout.MaxUtilization*(1+1e-9) {
				t.Fatalf("seed %d: a device has %+v of %+v on %v", seed, m, total, count)
			}
		}
	}
}
