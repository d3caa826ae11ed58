package server

import (
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// maxConnections is how many connections the callers of each role may have
// open, so that neither strangers nor writers can lock an admin out.
var maxConnections = map[Role]int{Anyone: 64, Writer: 1024, Admin: 1024}

// gate learns who is calling as it accepts, and turns away those over the limit.
type gate struct {
	net.Listener
	roleOf      func(Caller) Role
	turningAway atomic.Int32

	mu   sync.Mutex
	open map[Role]int
}

func newGate(socket net.Listener, roleOf func(Caller) Role) *gate {
	return &gate{Listener: socket, roleOf: roleOf, open: map[Role]int{}}
}

func (g *gate) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil {
			return nil, err
		}
		caller, err := peerCredentials(conn)
		if err != nil {
			g.turnAway(conn, "the kernel does not say who is calling")
			continue
		}
		role := g.roleOf(caller)
		if g.count(role, 1) <= maxConnections[role] {
			return &counted{UnixConn: conn.(*net.UnixConn), caller: caller, release: sync.OnceFunc(func() { g.count(role, -1) })}, nil
		}
		g.count(role, -1)
		g.turnAway(conn, fmt.Sprintf("the limit of %d open connections is reached; close some, or try again", maxConnections[role]))
	}
}

func (g *gate) count(role Role, change int) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open[role] += change
	return g.open[role]
}

// maxTurningAway bounds the connections that are kept open just to be told no.
const maxTurningAway = 256

// turnAway answers a connection's first request with a refusal. A caller that is
// hung up on before it has sent that sees only a broken pipe.
func (g *gate) turnAway(conn net.Conn, why string) {
	wait := requestWait / 2
	if g.turningAway.Add(1) > maxTurningAway {
		wait = 0
	}
	go func() { // every step is best effort
		defer g.turningAway.Add(-1)
		defer conn.Close()
		_ = conn.SetReadDeadline(time.Now().Add(wait))
		_, _ = conn.Read(make([]byte, 1))
		body := fmt.Sprintf("{\"code\":%q,\"error\":%q}\n", api.CodeUnavailable, why)
		fmt.Fprintf(conn, "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
		_, _ = io.CopyN(io.Discard, conn, maxHeader+maxBody)
	}()
}

type counted struct {
	*net.UnixConn
	caller  Caller
	release func()
	spoken  bool // its first request is over; see drain
}

// Write gives up on a caller that has stopped reading.
func (c *counted) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(dataWait)); err != nil {
		return 0, err
	}
	return c.UnixConn.Write(p)
}

func (c *counted) Close() error {
	c.release()
	return c.UnixConn.Close()
}
