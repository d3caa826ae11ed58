// Package trace sums up a series of I/O requests in one pass: as streams for
// admission, as a table of objects for sizing, or by replaying it through a
// simulated queue. It touches no disk, network, clock or log.
package trace

import (
	"errors"
	"time"
)

// Request is one read or write.
type Request struct {
	At     time.Duration // since any fixed instant
	Source string        // the volume or file
	Offset int64
	Size   int64
	Read   bool

	Response time.Duration // as the trace recorded it, if Timed
	Timed    bool
}

// Totals counts a trace's requests.
type Totals struct {
	Requests, Reads int64
	first, last     time.Duration
}

func (t *Totals) add(r Request) {
	if t.Requests == 0 {
		t.first, t.last = r.At, r.At
	}
	t.first, t.last = min(t.first, r.At), max(t.last, r.At)
	if t.Requests++; r.Read {
		t.Reads++
	}
}

// Duration is the time from the earliest request to the latest.
func (t Totals) Duration() time.Duration { return t.last - t.first }

func (t Totals) check() error {
	switch {
	case t.Requests == 0:
		return errors.New("the trace holds no reads or writes; check that it is the right file")
	case t.Duration() == 0:
		return errors.New("all requests have the same time, so no rate can be worked out; give a trace that records when each was made")
	}
	return nil
}

// sizes keeps the mean and variance of request sizes, by Welford's method.
type sizes struct{ count, mean, squares float64 }

func (s *sizes) add(size float64) {
	s.count++
	before := size - s.mean
	s.mean += before / s.count
	s.squares += before * (size - s.mean)
}

func (s sizes) variance() float64 { return max(s.squares/s.count, 0) }
