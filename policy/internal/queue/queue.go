// Package queue is a seeded discrete-event simulation of one device that serves
// requests first come, first served. The analytic models are judged against it,
// so it shares no arithmetic with them. It touches no disk, network, clock or log.
package queue

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Server is the device. The zero value is idle.
type Server struct{ last, backlog float64 }

// Serve takes the next request, which must not arrive before the previous one,
// and returns its response time.
func (s *Server) Serve(arrival, service float64) float64 {
	s.backlog = max(s.backlog-(arrival-s.last), 0) + service
	s.last = arrival
	return s.backlog
}

// Cycle is a ring of phases that follow one another. Each lasts an
// exponentially distributed time with the given mean, in seconds. Different
// cycles are independent.
type Cycle struct{ Means []float64 }

// Source sends requests as a Poisson process. With a Cycle it does so only
// during one phase: sources of the same phase run together, and sources of
// different phases of one cycle never do.
type Source struct {
	Rate    float64 // requests per second while it runs
	Service Service
	Cycle   *Cycle
	Phase   int
}

// Responses are response times, in seconds.
type Responses []float64

// Percentile is the nearest-rank quantile p, from 0 to 1, or NaN for no
// responses. It sorts r.
func (r Responses) Percentile(p float64) float64 {
	if len(r) == 0 {
		return math.NaN()
	}
	slices.Sort(r)
	return r[max(int(math.Ceil(p*float64(len(r))-1e-9)), 1)-1]
}

// Run sends the given number of requests through an idle device and returns
// the response times of each source. Equal arguments give equal results.
func Run(seed uint64, sources []Source, requests int) []Responses {
	responses := make([]Responses, len(sources))
	if !slices.ContainsFunc(sources, func(s Source) bool { return s.Rate > 0 }) {
		return responses
	}
	r := rand.New(rand.NewPCG(seed, 0))
	clocks := map[*Cycle]*clock{}
	var running []*clock
	for _, s := range sources {
		if s.Cycle != nil && clocks[s.Cycle] == nil {
			clocks[s.Cycle] = startClock(r, s.Cycle)
			running = append(running, clocks[s.Cycle])
		}
	}
	var server Server
	cumulative := make([]float64, len(sources))
	for now := 0.0; requests > 0; {
		total := 0.0
		for i, s := range sources {
			if s.Cycle == nil || clocks[s.Cycle].phase == s.Phase {
				total += s.Rate
			}
			cumulative[i] = total
		}
		next := &clock{ends: math.Inf(1)}
		for _, c := range running {
			if c.ends < next.ends {
				next = c
			}
		}
		// An arrival drawn past the phase change is dropped: the wait has no memory.
		for total > 0 {
			if now += r.ExpFloat64() / total; now >= next.ends {
				break
			}
			i, _ := slices.BinarySearch(cumulative, (1-r.Float64())*total)
			responses[i] = append(responses[i], server.Serve(now, sources[i].Service(r)))
			if requests--; requests == 0 {
				return responses
			}
		}
		now = next.ends
		next.phase = (next.phase + 1) % len(next.means)
		next.ends += r.ExpFloat64() * next.means[next.phase]
	}
	return responses
}

// clock is where a cycle stands.
type clock struct {
	means []float64
	phase int
	ends  float64
}

// startClock draws the first phase from the steady state.
func startClock(r *rand.Rand, cycle *Cycle) *clock {
	c, seen := &clock{means: cycle.Means}, 0.0
	for i, mean := range c.means {
		if seen += mean; r.Float64()*seen < mean {
			c.phase = i
		}
	}
	c.ends = r.ExpFloat64() * c.means[c.phase]
	return c
}

// Service draws a service time, in seconds.
type Service func(*rand.Rand) float64

// Constant always takes the same time.
func Constant(seconds float64) Service {
	return func(*rand.Rand) float64 { return seconds }
}

// Exponential is the memoryless service of an M/M/1 queue.
func Exponential(mean float64) Service {
	return func(r *rand.Rand) float64 { return mean * r.ExpFloat64() }
}

// Lognormal has the given mean and variance, and a tail heavier than any exponential.
func Lognormal(mean, variance float64) Service {
	sigma := math.Sqrt(math.Log1p(variance / (mean * mean)))
	mu := math.Log(mean) - sigma*sigma/2
	return func(r *rand.Rand) float64 { return math.Exp(mu + sigma*r.NormFloat64()) }
}
