package capacity

import (
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/vatd-project/vatd/policy/device"
)

// Table II of ExaPlan, and memory.
var (
	ssd    = Device{"ssd", device.Model{Seek: 0.5e-3, Bandwidth: 350e6}, 400e9, 600}
	hdd10k = Device{"hdd10k", device.Model{Seek: 4.6e-3, Bandwidth: 200e6}, 1200e9, 360}
	hdd    = Device{"hdd", device.Model{Seek: 8e-3, Bandwidth: 175e6}, 4000e9, 400}
	dram   = Device{"dram", device.Model{Seek: 1e-7, Bandwidth: 10e9}, 16e9, 120}
)

// rounds is fewer under -short and more under VATD_LONG=1.
func rounds(n int) int {
	switch {
	case os.Getenv("VATD_LONG") == "1":
		return 10 * n
	case testing.Short():
		return max(n/20, 1)
	}
	return n
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 1)) }

func logUniform(r *rand.Rand, low, high float64) float64 {
	return low * math.Pow(high/low, r.Float64())
}

// mixedTable has sizes, rates and request sizes that vary independently.
func mixedTable(r *rand.Rand, n int, size, rate float64) []Object {
	objects := make([]Object, n)
	for i := range objects {
		objects[i] = Object{Size: size * math.Exp(r.NormFloat64()), Rate: rate * logUniform(r, 1e-4, 1), RequestSize: logUniform(r, 4096, 4e6)}
	}
	return objects
}

// cernTable follows steps 1 to 3 of ExaPlan's §V-C with the rates of §V-D. File
// sizes are lognormal with the paper's mean of 843 MB.
func cernTable(r *rand.Rand, n int, requests distuv.Beta) []Object {
	objects := make([]Object, n)
	for i := range objects {
		const sigma = 1.5
		size := 843e6 * math.Exp(sigma*r.NormFloat64()-sigma*sigma/2)
		limit := 1 / ssd.Model.ServiceTime(size*requests.Mean())
		objects[i] = Object{size, limit * logUniform(r, 1e-6, 1.0/50), size * requests.Mean(), size * size * requests.Variance(), false}
	}
	return objects
}

var accessPatterns = map[string]distuv.Beta{"seq": {Alpha: 5, Beta: 1}, "rnd": {Alpha: 1, Beta: 100}}

// testedPatterns is one of them under -short.
func testedPatterns() map[string]distuv.Beta {
	if testing.Short() {
		return map[string]distuv.Beta{"seq": accessPatterns["seq"]}
	}
	return accessPatterns
}

// table is objects with the workload that they were added to.
type table struct {
	*Workload
	objects []Object
	groupOf []int
}

func newTable(t testing.TB, objects []Object, devices ...Device) table {
	t.Helper()
	w := must(NewWorkload(devices))
	tb := table{Workload: w, objects: objects}
	for _, o := range objects {
		tb.groupOf = append(tb.groupOf, must(w.Add(o)))
	}
	return tb
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (tb table) on(plan *Plan, k int) []Object {
	var objects []Object
	for i, o := range tb.objects {
		if plan.TierOf(tb.groupOf[i]) == k {
			objects = append(objects, o)
		}
	}
	return objects
}

// check adds up the objects themselves, to see that the plan carries them and
// predicts what Pollaczek and Khinchine's formula gives.
func (tb table) check(t testing.TB, plan *Plan, ceiling float64) {
	t.Helper()
	var cost, present, rate float64
	for k, d := range tb.devices {
		objects, n := tb.on(plan, k), float64(plan.Tiers[k].Count)
		m := momentsOf(objects, d)
		if m.size > n*d.Capacity*(1+1e-9) || m.load > n*ceiling*(1+1e-9) || n == 0 && len(objects) > 0 || int64(len(objects)) != plan.Tiers[k].Objects {
			t.Fatalf("%v of %s do not carry %d objects of %+v", n, d.Name, len(objects), m)
		}
		cost, rate, present = cost+n*d.Price, rate+m.rate, present+m.rate*m.response(n)
	}
	if !near(cost, plan.Cost, 1e-12) || rate > 0 && !near(present/rate, plan.MeanResponse, 1e-6) {
		t.Fatalf("the plan says %v and %v s, its objects %v and %v s", plan.Cost, plan.MeanResponse, cost, present/rate)
	}
}

type moments struct{ size, rate, load, squares float64 }

func (m *moments) add(o Object, d Device) {
	s := d.Model.ServiceTime(o.RequestSize)
	m.size, m.rate, m.load = m.size+o.Size, m.rate+o.Rate, m.load+o.Rate*s
	m.squares += o.Rate * (s*s + o.RequestVariance/d.Model.Bandwidth/d.Model.Bandwidth)
}

func momentsOf(objects []Object, d Device) (m moments) {
	for _, o := range objects {
		m.add(o, d)
	}
	return m
}

func (m moments) response(count float64) float64 {
	switch {
	case m.rate == 0:
		return 0
	case m.load >= count:
		return math.Inf(1)
	}
	return m.load/m.rate + m.squares/count/(2*(1-m.load/count))
}

func near(a, b, tolerance float64) bool { return a == b || math.Abs(a-b) <= tolerance*math.Abs(b) }

// goldenSection is the least value of a convex function between low and high.
func goldenSection(f func(float64) float64, low, high float64) float64 {
	for range 60 {
		if a, b := high-(high-low)/math.Phi, low+(high-low)/math.Phi; f(a) < f(b) {
			high = b
		} else {
			low = a
		}
	}
	return f((low + high) / 2)
}
