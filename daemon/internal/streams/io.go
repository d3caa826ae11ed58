package streams

import (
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
	if t.counted = counted; t.Stream != nil {
		requests := max(t.Stream.Requests(t.bytes), 1)
		if err := t.Stream.Throttle(t.Context, requests-t.requests, t.Now()); err != nil {
			return 0, err
		}
		t.requests = requests
	}
	return n, err
}
