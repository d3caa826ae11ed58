package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/time/rate"
)

// peerRoutes starts the routes that only other nodes may call.
const peerRoutes = "/v1/peer/"

const maxPeerConnections = 8192

type peerKey struct{}

// FromPeer reports whether the request that ctx belongs to came from another node.
func FromPeer(ctx context.Context) bool { return ctx.Value(peerKey{}) != nil }

// AsNode returns a context whose calls to other nodes are the daemon's own, and not its caller's.
func AsNode(ctx context.Context) context.Context { return context.WithValue(ctx, callerKey{}, nil) }

// OnBehalfOf returns a context whose calls have the rights of a caller whose request has ended.
func OnBehalfOf(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// ServePeers answers other nodes until Shutdown. config must demand and verify
// their certificates. identify says whom a request is made for; the role
// that a route needs then applies to that caller, as it does on the socket.
func (s *Server) ServePeers(listener net.Listener, config *tls.Config, identify func(*http.Request) (Caller, error)) error {
	s.peers.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
			panic(http.ErrAbortHandler)
		}
		caller, err := identify(r)
		if err != nil {
			writeError(w, err)
			return
		}
		s.ServeHTTP(w, r.WithContext(context.WithValue(context.WithValue(r.Context(), peerKey{}, true), callerKey{}, caller)))
	})
	s.peers.MaxHeaderBytes, s.peers.ReadHeaderTimeout, s.peers.IdleTimeout = maxHeader, requestWait, idleWait
	s.peers.ErrorLog = log.New(&seldom{to: s.http.ErrorLog, every: rate.Sometimes{Interval: time.Minute}}, "", 0)
	listener = tls.NewListener(patientListener{netutil.LimitListener(listener, maxPeerConnections)}, config)
	if err := s.peers.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// seldom keeps a stranger's failed handshakes from filling the log.
type seldom struct {
	to    *log.Logger
	every rate.Sometimes
}

func (s *seldom) Write(line []byte) (int, error) {
	s.every.Do(func() { s.to.Print(string(line)) })
	return len(line), nil
}

type patientListener struct{ net.Listener }

func (l patientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return patientConn{conn}, err
}

// patientConn gives up on a node that has stopped reading.
type patientConn struct{ net.Conn }

func (c patientConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(dataWait)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// Upload adds a route that takes a stream of data, and answers with JSON.
func Upload[Out any](s *Server, route string, take func(r *http.Request, body io.Reader) (Out, error)) {
	s.Handle(route, func(w http.ResponseWriter, r *http.Request) {
		out, err := take(r, patientReader{r.Body, http.NewResponseController(w)})
		if err != nil {
			refuseUpload(w, r, err)
			return
		}
		writeJSON(w, http.StatusCreated, out)
	})
}
