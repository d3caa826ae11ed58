package simulate

import (
	"math"
	"math/rand/v2"

	"github.com/vatd-project/vatd/policy/internal/queue"
)

// AdmissionSweep simulates random configurations, each for the given number of
// requests. A run's Value is its number.
func AdmissionSweep(seed uint64, configurations, requests int, progress func(done float64) error) ([]AdmissionRun, error) {
	runs := make([]AdmissionRun, configurations)
	for n := range runs {
		if err := progress(float64(n) / float64(configurations)); err != nil {
			return nil, err
		}
		r := rand.New(rand.NewPCG(seed, uint64(n)))
		rig := admissionRandomRig(r)
		outcomes, err := rig.run(r.Uint64(), requests)
		if err != nil {
			return nil, err
		}
		runs[n] = AdmissionRun{float64(n), rig.load(), outcomes}
	}
	return runs, nil
}

// admissionRandomRig draws 1 to 10 streams with a load of 1% to 120%. Their
// service times differ up to 30-fold. Each is always on, has phases of its own,
// or takes a turn in one of two rotas.
func admissionRandomRig(r *rand.Rand) admissionRig {
	between := func(low, high float64) float64 { return low * math.Pow(high/low, r.Float64()) }
	spread, phased := between(1, 30), r.IntN(4) > 0
	cycle := func(phases int) *queue.Cycle {
		c := &queue.Cycle{}
		for range phases {
			c.Means = append(c.Means, 0.002*spread*between(30, 200))
		}
		return c
	}
	rotas := []*queue.Cycle{cycle(2), cycle(3)}
	var rig admissionRig
	for range 1 + r.IntN(10) {
		source := queue.Source{Rate: between(1, 6)}
		if phased {
			switch kind := r.IntN(5); kind {
			case 0, 1:
				source.Cycle, source.Phase = rotas[kind], r.IntN(2)
			case 2, 3:
				source.Cycle = cycle(2)
			}
		}
		mean, variance := 0.002*between(1, spread), 0.0
		switch r.IntN(4) {
		case 0:
			source.Service = queue.Constant(mean)
		case 1:
			source.Service, variance = queue.Exponential(mean), mean*mean
		case 2:
			variance = mean * mean * between(1, 9)
			source.Service = queue.Lognormal(mean, variance)
		case 3: // one request in ten is ten times slower, on average
			quick := mean / 1.9
			variance = 2*10.9*quick*quick - mean*mean
			source.Service = func(r *rand.Rand) float64 {
				if r.IntN(10) == 0 {
					return 10 * quick * r.ExpFloat64()
				}
				return quick * r.ExpFloat64()
			}
		}
		rig.add(source, mean, variance)
	}
	u := r.Float64()
	scale := (0.01 + 1.19*u*u) / rig.load()
	for i := range rig.sources {
		rig.sources[i].Rate *= scale
		rig.declared.Streams[i].Rate *= scale
	}
	return rig
}

// AdmissionScore says how one test fared when every stream was given the
// lowest bound that the test accepts, which is the hardest case.
type AdmissionScore struct {
	Admitted, Met int     // streams
	Tightness     float64 // the median of bound over simulated percentile; 0 if none is admitted
}

// ScoreAdmission scores the plain paper's test and vatd's, over the runs with a
// load from low up to high.
func ScoreAdmission(runs []AdmissionRun, low, high float64) (paper, ours AdmissionScore) {
	score := func(bound func(AdmissionOutcome) float64) (s AdmissionScore) {
		var ratios queue.Responses
		for _, run := range runs {
			for _, o := range run.Streams {
				if run.Load < low || run.Load >= high || math.IsInf(bound(o), 1) {
					continue
				}
				ratios = append(ratios, bound(o)/o.Simulated)
				if o.Simulated <= bound(o) {
					s.Met++
				}
			}
		}
		if s.Admitted = len(ratios); s.Admitted > 0 {
			s.Tightness = ratios.Percentile(0.5)
		}
		return s
	}
	return score(func(o AdmissionOutcome) float64 { return o.Paper }), score(func(o AdmissionOutcome) float64 { return o.Promised })
}
