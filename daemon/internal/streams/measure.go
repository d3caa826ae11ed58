package streams

import (
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/readload"
)

const (
	// A stream's figures are those of its latest maxSamples requests, as far as they came within sampleLife.
	maxSamples = 1024
	sampleLife = 2 * time.Minute
	// minSamples is the fewest that have a 95th percentile.
	minSamples = 20
	// promisedLate is the share of requests that a bound on the 95th percentile lets be late.
	promisedLate = 0.05
	// sureAt is how many standard deviations more than that must be late before it is no longer put down to chance.
	sureAt = 2
	// diskLife is how long a second of the disk's counters is remembered.
	diskLife = 30 * time.Second
)

// samples are the response times of the requests that vatd has served for one stream, oldest first.
type samples []sample

type sample struct {
	at   time.Time
	took time.Duration
}

func (s *samples) add(took time.Duration, now time.Time) {
	*s = append((*s)[max(len(*s)-maxSamples+1, 0):], sample{now, took})
}

// lateness is how many of so many requests took longer than a bound.
type lateness struct{ requests, late float64 }

func (l lateness) known() bool { return l.requests >= minSamples }

// breaksPromise reports whether more were late than chance explains.
func (l lateness) breaksPromise() bool {
	allowed := promisedLate * l.requests
	return l.known() && l.late > allowed+sureAt*math.Sqrt(allowed*(1-promisedLate))
}

// summarize returns the 95th percentile of the recent samples in seconds, and how many were late.
func (s samples) summarize(bound float64, now time.Time) (p95 float64, l lateness) {
	var times []float64
	for _, one := range s {
		if now.Sub(one.at) > sampleLife {
			continue
		}
		times = append(times, one.took.Seconds())
		if one.took.Seconds() > bound {
			l.late++
		}
	}
	if l.requests = float64(len(times)); len(times) == 0 {
		return 0, l
	}
	slices.Sort(times)
	return times[int(math.Ceil((1-promisedLate)*l.requests))-1], l
}

// responses follows a disk's counters, which give the mean response time of each span between two reviews.
type responses struct {
	last  readload.Responses
	spans []span
}

type span struct {
	at time.Time
	readload.Responses
}

func (r *responses) note(total readload.Responses, now time.Time) {
	if total.Requests > r.last.Requests && total.Seconds >= r.last.Seconds {
		r.spans = append(r.spans, span{now, readload.Responses{Requests: total.Requests - r.last.Requests, Seconds: total.Seconds - r.last.Seconds}})
	}
	r.last, r.spans = total, slices.DeleteFunc(r.spans, func(s span) bool { return now.Sub(s.at) > diskLife })
}

// mean is the disk's response time of late, or nil if it has served nothing or has no counters.
func (r *responses) mean() *float64 {
	var requests, seconds float64
	for _, s := range r.spans {
		requests, seconds = requests+s.Requests, seconds+s.Seconds
	}
	if requests == 0 {
		return nil
	}
	return new(seconds / requests)
}

// lateness estimates how a stream has fared whose requests vatd does not see. Within each span,
// what a response takes beyond the stream's service time is taken to be an exponential wait.
func (r *responses) lateness(bound, service float64) (l lateness) {
	for _, s := range r.spans {
		l.requests += s.Requests
		if wait := s.Seconds/s.Requests - service; wait > 0 {
			l.late += s.Requests * math.Exp(-max(bound-service, 0)/wait)
		}
	}
	return l
}

// ownWrites turns the count of vatd's writes to a vat into a rate that fades as the disk's counters do.
type ownWrites struct {
	total, rate readload.Flow
	at          time.Time
}

func (w *ownWrites) note(total readload.Flow, now time.Time) {
	if seconds := now.Sub(w.at).Seconds(); seconds > 0 {
		keep := math.Exp(-seconds / readload.Memory)
		w.rate = w.rate.Times(keep).Plus(total.Less(w.total).Times((1 - keep) / seconds))
		w.total, w.at = total, now
	}
}
