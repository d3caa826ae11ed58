package streams

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/readload"
)

// A Transfer is one put or get. Reading through it counts its bytes, and holds
// it to its stream's rate.
type Transfer struct {
	Context context.Context
	Data    io.Reader
	Stream  *Entry // nil for none
	Count   func(readload.Flow)
	Now     func() time.Time

	began             time.Time
	bytes             float64
	counted, requests float64 // the requests that Count and the stream have been charged so far
}

// Read charges a transfer as at least one request, however short it is.
func (t *Transfer) Read(p []byte) (int, error) {
	if e := t.Stream; e != nil && e.RequestSize > 0 {
		// Short steps keep the flow even: a request, or what is allowed in 20 ms.
		p = p[:int(min(float64(len(p)), max(e.RequestSize*max(e.Rate/50, 1), 512)))]
	}
	n, err := t.Data.Read(p)
	if n == 0 {
		return 0, err
	}
	t.bytes += float64(n)
	counted := max(t.bytes/readload.Chunk, 1)
	t.Count(readload.Flow{Requests: counted - t.counted, Bytes: float64(n)})
	t.counted = counted
	if e := t.Stream; e != nil {
		requests, now := max(e.Requests(t.bytes), 1), t.Now()
		t.began = cmp.Or(t.began, now)
		// One long transfer is not chance, and so is held to the very rate.
		pace := duration((requests-2*largest(e.Stream))/e.Rate) - now.Sub(t.began)
		if err := e.throttle(t.Context, requests-t.requests, pace, now); err != nil {
			return 0, err
		}
		t.requests = requests
	}
	return n, err
}
