package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
)

// A Download is another node's file, read as if it were here. Reading from the
// start takes one request; a read after a seek takes another, for that range.
type Download struct {
	open     func(header http.Header) (*http.Response, error)
	modified string
	size     int64

	body             io.ReadCloser
	position, wanted int64 // of body, and of the reader
}

// Open starts a GET of a route that serves ranges.
func Open(ctx context.Context, c *Client, route string, query url.Values) (*Download, error) {
	d := &Download{open: func(header http.Header) (*http.Response, error) {
		req, err := NewRequest(ctx, http.MethodGet, route, query, nil)
		if err != nil {
			return nil, err
		}
		maps.Copy(req.Header, header)
		return c.Do(req)
	}}
	resp, err := d.open(nil) //nolint:bodyclose // Close does
	if err != nil {
		return nil, err
	}
	d.body, d.size, d.modified = resp.Body, resp.ContentLength, resp.Header.Get("Last-Modified")
	return d, nil
}

func (d *Download) Read(p []byte) (int, error) {
	if d.wanted >= d.size {
		return 0, io.EOF
	}
	if d.wanted != d.position {
		resp, err := d.open(http.Header{"Range": {fmt.Sprintf("bytes=%d-", d.wanted)}}) //nolint:bodyclose // Close does
		if err != nil {
			return 0, err
		}
		if resp.ContentLength != d.size-d.wanted || resp.Header.Get("Last-Modified") != d.modified {
			return 0, errors.Join(errors.New("the object was replaced while it was being read"), resp.Body.Close())
		}
		_ = d.body.Close() // it was only read
		d.body, d.position = resp.Body, d.wanted
	}
	n, err := d.body.Read(p)
	d.position += int64(n)
	d.wanted = d.position
	return n, err
}

// Seek implements io.Seeker.
func (d *Download) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += d.wanted
	case io.SeekEnd:
		offset += d.size
	}
	if offset < 0 {
		return 0, errors.New("seek before the start")
	}
	d.wanted = offset
	return offset, nil
}

// Close ends the request.
func (d *Download) Close() error { return d.body.Close() }
