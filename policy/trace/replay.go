package trace

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/internal/queue"
)

const maxReplay = 10_000_000

// Replay keeps a trace in order to send it through a simulated device. The zero
// value is ready.
type Replay struct{ requests []Request }

// Add takes a request, in any order.
func (r *Replay) Add(request Request) error {
	if len(r.requests) == maxReplay {
		return fmt.Errorf("more than %d requests, the limit for a replay; replay a part of the trace", maxReplay)
	}
	r.requests = append(r.requests, request)
	return nil
}

// Percentiles serves the requests first come, first served, and returns the
// quantile p of each source's response times, in seconds.
func (r *Replay) Percentiles(model device.Model, p float64) map[string]float64 {
	slices.SortStableFunc(r.requests, func(a, b Request) int { return cmp.Compare(a.At, b.At) })
	var server queue.Server
	responses := map[string]queue.Responses{}
	for _, request := range r.requests {
		seconds := server.Serve((request.At - r.requests[0].At).Seconds(), model.ServiceTime(float64(request.Size)))
		responses[request.Source] = append(responses[request.Source], seconds)
	}
	percentiles := make(map[string]float64, len(responses))
	for name, times := range responses {
		percentiles[name] = times.Percentile(p)
	}
	return percentiles
}
