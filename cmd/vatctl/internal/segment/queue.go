package segment

import (
	"slices"
	"sync"
)

// backlog is how many segments may wait before the writer is held up, while the daemon takes them.
const backlog = 4

// A Waiting is a finished segment that has not been stored.
type Waiting struct {
	Segment
	Size int64
	// Tried says that it has been sent before, so the daemon may have it already.
	Tried bool

	// oversized says that it is refused for its size, and not because the daemon takes nothing.
	oversized bool
}

// A queue lies between the goroutine that cuts segments and the one that stores
// them. Only the second takes any out, so none is dropped while it is being sent.
type queue struct {
	maxBytes int64
	maxCount int
	changed  chan struct{} // wakes the one that stores

	mu        sync.Mutex
	room      sync.Cond  // wakes the one that cuts
	waiting   []*Waiting // oldest first
	bytes     int64
	readAhead bool // segments are not being taken, so the writer must not wait for that
	ended     bool // no more will be added
	abandoned bool // no more will be taken out
}

func newQueue(maxBytes int64, maxCount int) *queue {
	q := &queue{maxBytes: maxBytes, maxCount: maxCount, changed: make(chan struct{}, 1)}
	q.room.L = &q.mu
	return q
}

// update makes a change under the lock, and wakes the one that cuts.
func (q *queue) update(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	q.room.Broadcast()
}

func (q *queue) signal() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

func (q *queue) add(s Segment) {
	w := &Waiting{Segment: s, Tried: s.Leftover}
	if info, err := s.Stat(); err == nil { // an open file always has a size
		w.Size = info.Size()
	}
	q.update(func() { q.waiting, q.bytes = append(q.waiting, w), q.bytes+w.Size })
	q.signal()
}

func (q *queue) remove(w *Waiting) {
	q.update(func() {
		i := slices.Index(q.waiting, w)
		q.waiting, q.bytes = slices.Delete(q.waiting, i, i+1), q.bytes-w.Size
	})
}

// overfull needs the lock.
func (q *queue) overfull() bool { return q.bytes > q.maxBytes || len(q.waiting) > q.maxCount }

// awaitRoom returns when more input may be read.
func (q *queue) awaitRoom() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.abandoned && (q.overfull() || !q.readAhead && len(q.waiting) > backlog) {
		q.room.Wait()
	}
}

// excess returns the segment to drop, or nil if the queue is within its bounds.
// That is the oldest, but an oversized one goes before any that could be stored.
func (q *queue) excess() *Waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.overfull() {
		return nil
	}
	return q.waiting[max(slices.IndexFunc(q.waiting, func(w *Waiting) bool { return w.oversized }), 0)]
}

func (q *queue) snapshot() (waiting []*Waiting, ended bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.waiting), q.ended
}
