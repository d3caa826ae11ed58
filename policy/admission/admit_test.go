package admission

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/internal/queue"
)

func evaluate(t *testing.T, w Workload) Verdict {
	t.Helper()
	v, err := Evaluate(w)
	if err != nil {
		t.Fatal(err)
	}
	return v
}

// randomWorkload has n streams that take about the given load, and two overlaps a stream.
func randomWorkload(r *rand.Rand, n int, load float64) (w Workload) {
	for i := range n {
		mean := 0.001 + 0.01*r.Float64()
		w.Streams = append(w.Streams, Stream{
			Name: fmt.Sprint("s", i), Rate: load / float64(n) / mean * (0.5 + 2*r.Float64()),
			On: 1 + 9*r.Float64(), Off: float64(r.IntN(10)),
			ServiceMean: mean, ServiceVariance: float64(r.IntN(3)) * mean * mean, Bound: 0.08 + r.Float64()/5,
		})
		if i%4 > 0 {
			a, b := w.Streams[i].Name, w.Streams[i-1-r.IntN(i%4)].Name
			p := []float64{0, 1, r.Float64()}[r.IntN(3)]
			if w.Overlap = append(w.Overlap, Overlap{a, b, p}); r.IntN(3) > 0 {
				w.Overlap = append(w.Overlap, Overlap{b, a, p})
			}
		}
	}
	return w
}

func TestSTUFollowsThePapersSums(t *testing.T) {
	for seed := range uint64(50) {
		w := randomWorkload(rand.New(rand.NewPCG(seed, 0)), 9, 0.4)
		tightest := math.Inf(1)
		for _, s := range w.Streams {
			tightest = min(tightest, s.Bound)
		}
		v := evaluate(t, w)
		for i, starts := range w.Streams {
			var mean, variance float64
			for _, s := range w.Streams {
				p := s.On / (s.On + s.Off)
				if n := slices.IndexFunc(w.Overlap, func(o Overlap) bool { return o.Starts == starts.Name && o.Other == s.Name }); n >= 0 {
					p = w.Overlap[n].P
				} else if s == starts {
					p = 1
				}
				work := s.Rate * tightest * s.ServiceMean
				mean += p * work
				variance += p*s.Rate*tightest*(s.ServiceMean*s.ServiceMean+s.ServiceVariance) + p*(1-p)*work*work
			}
			want := (mean + 1.6448536269514722*math.Sqrt(variance)) / tightest
			if got := v.Streams[i].STU; math.Abs(got-want) > 1e-9 || v.Feasible && got >= 1 {
				t.Fatalf("seed %d, stream %d: STU %g, want %g; feasible: %t", seed, i, got, want, v.Feasible)
			}
		}
	}
}

func TestGuardBracketsMM1(t *testing.T) {
	for _, percentile := range []float64{0.5, 0.9, 0.95} {
		for _, mean := range []float64{1e-7, 1e-4, 0.005, 30} {
			for _, load := range []float64{1e-4, 0.01, 0.1, 0.25} {
				s := Stream{Name: "a", Rate: load / mean, ServiceMean: mean, ServiceVariance: mean * mean, Bound: 1}
				got := evaluate(t, Workload{Percentile: percentile, Streams: []Stream{s}}).Streams[0].LowestBound
				if ratio := got / (-math.Log(1-percentile) * mean / (1 - load)); ratio < 1 || ratio > 1.5 {
					t.Errorf("percentile %g, mean %g, load %g: %g times the exact value", percentile, mean, load, ratio)
				}
			}
		}
	}
}

// In each case the paper's test alone promises what the device does not keep.
func TestGuardCoversWhatThePaperMisses(t *testing.T) {
	type pair struct {
		Stream
		service queue.Service
		cycle   *queue.Cycle
	}
	steady := func(rate, seconds float64) pair {
		return pair{Stream{Rate: rate, ServiceMean: seconds}, queue.Constant(seconds), nil}
	}
	phased := func(rate float64, c *queue.Cycle) pair {
		return pair{Stream{Rate: rate, On: c.Means[0], Off: c.Means[1], ServiceMean: 0.01}, queue.Constant(0.01), c}
	}
	rare := func() *queue.Cycle { return &queue.Cycle{Means: []float64{20, 180}} }
	geometric := func(r *rand.Rand) float64 { return 0.001 * math.Ceil(r.ExpFloat64()/math.Log(8.0/7)) }
	for name, c := range map[string]struct {
		percentile float64
		streams    []pair
	}{
		"constant service at 10% load": {0.95, []pair{steady(10, 0.01)}},
		"quick behind slow":            {0.95, []pair{steady(50, 0.001), steady(1, 0.1)}},
		"rare overload":                {0.95, []pair{phased(58, rare()), phased(58, rare())}},
		"groups that swing as one": {0.95, append(
			slices.Repeat([]pair{phased(9, rare())}, 6), slices.Repeat([]pair{phased(9, rare())}, 6)...)},
		"bursts":    {0.95, []pair{{Stream{Rate: 80, ServiceMean: 0.001, Burst: 8}, geometric, nil}}},
		"long tail": {0.999, []pair{{Stream{Rate: 2, ServiceMean: 0.01, ServiceVariance: 1e-4}, queue.Lognormal(0.01, 1e-4), nil}}},
	} {
		w, sources := Workload{Percentile: c.percentile}, []queue.Source{}
		for i, p := range c.streams {
			p.Name, p.Bound = fmt.Sprint(i), 1
			w.Streams = append(w.Streams, p.Stream)
			sources = append(sources, queue.Source{Rate: p.Rate / max(p.Burst, 1), Service: p.service, Cycle: p.cycle})
			for j, other := range c.streams {
				if p.cycle != nil && p.cycle == other.cycle {
					w.Overlap = append(w.Overlap, Overlap{p.Name, fmt.Sprint(j), 1})
				}
			}
		}
		v, got := evaluate(t, w), queue.Run(1, sources, 300_000)[0].Percentile(c.percentile)
		if v.PaperBound >= got || v.Streams[0].LowestBound < got {
			t.Errorf("%s: paper %g, simulated %g, promised %g", name, v.PaperBound, got, v.Streams[0].LowestBound)
		}
	}
}

func TestBackgroundDoesNotPartStreamsThatTakeTurns(t *testing.T) {
	day := Stream{Name: "day", Rate: 60, On: 100, Off: 100, ServiceMean: 0.01, Bound: 0.2}
	night := day
	night.Name = "night"
	v := evaluate(t, Workload{
		Streams: []Stream{day, night, {Name: "background", Rate: 1, ServiceMean: 0.01}},
		Overlap: []Overlap{{"day", "night", 0}, {"night", "day", 0}},
	})
	if !v.Feasible || v.Streams[2].LowestBound > 0.2 {
		t.Errorf("%+v", v)
	}
}

func TestRefusalNamesWhatWouldPass(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 1))
		w := randomWorkload(r, 1+r.IntN(14), 0.1+0.4*r.Float64())
		asked := &w.Streams[0]
		asked.Bound *= r.Float64()
		passes := func(rate, bound float64) bool {
			changed := w
			changed.Streams = slices.Clone(w.Streams)
			changed.Streams[0].Rate, changed.Streams[0].Bound = rate, bound
			return evaluate(t, changed).Feasible
		}
		d, err := Admit(w, asked.Name)
		v := evaluate(t, w)
		if err != nil || d.Admitted != v.Feasible {
			t.Fatalf("seed %d: %+v, %v; feasible: %t", seed, d, err, v.Feasible)
		}
		if d.Admitted {
			seen["admitted"]++
			continue
		}
		if i := slices.IndexFunc(w.Streams, func(s Stream) bool { return s.Name == d.Breaks }); v.Streams[i].Holds {
			t.Errorf("seed %d: blames %s, whose bound holds", seed, d.Breaks)
		}
		if d.HighestRate > 0 {
			seen["rate"]++
			if !passes(d.HighestRate, asked.Bound) || passes(1.01*d.HighestRate, asked.Bound) {
				t.Errorf("seed %d: %g is not the highest rate", seed, d.HighestRate)
			}
		} else if passes(asked.Rate/1e4, asked.Bound) {
			t.Errorf("seed %d: no rate is offered, yet one passes", seed)
		}
		if !math.IsInf(d.LowestBound, 1) {
			seen["bound"]++
			if !passes(asked.Rate, d.LowestBound) || passes(asked.Rate, 0.999*d.LowestBound) {
				t.Errorf("seed %d: %g is not the lowest bound", seed, d.LowestBound)
			}
		} else if passes(asked.Rate, 1e9) {
			t.Errorf("seed %d: no bound is offered, yet one passes", seed)
		}
	}
	if min(seen["admitted"], seen["rate"], seen["bound"]) < 10 {
		t.Errorf("too few cases of some kind: %v", seen)
	}
}

func TestExtremesGiveNumbers(t *testing.T) {
	for _, mean := range []float64{minService, 1, maxService} {
		for _, spread := range []float64{0, 1e-4, 1, 1e8} {
			for _, rate := range []float64{1e-10, 0.5 / mean, maxRate} {
				for _, burst := range []float64{1, maxBurst} {
					s := Stream{Name: "a", Rate: rate, ServiceMean: mean, ServiceVariance: spread * mean * mean, Burst: burst, Bound: 1}
					other := Stream{Name: "b", Rate: 1, On: minService, Off: maxSeconds, ServiceMean: 0.01, Bound: maxSeconds}
					o := evaluate(t, Workload{Percentile: 0.99, Streams: []Stream{s, other}}).Streams[0]
					if !(o.STU > 0 && o.LowestBound > 0) || math.IsInf(o.STU, 0) {
						t.Errorf("%+v: %+v", s, o)
					}
				}
			}
		}
	}
}

func TestBadWorkloads(t *testing.T) {
	for want, spoil := range map[string]func(*Workload){
		"percentile is 95":   func(w *Workload) { w.Percentile = 95 },
		"has no name":        func(w *Workload) { w.Streams[0].Name = "" },
		"two streams":        func(w *Workload) { w.Streams[0].Name = "s1" },
		"rate is NaN":        func(w *Workload) { w.Streams[0].Rate = math.NaN() },
		"off but no on":      func(w *Workload) { w.Streams[0].On, w.Streams[0].Off = 0, 1 },
		"not a stream":       func(w *Workload) { w.Overlap = []Overlap{{"s0", "x", 0}} },
		"p is 2":             func(w *Workload) { w.Overlap = []Overlap{{"s0", "s1", 2}} },
		"both 0 and 1":       func(w *Workload) { w.Overlap = []Overlap{{"s0", "s1", 0}, {"s0", "s1", 1}} },
		"overlaps itself":    func(w *Workload) { w.Overlap = []Overlap{{"s0", "s0", 0}} },
		"over the limit of ": func(w *Workload) { w.Streams = make([]Stream, MaxStreams+1) },
	} {
		w := randomWorkload(rand.New(rand.NewPCG(1, 1)), 2, 0.1)
		spoil(&w)
		if _, err := Evaluate(w); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkAdmit compares one admission beside 1,000 streams with one beside
// 100, at equal load. Each is the least CPU time of several, taken in turns.
func BenchmarkAdmit(b *testing.B) {
	for name, rate := range map[string]float64{"admitted": 1, "refused": 1000} {
		b.Run(name, func(b *testing.B) {
			best := map[int]time.Duration{100: time.Hour, 1000: time.Hour}
			for range 15 * b.N {
				for n := range best {
					w := randomWorkload(rand.New(rand.NewPCG(1, 1)), n, 0.3)
					w.Streams = append(w.Streams, Stream{Name: "new", Rate: rate, ServiceMean: 0.005, Bound: 1})
					start := cpuTime(b)
					for range 1000 / n { // equally long runs meet equal noise
						if d, err := Admit(w, "new"); err != nil || d.Admitted != (name == "admitted") {
							b.Fatalf("%+v, %v", d, err)
						}
					}
					best[n] = min(best[n], (cpuTime(b)-start)/time.Duration(1000/n))
				}
			}
			b.ReportMetric(float64(best[1000])/float64(best[100]), "x-100-streams")
			b.ReportMetric(best[1000].Seconds()*1e3, "ms-at-1000")
		})
	}
}
