// Package peer calls other nodes: the routes of package server, over mutual TLS,
// on behalf of whoever called this node. It touches the network and reads the
// user and group files; it knows nothing of vats.
package peer

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/server"
)

// A Client calls one node. A call takes as long as it needs while the node
// answers pings; when it does not, calls end with api.CodeUnavailable.
type Client struct {
	Node, Address string

	transport *http.Transport
	liveness  *liveness
}

// New returns a client that connects when first used. credentials is asked for each connection.
func New(node, address string, credentials func() *tls.Config) *Client {
	c := &Client{Node: node, Address: address, transport: &http.Transport{
		DialTLSContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, pingWait)
			defer cancel()
			return (&tls.Dialer{Config: credentials()}).DialContext(ctx, network, address)
		},
		MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute,
		ExpectContinueTimeout: time.Hour, DisableCompression: true,
		ReadBufferSize: 32 << 10, WriteBufferSize: 32 << 10,
	}}
	c.liveness = newLiveness(c.ping)
	return c
}

// Close ends the calls in flight, and the client.
func (c *Client) Close() {
	c.liveness.stop()
	c.Reconnect()
}

// Reconnect drops the idle connections, so that new credentials come into use.
func (c *Client) Reconnect() { c.transport.CloseIdleConnections() }

// Down says, from memory, why the node could not be reached when last tried; nil if it could.
func (c *Client) Down() error {
	if err := c.liveness.trouble(); err != nil {
		return c.unreachable(err)
	}
	return nil
}

func (c *Client) unreachable(cause error) error {
	if failed, ok := errors.AsType[*net.OpError](cause); ok {
		cause = failed.Err
	}
	return api.Errorf(api.CodeUnavailable, "node %s at %s is unreachable: %v", c.Node, c.Address, cause)
}

func (c *Client) ping(ctx context.Context) error {
	req, err := NewRequest(ctx, http.MethodGet, route.Ping.Path, nil, nil)
	if err != nil {
		return err
	}
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		c.Reconnect() // the idle ones are likely to be dead too
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// NewRequest prepares a request for Do. If ctx is that of a call to this node,
// the other node applies its rules to that caller; if not, the call is the daemon's own.
func NewRequest(ctx context.Context, method, path string, query url.Values, body io.Reader) (*http.Request, error) {
	target := url.URL{Scheme: "https", Host: "vatd", Path: path, RawQuery: query.Encode()}
	req, err := http.NewRequestWithContext(ctx, method, target.String(), body)
	if caller, known := server.CallerOf(ctx); err == nil && known {
		req.Header.Set(callerHeader, system.describe(caller))
	}
	return req, err
}

// Do returns a 2xx answer, whose body the caller closes, or else an *api.Error
// or the error of the request's context.
func (c *Client) Do(req *http.Request) (*http.Response, error) {
	ctx, end, err := c.liveness.begin(req.Context())
	if err != nil {
		return nil, c.unreachable(err)
	}
	explain := func(err error) error {
		if req.Context().Err() != nil {
			return req.Context().Err()
		} else if ctx.Err() != nil {
			return c.unreachable(context.Cause(ctx))
		}
		c.liveness.failed(err)
		return c.unreachable(err)
	}
	resp, err := c.transport.RoundTrip(req.WithContext(ctx))
	if err != nil {
		defer end()
		return nil, explain(err)
	}
	c.liveness.answered()
	resp.Body = answerBody{resp.Body, explain, end}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	var refusal api.Error
	if text, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20)); err != nil {
		return nil, err
	} else if json.Unmarshal(text, &refusal) != nil || refusal.Code == "" {
		refusal = api.Error{Code: api.CodeFailed, Message: resp.Status}
	}
	return nil, api.Errorf(refusal.Code, "on node %s: %s", c.Node, refusal.Message)
}

// answerBody keeps a call watched until its answer is read.
type answerBody struct {
	io.ReadCloser
	explain func(error) error
	end     func()
}

func (b answerBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.explain(err)
	}
	return n, err
}

func (b answerBody) Close() error {
	defer b.end()
	return b.ReadCloser.Close()
}

// Call posts JSON to a route, and decodes the answer.
func Call[Out, In any](ctx context.Context, c *Client, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	req, err := NewRequest(ctx, http.MethodPost, path, nil, bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	return exchange[Out](c, req)
}

func exchange[Out any](c *Client, req *http.Request) (out Out, err error) {
	resp, err := c.Do(req)
	if err != nil {
		return out, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err == nil {
		err = json.Unmarshal(text, &out)
	}
	return out, err
}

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

// Modified is the file's date, to the second; zero if its node has not said.
func (d *Download) Modified() time.Time {
	date, _ := http.ParseTime(d.modified)
	return date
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
