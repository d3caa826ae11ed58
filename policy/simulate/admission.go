package simulate

import (
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/internal/queue"
)

// AdmissionOutcome sets one stream's lowest bounds beside the 95th percentile
// of its response times in the simulated queue. All are in seconds; a bound is
// +Inf where the stream would be refused at any bound.
type AdmissionOutcome struct {
	Stream                     string
	Paper, Promised, Simulated float64
}

// AdmissionRun is one configuration of an experiment.
type AdmissionRun struct {
	Value   float64 // of the parameter that varies
	Load    float64 // the device's long-run utilization
	Streams []AdmissionOutcome
}

// AdmissionExperiment is one of the experiments in §4 of Borowsky et al.
type AdmissionExperiment struct {
	Name      string
	Parameter string
	Runs      []AdmissionRun
}

// AdmissionExperiments runs the paper's baseline and its three sensitivity
// experiments, each configuration for the given number of requests.
func AdmissionExperiments(seed uint64, requests int, progress func(done float64) error) ([]AdmissionExperiment, error) {
	// The paper prints a mean service time of 0.15 s, at which its own test
	// refuses its baseline. Its measured response times, and the refusal that
	// it reports only at c = 2, fit a tenth of that. The baseline runs with both.
	const service = 0.015
	plans := []struct {
		name, parameter string
		values          []float64
		build           func(value float64) admissionRig
	}{
		{"baseline", "mean service time (s)", []float64{service, 0.15},
			func(mean float64) admissionRig { return admissionBaseline(mean, 1, 0, 2) }},
		{"arrival", "mean interarrival time (s)", []float64{0.2, 0.3, 0.4, 0.6, 0.8, 1, 1.3, 1.6, 2},
			func(gap float64) admissionRig { return admissionBaseline(service, gap, 0, 2) }},
		{"heterogeneity", "expansion factor", []float64{0, 0.1, 0.5, 1, 1.5, 2},
			func(c float64) admissionRig { return admissionBaseline(service, 1, c, 2) }},
		{"correlation", "fraction of singletons", []float64{0, 0.25, 0.5, 0.75, 1},
			func(share float64) admissionRig { return admissionBaseline(service, 1, 0, int(8*share)) }},
	}
	var experiments []AdmissionExperiment
	for n, plan := range plans {
		e := AdmissionExperiment{Name: plan.name, Parameter: plan.parameter}
		for i, value := range plan.values {
			if err := progress((float64(n) + float64(i)/float64(len(plan.values))) / float64(len(plans))); err != nil {
				return nil, err
			}
			rig := plan.build(value)
			outcomes, err := rig.run(seed, requests)
			if err != nil {
				return nil, err
			}
			e.Runs = append(e.Runs, AdmissionRun{value, rig.load(), outcomes})
		}
		experiments = append(experiments, e)
	}
	return experiments, nil
}

// admissionBaseline builds the paper's eight streams. The last ones are
// singletons; the others form two groups, two to one, that take turns. The
// paper has both groups ON for 5 s of every 8, which cannot be if they never
// overlap, so the second group gets the first one's 3 s of OFF.
func admissionBaseline(service, gap, expansion float64, singletons int) admissionRig {
	const n = 8
	var rig admissionRig
	turns := &queue.Cycle{Means: []float64{5, 3}}
	for i := range n {
		source := queue.Source{
			Rate:    1 / (gap * math.Exp2(float64(n/2-i)*expansion)),
			Service: queue.Exponential(service),
			Cycle:   turns,
		}
		if grouped := n - singletons; i >= grouped {
			source.Cycle = &queue.Cycle{Means: turns.Means}
		} else if 3*i >= 2*grouped {
			source.Phase = 1
		}
		rig.add(source, service, service*service)
	}
	return rig
}

// admissionRig is one workload, both as it is simulated and as it is declared.
type admissionRig struct {
	sources  []queue.Source
	declared admission.Workload
}

// add declares a source truthfully, given the moments of its service time.
func (r *admissionRig) add(source queue.Source, mean, variance float64) {
	s := admission.Stream{
		Name: fmt.Sprintf("stream%d", len(r.sources)), Rate: source.Rate,
		ServiceMean: mean, ServiceVariance: variance, Bound: 1, // any bound: only the lowest is looked at
	}
	if source.Cycle != nil {
		for phase, seconds := range source.Cycle.Means {
			if phase == source.Phase {
				s.On = seconds
			} else {
				s.Off += seconds
			}
		}
	}
	for i, other := range r.sources {
		if source.Cycle == nil || other.Cycle != source.Cycle {
			continue
		}
		p, name := 0.0, r.declared.Streams[i].Name
		if other.Phase == source.Phase {
			p = 1
		}
		r.declared.Overlap = append(r.declared.Overlap,
			admission.Overlap{Starts: s.Name, Other: name, P: p}, admission.Overlap{Starts: name, Other: s.Name, P: p})
	}
	r.sources, r.declared.Streams = append(r.sources, source), append(r.declared.Streams, s)
}

func (r *admissionRig) load() (total float64) {
	for _, s := range r.declared.Streams {
		total += s.Duty() * s.Rate * s.ServiceMean
	}
	return total
}

// run leaves out a stream that happened to send nothing.
func (r *admissionRig) run(seed uint64, requests int) ([]AdmissionOutcome, error) {
	verdict, err := admission.Evaluate(r.declared)
	if err != nil {
		return nil, err
	}
	var outcomes []AdmissionOutcome
	for i, responses := range queue.Run(seed, r.sources, requests) {
		if len(responses) > 0 {
			outcomes = append(outcomes, AdmissionOutcome{
				r.declared.Streams[i].Name, verdict.PaperBound, verdict.Streams[i].LowestBound, responses.Percentile(0.95),
			})
		}
	}
	return outcomes, nil
}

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
