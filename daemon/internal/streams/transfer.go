package streams

import (
	"cmp"
	"context"
	"io"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/readload"
)

// A Transfer is one put or get. Reading through it counts its bytes, holds it to
// its stream's rate, and times its requests. Call End once it has succeeded.
type Transfer struct {
	Context context.Context
	Data    io.Reader
	Stream  *Entry // nil for none
	// Write says that Data is the caller's, and that the disk works between two reads. In a get it is the other way round.
	Write bool
	// Asked is when the call came in.
	Asked time.Time
	Count func(readload.Flow)
	Now   func() time.Time

	began             time.Time
	bytes             float64
	counted, requests float64 // the requests that Count and the stream have been charged so far

	// The request in hand: its bytes so far, the time that they have waited for vatd and the disk, and when the last read ended.
	pending int64
	waited  time.Duration
	left    time.Time
}

// Request is the most bytes that count as one request of the stream: all but a few of those that it declared. For no stream it is 0.
func (e *Entry) Request() int64 {
	const deviations = 3
	if e == nil {
		return 0
	}
	return int64(cmp.Or(e.RequestSize+deviations*math.Sqrt(e.RequestVariance), readload.Chunk))
}

// Read charges a transfer as at least one request, however short it is.
func (t *Transfer) Read(p []byte) (int, error) {
	if t.Stream == nil {
		n, err := t.Data.Read(p)
		t.count(n)
		return n, err
	}
	if e := t.Stream; e.RequestSize > 0 {
		// Short steps keep the flow even: a request, or what is allowed in 20 ms.
		p = p[:int(min(float64(len(p)), max(e.RequestSize*max(e.Rate/50, 1), 512)))]
	}
	n, err := t.timedRead(p)
	defer func() { t.left = t.Now() }()
	if n == 0 {
		return 0, err
	}
	t.count(n)
	e, now := t.Stream, t.Now()
	requests := max(e.Requests(t.bytes), 1)
	t.began = cmp.Or(t.began, now)
	// One long transfer is not chance, and so is held to the very rate.
	pace := duration((requests-2*largest(e.Stream))/e.Rate) - now.Sub(t.began)
	if err := e.throttle(t.Context, requests-t.requests, pace, now); err != nil {
		return 0, err
	}
	t.requests = requests
	return n, err
}

func (t *Transfer) count(n int) {
	if n == 0 {
		return
	}
	t.bytes += float64(n)
	counted := max(t.bytes/readload.Chunk, 1)
	t.Count(readload.Flow{Requests: counted - t.counted, Bytes: float64(n)})
	t.counted = counted
}

// timedRead leaves out the time that the caller takes to send or receive, and that for which it is throttled.
func (t *Transfer) timedRead(p []byte) (int, error) {
	start := t.Now()
	if t.Write || t.left.IsZero() {
		t.waited += start.Sub(cmp.Or(t.left, t.Asked))
	}
	n, err := t.Data.Read(p)
	if n > 0 && t.pending >= t.Stream.Request() { // these bytes begin another request
		t.sample()
	}
	if t.pending += int64(n); !t.Write {
		t.waited += t.Now().Sub(start)
	}
	return n, err
}

// End times the last request, which in a put includes making it durable.
func (t *Transfer) End() {
	if t.Stream == nil || t.left.IsZero() {
		return
	} else if t.Write {
		t.waited += t.Now().Sub(t.left)
	}
	t.sample()
}

func (t *Transfer) sample() {
	t.Stream.mu.Lock()
	defer t.Stream.mu.Unlock()
	t.Stream.served.add(t.waited, t.Now())
	t.pending, t.waited = 0, 0
}
