package server

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

const (
	// linger is how long connections must have been quiet before they are closed.
	linger = 100 * time.Millisecond
	// firstRequestWait is how long a stop waits for those first requests.
	firstRequestWait = 2 * time.Second
)

// A drain hands callers over to the next daemon on a socket that outlives this
// one. http.Server.Shutdown alone would drop the requests that it has accepted
// and not yet read, and those that are just being sent on an idle connection.
type drain struct {
	gate  atomic.Pointer[gate]
	begun atomic.Bool
	// accepting lasts until Serve returns. Till then it may have a connection in hand that open does not count yet.
	accepting atomic.Bool
	open      atomic.Int64
	unspoken  atomic.Int64 // connections whose first request is not over
	stirred   atomic.Bool  // one has fallen idle, and may be used again at once
}

// track is the server's ConnState hook.
func (d *drain) track(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		d.open.Add(1)
		d.unspoken.Add(1)
		return
	case http.StateIdle:
		if d.begun.Load() {
			d.stirred.Store(true)
		}
	case http.StateClosed, http.StateHijacked:
		d.open.Add(-1)
	}
	// net/http may still drop a request once it is active.
	if c, ok := conn.(*counted); ok && state != http.StateActive && !c.spoken {
		c.spoken = true
		d.unspoken.Add(-1)
	}
}

// run stops accepting, and waits until the callers that are talking have been told to hang up.
func (d *drain) run(ctx context.Context) {
	d.begun.Store(true)
	if g := d.gate.Load(); g != nil {
		_ = g.Close() // Serve ends either way
	}
	ctx, cancel := context.WithTimeout(ctx, firstRequestWait)
	defer cancel()
	for quiet := time.Now(); ctx.Err() == nil; {
		time.Sleep(linger / 20)
		if d.accepting.Load() {
			quiet = time.Now()
			continue
		} else if d.stirred.Swap(false) || d.unspoken.Load() > 0 {
			quiet = time.Now()
		}
		if d.open.Load() == 0 || time.Since(quiet) > linger {
			return
		}
	}
}
