package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"sync"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Place picks a vat, makes room on it, and returns the directory to write in.
// If the write then fails for lack of space or an I/O error, call ReportFailure.
func (c *Client) Place(ctx context.Context, req api.PlaceRequest) (api.Placement, error) {
	return call(ctx, c, route.Place, req)
}

// Preview is the dry run of Put or Place. A write that would be refused gets that error.
func (c *Client) Preview(ctx context.Context, req api.PreviewRequest) (api.Preview, error) {
	return call(ctx, c, route.Preview, req)
}

// ReportFailure has the daemon avoid a vat for a while.
func (c *Client) ReportFailure(ctx context.Context, req api.FailureReport) error {
	return command(ctx, c, route.Failure, req)
}

// putAttempts is how often Put tries when vats fail under it.
const putAttempts = 3

// smallPut is the most that is quicker to send than to ask about. It fits a socket's buffer, so a refusal is still heard.
const smallPut = 64 << 10

// Put stores data as one object. If it returns no error, the object is whole and
// would survive a power cut; a part of one is never seen. If data can seek, a
// write that a failing vat breaks off is made again elsewhere.
func (c *Client) Put(ctx context.Context, req api.PutRequest, data io.Reader) (api.Stored, error) {
	seeker, canSeek := data.(io.Seeker)
	start := int64(0)
	if canSeek {
		var err error
		start, err = seeker.Seek(0, io.SeekCurrent)
		canSeek = err == nil
	}
	for attempt := 1; ; attempt++ {
		// An overwrite always asks: once given up, it must not land after a later one.
		body := &upload{data: data, unasked: canSeek && !req.Overwrite && req.Size > 0 && req.Size <= smallPut}
		stored, err := c.put(ctx, req, body)
		if err != nil && body.unasked { // a refusal leaves the data unread, as for any other put
			body.stop()
			_, _ = seeker.Seek(start, io.SeekStart) // the put's own error matters more
		}
		// A daemon of an earlier release does not know of unique names.
		refusedUnique := req.Unique && !req.Overwrite && route.HasCode(err, api.CodeBadRequest)
		if !canSeek || attempt == putAttempts || !route.HasCode(err, api.CodeUnavailable) && !refusedUnique {
			return stored, err
		}
		req.Unique = false // it may have been stored after all
		body.stop()
		if _, seekErr := seeker.Seek(start, io.SeekStart); seekErr != nil {
			return stored, errors.Join(err, seekErr)
		}
	}
}

func (c *Client) put(ctx context.Context, req api.PutRequest, body *upload) (api.Stored, error) {
	params := objectQuery(req.Stream)
	if req.Overwrite {
		params.Set("overwrite", "true")
	}
	if req.Local {
		params.Set("local", "true")
	}
	if req.Unique {
		params.Set("unique", "true")
	}
	r, err := newRequest(ctx, http.MethodPut, objectPath(req.Class, req.Name), params, body)
	if err != nil {
		return api.Stored{}, err
	}
	r.ContentLength, body.size = req.Size, req.Size
	if req.Size == 0 {
		r.ContentLength = -1
	}
	if !body.unasked {
		r.Header.Set("Expect", "100-continue")
	}
	stored, err := exchange[api.Stored](c, r)
	if failed := body.failure(); err != nil && failed != nil {
		return stored, fmt.Errorf("read the data to store: %w", failed)
	}
	return stored, err
}

// upload tells a fault of the data from one of the connection, and lets the data
// be taken back from net/http, which may go on reading after the answer has come.
type upload struct {
	size    int64 // 0 if unknown
	unasked bool  // it is sent without waiting for the daemon to want it

	reading sync.Mutex
	data    io.Reader // nil once stopped
	read    int64

	mu  sync.Mutex
	err error
}

func (u *upload) Read(p []byte) (int, error) {
	u.reading.Lock()
	defer u.reading.Unlock()
	if u.data == nil {
		return 0, io.ErrClosedPipe
	}
	n, err := u.data.Read(p)
	// The last bytes are held back from data that turns out too long, or the daemon would store a part of it.
	u.read += int64(n)
	if u.size > 0 && u.read == u.size && n > 0 && err == nil {
		more, _ := io.ReadFull(u.data, make([]byte, 1))
		u.read += int64(more)
	}
	if u.size > 0 && (u.read > u.size || errors.Is(err, io.EOF) && u.read < u.size) {
		n, err = 0, fmt.Errorf("it is not the %d bytes long that it was said to be", u.size)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.err = err
	}
	return n, err
}

func (u *upload) stop() {
	u.reading.Lock()
	defer u.reading.Unlock()
	u.data = nil
}

func (u *upload) failure() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.err
}

// Get opens an object, whichever vat holds it. The caller closes it.
func (c *Client) Get(ctx context.Context, req api.GetRequest) (io.ReadCloser, error) {
	params := objectQuery(req.Stream)
	if req.Vat != "" {
		params.Set("vat", req.Vat)
	}
	if req.AllowStale {
		params.Set("allow_stale", "true")
	}
	r, err := newRequest(ctx, http.MethodGet, objectPath(req.Class, req.Name), params, nil)
	if err != nil {
		return nil, err
	}
	resp, err := c.send(r)
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}

func objectPath(class, name string) string { return route.Objects.Path + class + "/" + name }

func objectQuery(stream string) url.Values {
	if stream == "" {
		return url.Values{}
	}
	return url.Values{"stream": {stream}}
}

// List yields the pages of a listing. It stops after an error.
func (c *Client) List(ctx context.Context, req api.ListRequest) iter.Seq2[api.Listing, error] {
	return func(yield func(api.Listing, error) bool) {
		for req := req; ; {
			page, err := call(ctx, c, route.List, req)
			if !yield(page, err) || err != nil || page.Next == "" {
				return
			}
			req.After = page.Next
		}
	}
}
