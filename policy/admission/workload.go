// Package admission decides whether a device can keep the response-time bounds
// of the streams on it. It applies the short-term utilization test of Borowsky
// et al. ("Capacity planning with phased workloads", WOSP 1998), and a queueing
// guard for where that test promises too much. It touches no disk, network,
// clock or log.
package admission

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// The limits on a workload.
const (
	MaxStreams = 4096
	maxRate    = 1e9
	maxBurst   = 1e4
	minService = 1e-9
	maxService = 1e4
	maxSeconds = 1e10
)

// Stream is a load that is ON and OFF by turns. Times are in seconds.
type Stream struct {
	Name            string
	Rate            float64 // requests per second while ON
	On, Off         float64 // mean lengths of the phases; Off 0 means always on
	ServiceMean     float64
	ServiceVariance float64
	Burst           float64 // mean number of requests that arrive together; 0 means 1
	Bound           float64 // on the percentile of the response time; 0 asks for no promise
}

// Duty is the share of time that the stream is ON.
func (s Stream) Duty() float64 {
	if s.Off == 0 {
		return 1
	}
	return s.On / (s.On + s.Off)
}

// Overlap says that when stream Starts comes ON, stream Other is ON with
// probability P. It says nothing of the reverse.
type Overlap struct {
	Starts, Other string
	P             float64
}

// Workload is everything that runs on one device.
type Workload struct {
	Percentile float64 // 0 means 0.95
	Streams    []Stream
	Overlap    []Overlap // pairs not listed are independent
}

// Check reports the first figure that is out of range.
func (s Stream) Check() error {
	if s.Name == "" {
		return errors.New("a stream has no name; give each one")
	}
	for _, f := range []struct {
		name, unit       string
		value, low, high float64
	}{
		{"rate", "requests a second", s.Rate, 1 / maxSeconds, maxRate},
		{"on", "seconds", s.On, 0, maxSeconds},
		{"off", "seconds", s.Off, 0, maxSeconds},
		{"service_mean", "seconds", s.ServiceMean, minService, maxService},
		{"service_variance", "seconds squared", s.ServiceVariance, 0, 1e8 * s.ServiceMean * s.ServiceMean},
		{"burst", "requests", cmp.Or(s.Burst, 1), 1, maxBurst},
		{"bound", "seconds", s.Bound, 0, maxSeconds},
	} {
		if !(f.value >= f.low && f.value <= f.high) {
			return fmt.Errorf("stream %q: %s is %g; give %g to %g %s", s.Name, f.name, f.value, f.low, f.high, f.unit)
		}
	}
	if s.Off > 0 && s.On < minService {
		return fmt.Errorf("stream %q has off but no on; give both in seconds, or neither for a stream that is always on", s.Name)
	}
	return nil
}

// flow is a stream as the tests see it. A burst counts as one long request:
// with geometric bursts, the work up to and including a random request is
// distributed like a whole burst.
type flow struct {
	rate, mean, variance float64 // λ, a and b of the paper
	duty, bound          float64
	links                []link
}

// load is the share of the device that the flow takes while ON.
func (f *flow) load() float64 { return f.rate * f.mean }

// link ties a flow to one that is not independent of it.
type link struct {
	other   int
	atStart float64 // the paper's p: the other is ON when this one comes ON
	during  float64 // the other is ON at some instant of this one's phase
}

// prepare checks w and returns its flows and percentile.
func prepare(w Workload) ([]flow, float64, error) {
	percentile := cmp.Or(w.Percentile, 0.95)
	if !(percentile >= 0.5 && percentile <= 0.999) {
		return nil, 0, fmt.Errorf("percentile is %g; give 0.5 to 0.999, such as 0.95", percentile)
	}
	if len(w.Streams) > MaxStreams {
		return nil, 0, fmt.Errorf("%d streams are over the limit of %d for one device; merge the small ones", len(w.Streams), MaxStreams)
	}
	flows, index := make([]flow, len(w.Streams)), make(map[string]int, len(w.Streams))
	for i, s := range w.Streams {
		if err := s.Check(); err != nil {
			return nil, 0, err
		}
		if _, twice := index[s.Name]; twice {
			return nil, 0, fmt.Errorf("two streams are named %q; rename one", s.Name)
		}
		index[s.Name] = i
		n := max(s.Burst, 1)
		flows[i] = flow{
			rate: s.Rate / n, mean: n * s.ServiceMean, variance: n*s.ServiceVariance + n*(n-1)*s.ServiceMean*s.ServiceMean,
			duty: s.Duty(), bound: s.Bound,
		}
	}
	listed, err := listPairs(w.Overlap, index)
	if err != nil {
		return nil, 0, err
	}
	add := func(i, j int, forth, back float64) {
		// j may also come ON in the middle of i's phase; Bayes' rule gives how often.
		during := max(forth, min(1, back*flows[j].duty/flows[i].duty))
		flows[i].links = append(flows[i].links, link{j, forth, during})
	}
	for pair, p := range listed {
		i, j := pair[0], pair[1]
		back, both := listed[[2]int{j, i}]
		if !both {
			back = flows[i].duty
			add(j, i, back, p)
		}
		add(i, j, p, back)
	}
	for _, f := range flows {
		slices.SortFunc(f.links, func(a, b link) int { return a.other - b.other })
	}
	return flows, percentile, nil
}

func listPairs(overlaps []Overlap, index map[string]int) (map[[2]int]float64, error) {
	listed := make(map[[2]int]float64, len(overlaps))
	for _, o := range overlaps {
		var pair [2]int
		for side, name := range [2]string{o.Starts, o.Other} {
			i, known := index[name]
			if !known {
				return nil, fmt.Errorf("an overlap names %q, which is not a stream; correct the name or remove the overlap", name)
			}
			pair[side] = i
		}
		earlier, twice := listed[pair]
		switch {
		case !(o.P >= 0 && o.P <= 1):
			return nil, fmt.Errorf("overlap of %q with %q: p is %g; give a probability from 0 to 1", o.Starts, o.Other, o.P)
		case twice && earlier != o.P:
			return nil, fmt.Errorf("the overlap of %q with %q is given as both %g and %g; keep one", o.Starts, o.Other, earlier, o.P)
		case pair[0] != pair[1]:
			listed[pair] = o.P
		case o.P != 1:
			return nil, fmt.Errorf("stream %q always overlaps itself; remove that overlap", o.Starts)
		}
	}
	return listed, nil
}
