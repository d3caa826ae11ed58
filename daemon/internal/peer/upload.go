package peer

import (
	"context"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync"
)

// checksumTrailer follows the data with its length and CRC-32C, as the sender
// read it. TLS guards the wire; this guards the buffers at both ends, and tells
// a sender that has finished from one that gave up.
const checksumTrailer = "Vatd-Checksum"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type checksum struct {
	crc   hash.Hash32
	bytes int64
}

func newChecksum() *checksum { return &checksum{crc: crc32.New(castagnoli)} }

func (c *checksum) add(p []byte) {
	c.crc.Write(p)
	c.bytes += int64(len(p))
}

func (c *checksum) String() string { return fmt.Sprintf("%d crc32c=%08x", c.bytes, c.crc.Sum32()) }

// A SourceError is a failure to read the data of an Upload, and no fault of the peer.
type SourceError struct{ error }

func (e SourceError) Unwrap() error { return e.error }

var uploadBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// Upload streams data to a route whose handler reads it through Verified, and
// decodes the answer. It reads no data until the handler does, so a refusal
// leaves it whole, and none after it has returned.
func Upload[Out any](ctx context.Context, c *Client, route string, query url.Values, data io.Reader) (out Out, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wanted := make(chan struct{})
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got100Continue: sync.OnceFunc(func() { close(wanted) })})
	body, pipe := io.Pipe()
	req, err := NewRequest(ctx, http.MethodPut, route, query, body)
	if err != nil {
		return out, err
	}
	req.Header.Set("Expect", "100-continue")
	sum := []string{""} // net/http reads it once the body has ended
	req.Trailer = http.Header{checksumTrailer: sum}

	answered := make(chan struct{})
	go func() {
		defer close(answered)
		defer body.Close()
		out, err = exchange[Out](c, req)
	}()
	var sourceErr error
	select {
	case <-wanted:
		if sum[0], sourceErr = feed(pipe, data); sourceErr != nil {
			cancel()
		}
		pipe.CloseWithError(sourceErr)
	case <-answered:
	}
	<-answered
	if sourceErr != nil {
		err = SourceError{sourceErr}
	}
	return out, err
}

// feed copies until data ends or the request does, and returns the checksum.
func feed(request io.Writer, data io.Reader) (string, error) {
	buf := uploadBuffers.Get().(*[256 << 10]byte)
	defer uploadBuffers.Put(buf)
	for sum := newChecksum(); ; {
		n, err := data.Read(buf[:])
		sum.add(buf[:n])
		if n > 0 {
			if _, ended := request.Write(buf[:n]); ended != nil {
				return "", nil //nolint:nilerr // the answer says why
			}
		}
		if errors.Is(err, io.EOF) {
			return sum.String(), nil
		} else if err != nil {
			return "", err
		}
	}
}

// Verified reads the body of an Upload. It ends in io.EOF only if the checksum is right.
func Verified(r *http.Request, body io.Reader) io.Reader {
	return &verifier{r, body, newChecksum()}
}

type verifier struct {
	request *http.Request
	body    io.Reader
	sum     *checksum
}

func (v *verifier) Read(p []byte) (int, error) {
	n, err := v.body.Read(p)
	v.sum.add(p[:n])
	if errors.Is(err, io.EOF) {
		if sent, got := v.request.Trailer.Get(checksumTrailer), v.sum.String(); sent != got {
			err = fmt.Errorf("its checksum is %q, and the sender's %.60q", got, sent)
		}
	}
	return n, err
}

// A Replay remembers the start of a stream, so that it can be sent somewhere else.
type Replay struct {
	data  io.Reader
	limit int
	kept  []byte
	next  int  // in kept
	lost  bool // more was read than kept, or the stream failed
	ended bool
}

// NewReplay keeps up to limit bytes of data.
func NewReplay(data io.Reader, limit int) *Replay { return &Replay{data: data, limit: limit} }

func (r *Replay) Read(p []byte) (int, error) {
	if r.next < len(r.kept) {
		n := copy(p, r.kept[r.next:])
		r.next += n
		return n, nil
	} else if r.ended {
		return 0, io.EOF
	}
	n, err := r.data.Read(p)
	r.ended = errors.Is(err, io.EOF)
	r.lost = r.lost || len(r.kept)+n > r.limit || err != nil && !r.ended
	if r.lost {
		r.kept = nil
	} else {
		r.kept = append(r.kept, p[:n]...)
	}
	r.next = len(r.kept)
	return n, err
}

// Rewind goes back to the start, and reports whether it could.
func (r *Replay) Rewind() bool {
	r.next = 0
	return !r.lost
}
