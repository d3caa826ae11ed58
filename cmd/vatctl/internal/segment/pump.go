package segment

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The pause between attempts doubles from firstPause to longestPause.
	firstPause, longestPause = 50 * time.Millisecond, 2 * time.Second
	// retryWhenStopping replaces Retry once the pump has been told to stop.
	retryWhenStopping = 5 * time.Second
	// maxSegments bounds the spool in files, each of which is kept open for its lock.
	maxSegments = 10_000
)

// An Outcome is how an attempt to store a segment went.
type Outcome int

// The outcomes.
const (
	Stored   Outcome = iota
	Refused          // there is no room for it now
	TooLarge         // there never will be
	Away             // the daemon did not answer, or had trouble of its own
	Hopeless         // no segment of this stream can be stored
)

// A Pump cuts its input into a spool, and stores the segments from there.
//
// While they are taken, it reads no faster than they are stored. While they are
// not, it reads on, so that the program in front of it neither blocks nor dies,
// and past MaxBytes it drops the oldest.
type Pump struct {
	Spool *Spool
	Rules Rules
	// MaxBytes bounds the finished segments in the spool.
	MaxBytes int64
	// Retry is how long a failure may last before the pump gives up, once the input
	// has ended. A full spool waits as long for a daemon that is away, before it drops anything.
	Retry time.Duration
	Store func(*Waiting) (Outcome, error)

	// Failing is told when segments stop being taken, SetAside when one turns out
	// oversized, and Dropped when one is deleted without having been stored.
	Failing           func(error)
	SetAside, Dropped func(*Waiting, error)

	queue        *queue
	failingSince time.Time // zero while segments are taken
	last         Outcome   // of the latest failure
	result       Result
}

// A Result says what a run has not stored.
type Result struct {
	DroppedCount, DroppedBytes int64
	// Kept counts the segments that stay in the spool. Oversized ones from earlier runs are not among them.
	Kept int64
	// Failure is why the latest attempt that failed did so.
	Failure error
}

// Run stores what earlier runs left, and then input. When ctx ends it winds the
// stream up. The error is one of the input or the spool.
func (p *Pump) Run(ctx context.Context, input *os.File) (Result, error) {
	leftovers, err := p.Spool.Leftovers()
	if err != nil {
		return Result{}, err
	}
	q := newQueue(p.MaxBytes, openFileShare())
	p.queue = q
	for _, s := range leftovers {
		q.add(s)
	}
	reading, stopReading := context.WithCancel(ctx)
	cutErr := make(chan error)
	go func() {
		err := p.Spool.Cut(reading, input, p.Rules, func(s Segment) { q.add(s); q.awaitRoom() })
		q.update(func() { q.ended = true })
		q.signal()
		cutErr <- err
	}()
	err = p.storeAll(ctx, isRegular(input))
	stopReading()
	q.update(func() { q.abandoned = true })
	err = errors.Join(err, <-cutErr)
	for _, w := range q.waiting {
		if !w.Leftover || !w.oversized {
			p.result.Kept++
		}
		_ = w.Close() // it stays for the next run
	}
	return p.result, err
}

// openFileShare is maxSegments, or half of the files that the process may open.
func openFileShare() int {
	limit := unix.Rlimit{Cur: math.MaxInt32}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // it fails only for an unknown resource
	return int(min(limit.Cur/2, maxSegments))
}

// storeAll runs until all is stored, or it is time to give up. A regular file
// can wait, and has no writer to keep alive, so none of it is ever dropped.
func (p *Pump) storeAll(ctx context.Context, canWait bool) error {
	for pause := firstPause; ; {
		waiting, ended := p.queue.snapshot()
		stored, err := p.offer(waiting)
		if err != nil || p.last == Hopeless {
			return err
		} else if stored > 0 {
			pause = firstPause
			continue
		}
		// All that was waiting is still there.
		failing := slices.ContainsFunc(waiting, func(w *Waiting) bool { return !w.oversized })
		retry := p.Retry
		if ctx.Err() != nil {
			retry = min(retry, retryWhenStopping)
		}
		if failing && p.failingSince.IsZero() {
			p.failingSince = time.Now()
			p.Failing(p.result.Failure)
		}
		overdue := failing && time.Since(p.failingSince) >= retry
		windingUp := ended || canWait || ctx.Err() != nil
		if overdue && windingUp || !failing && ended {
			return nil
		} else if !failing && canWait && p.fillsSpool(waiting) {
			return fmt.Errorf("segments that are too large to store fill the spool; move them out of %s, or give a larger --spool-max", p.Spool.Dir())
		}
		p.queue.update(func() { p.queue.readAhead = len(waiting) > 0 && (!canWait || !failing) })
		if !canWait && (overdue || !failing || p.last != Away) {
			if err := p.dropExcess(waiting); err != nil {
				return err
			}
		}
		select {
		case <-p.queue.changed:
		case <-time.After(pause):
			pause = min(2*pause, longestPause)
		}
	}
}

func (p *Pump) fillsSpool(waiting []*Waiting) bool {
	bytes := int64(0)
	for _, w := range waiting {
		bytes += w.Size
	}
	return bytes > p.queue.maxBytes || len(waiting) > p.queue.maxCount
}

// offer tries the segments in order, and after a refusal goes on with smaller ones
// only. If one of those is taken, what an earlier run has given up on is not waited for again.
func (p *Pump) offer(waiting []*Waiting) (stored int, _ error) {
	var passedOver []*Waiting
	smallestRefused := int64(math.MaxInt64)
	for _, w := range waiting {
		if w.Size >= smallestRefused {
			passedOver = append(passedOver, w)
			if p.last == TooLarge {
				p.setAside(w)
			}
			continue
		}
		outcome, err := Stored, error(nil)
		if w.Size > 0 {
			outcome, err = p.Store(w)
			w.Tried = true
		}
		if outcome != Stored {
			p.last, p.result.Failure = outcome, err
		}
		switch outcome {
		case Stored:
			for _, larger := range passedOver {
				if larger.Leftover && larger.Size > w.Size && w.Size > 0 {
					p.setAside(larger)
				}
			}
			p.queue.remove(w)
			p.queue.update(func() { p.queue.readAhead = false })
			stored, p.failingSince = stored+1, time.Time{}
			if err := errors.Join(err, w.Remove()); err != nil {
				return stored, err
			}
		case TooLarge:
			p.setAside(w)
			smallestRefused = w.Size
		case Refused:
			smallestRefused, passedOver = w.Size, append(passedOver, w)
		case Away, Hopeless:
			return stored, nil
		}
	}
	return stored, nil
}

func (p *Pump) setAside(w *Waiting) {
	if !w.oversized {
		w.oversized = true
		p.SetAside(w, p.result.Failure)
	}
}

// dropExcess brings the spool within its bounds. It spares a segment that has come since the last offer.
func (p *Pump) dropExcess(offered []*Waiting) error {
	for w := p.queue.excess(); slices.Contains(offered, w); w = p.queue.excess() {
		p.result.DroppedCount, p.result.DroppedBytes = p.result.DroppedCount+1, p.result.DroppedBytes+w.Size
		p.Dropped(w, p.result.Failure)
		err := w.Remove()
		p.queue.remove(w)
		if err != nil {
			return err
		}
	}
	return nil
}
