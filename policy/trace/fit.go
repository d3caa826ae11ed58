package trace

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/internal/queue"
)

const (
	maxSources   = 256
	maxPeriods   = 1 << 20 // over all sources
	maxResponses = 1 << 20
)

// Fitter fits one stream to each source of a trace. The zero value is ready.
type Fitter struct {
	totals  Totals
	sources map[string]*source

	responses queue.Responses // all those recorded, or an even sample of them
	timed     int64
	random    rand.PCG
}

type source struct {
	activity
	sizes sizes
	reads int64
}

// Add takes the next request. Requests need to be only roughly in order.
func (f *Fitter) Add(r Request) error {
	s := f.sources[r.Source]
	if s == nil {
		if len(f.sources) == maxSources {
			return fmt.Errorf("more than %d volumes or files, the limit for streams; fit them as one stream, or split the trace", maxSources)
		}
		if f.sources == nil {
			f.sources = map[string]*source{}
		}
		s = &source{activity: activity{gap: shortestOff}}
		f.sources[r.Source] = s
	}
	if !s.add(r.At, maxPeriods/len(f.sources)) {
		return fmt.Errorf("this request comes after more than %d later ones; sort the trace by time", reorder)
	}
	f.totals.add(r)
	s.sizes.add(float64(r.Size))
	if r.Read {
		s.reads++
	}
	if r.Timed {
		if f.timed++; f.timed <= maxResponses {
			f.responses = append(f.responses, r.Response.Seconds())
		} else if i := f.random.Uint64() % uint64(f.timed); i < maxResponses {
			f.responses[i] = r.Response.Seconds()
		}
	}
	return nil
}

// Stream is what was fitted to one source. It has no bound.
type Stream struct {
	admission.Stream
	Requests, Reads              int64
	RequestSize, RequestVariance float64 // bytes, and bytes squared
}

// Fit is a trace as admission sees it.
type Fit struct {
	Totals
	Streams []Stream // by name
	Overlap []admission.Overlap
	// Response is the 95th percentile of the response times that the trace
	// recorded, in seconds, or NaN if it recorded none.
	Response float64
}

// Fit ends the trace. The service times are those on the given device.
func (f *Fitter) Fit(model device.Model) (Fit, error) {
	if err := f.totals.check(); err != nil {
		return Fit{}, err
	}
	fit, seconds := Fit{Totals: f.totals, Response: f.responses.Percentile(0.95)}, f.totals.Duration().Seconds()
	var phases [][]activePeriod
	for _, name := range slices.Sorted(maps.Keys(f.sources)) {
		s := f.sources[name]
		s.sortPending(len(s.pending), maxPeriods)
		service := model.ServiceTime(s.sizes.mean)
		on, rate := s.phases(s.sizes.count, seconds, service)
		stream := admission.Stream{
			Name: name, Rate: rate, Burst: s.burst(s.sizes.count, rate, service),
			ServiceMean:     service,
			ServiceVariance: s.sizes.variance() / (model.Bandwidth * model.Bandwidth),
		}
		if n := float64(len(on)); n > 0 {
			stream.On = s.sizes.count / rate / n
			stream.Off = max(seconds/n-stream.On, 0)
		}
		phases = append(phases, on)
		fit.Streams = append(fit.Streams, Stream{stream, int64(s.sizes.count), s.reads, s.sizes.mean, s.sizes.variance()})
	}
	for i, starts := range fit.Streams {
		for j, other := range fit.Streams {
			if i == j || starts.Off == 0 || other.Off == 0 {
				continue
			}
			if p, dependent := overlap(phases[i], phases[j], other.Duty()); dependent {
				fit.Overlap = append(fit.Overlap, admission.Overlap{Starts: starts.Name, Other: other.Name, P: p})
			}
		}
	}
	return fit, nil
}

// overlap estimates the paper's p from the share of one source's ON time that
// the other is ON too. Its state at the very first request would say little:
// of two sources that start together, each is first half of the time.
func overlap(starts, other []activePeriod, duty float64) (p float64, dependent bool) {
	p = shared(starts, other) / active(starts)
	switch {
	case p <= 0.05*duty:
		return 0, true
	case p >= 1-0.1*(1-duty):
		return 1, true
	}
	// Otherwise it counts if it is two standard errors from independence.
	return p, math.Abs(p-duty) > 2*math.Sqrt(duty*(1-duty)/float64(min(len(starts), len(other))))
}
