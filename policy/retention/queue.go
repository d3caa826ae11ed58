package retention

import (
	"container/heap"
	"time"
)

// A Source yields one class's files, oldest first, with the time of each one's
// last write. It returns false when there are no more.
type Source[F any] func() (file F, written time.Time, ok bool)

// A Victim is a file whose turn has come, and why.
type Victim[F any] struct {
	File    F
	Age     time.Duration
	Value   float64
	Expired bool // past max_age: it goes whether or not room is needed
}

// A Queue gives the order of deletion: expired files, then the lowest value,
// then the oldest. It leaves out files younger than their class's MinAge.
//
// Curves never rise, so a class's cheapest file is its oldest, and only the
// head of each class needs a value.
type Queue[F any] struct {
	now   time.Time
	heads heads[F]
}

type head[F any] struct {
	Victim[F]
	class  *Class
	source Source[F]
}

// NewQueue returns an empty queue that values files as of now.
func NewQueue[F any](now time.Time) *Queue[F] { return &Queue[F]{now: now} }

// Add puts a class's files in the queue.
func (q *Queue[F]) Add(class *Class, source Source[F]) {
	if h := (&head[F]{class: class, source: source}); q.advance(h) {
		heap.Push(&q.heads, h)
	}
}

// Peek returns the next victim, if there is one.
func (q *Queue[F]) Peek() (Victim[F], bool) {
	if len(q.heads) == 0 {
		return Victim[F]{}, false
	}
	return q.heads[0].Victim, true
}

// Pop drops the victim that Peek returned.
func (q *Queue[F]) Pop() {
	if q.advance(q.heads[0]) {
		heap.Fix(&q.heads, 0)
	} else {
		heap.Pop(&q.heads)
	}
}

func (q *Queue[F]) advance(h *head[F]) bool {
	file, written, ok := h.source()
	age := q.now.Sub(written)
	if !ok || h.class.Young(age) {
		return false
	}
	h.Victim = Victim[F]{file, age, h.class.Curve.Value(age), h.class.Expired(age)}
	return true
}

type heads[F any] []*head[F]

func (h heads[F]) Len() int      { return len(h) }
func (h heads[F]) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *heads[F]) Push(x any)   { *h = append(*h, x.(*head[F])) }

func (h *heads[F]) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (h heads[F]) Less(i, j int) bool {
	switch a, b := h[i], h[j]; {
	case a.Expired != b.Expired:
		return a.Expired
	case a.Value != b.Value:
		return a.Value < b.Value
	case a.Age != b.Age:
		return a.Age > b.Age
	default:
		return a.class.Name < b.class.Name
	}
}
