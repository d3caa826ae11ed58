// Package client calls vatd over its Unix socket. It needs only the standard
// library, package api and the table of routes.
//
// A writer either hands its data to [Client.Put], or asks [Client.Place] for a
// directory and writes there itself. When the daemon says no, the error is an
// [*api.Error], whose Code says what kind of no it is.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// ErrUnreachable is in the error of a call that got no answer.
var ErrUnreachable = errors.New("vatd is unreachable")

// A Client keeps connections open between calls. It is safe for concurrent use.
type Client struct {
	transport *http.Transport
	where     string
}

// New returns a client of the daemon on the given socket. For "" that is the one
// in $VATD_SOCKET, or else the default. It connects when first used.
func New(socket string) *Client {
	socket = cmp.Or(socket, os.Getenv("VATD_SOCKET"), api.DefaultSocket)
	return &Client{where: socket, transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dial(ctx, socket)
		},
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     time.Minute,
		// Data is sent only once the daemon has found room for it.
		ExpectContinueTimeout: time.Hour,
		DisableCompression:    true,
	}}
}

// Close closes the idle connections. The client can still be used.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

func newRequest(ctx context.Context, method, path string, query url.Values, body io.Reader) (*http.Request, error) {
	target := url.URL{Scheme: "http", Host: "vatd", Path: path, RawQuery: query.Encode()}
	return http.NewRequestWithContext(ctx, method, target.String(), body)
}

// send returns a 2xx answer, whose body the caller closes, or an error.
func (c *Client) send(req *http.Request) (*http.Response, error) {
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		if req.Context().Err() != nil {
			return nil, req.Context().Err()
		}
		if failed, ok := errors.AsType[*net.OpError](err); ok {
			err = failed.Err
		}
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.where, err)
	}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	refusal := &api.Error{}
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(refusal) != nil || refusal.Code == "" {
		return nil, api.Errorf(api.CodeFailed, "%s answered %s", c.where, resp.Status)
	} else if refusal.Code == api.CodeNotRunning {
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.where, refusal)
	}
	return nil, refusal
}

func exchange[Out any](c *Client, req *http.Request) (out Out, err error) {
	resp, err := c.send(req)
	if err != nil {
		return out, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return out, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.where, err)
	}
	return out, json.Unmarshal(body, &out)
}

// jsonRequest is a POST of in, or a GET if the route only reads and takes no arguments.
func jsonRequest[In, Out any](ctx context.Context, r route.Route[In, Out], in In) (*http.Request, error) {
	if _, empty := any(in).(api.Empty); empty && r.ReadOnly {
		return newRequest(ctx, http.MethodGet, r.Path, nil, nil)
	}
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	return newRequest(ctx, http.MethodPost, r.Path, nil, bytes.NewReader(body))
}

func call[In, Out any](ctx context.Context, c *Client, r route.Route[In, Out], in In) (out Out, err error) {
	req, err := jsonRequest(ctx, r, in)
	if err != nil {
		return out, err
	}
	return exchange[Out](c, req)
}

func command[In any](ctx context.Context, c *Client, r route.Route[In, api.Empty], in In) error {
	_, err := call(ctx, c, r, in)
	return err
}

// sendSize is how much of an upload is handed to the daemon at a time. At
// net/http's 32 KiB, waking each other costs the two more than the copying.
const sendSize = 256 << 10

// bulkConn is a connection that sends uploads in large pieces.
type bulkConn struct{ net.Conn }

func dial(ctx context.Context, socket string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, err
	}
	_ = conn.(*net.UnixConn).SetWriteBuffer(4 * sendSize) // only a wish
	return bulkConn{conn}, nil
}

// ReadFrom is what net/http sends a body of known length through.
func (c bulkConn) ReadFrom(body io.Reader) (int64, error) {
	size := int64(sendSize)
	if limited, ok := body.(*io.LimitedReader); ok {
		size = max(min(size, limited.N), 1)
	}
	return io.CopyBuffer(struct{ io.Writer }{c.Conn}, body, make([]byte, size))
}
