// Package server speaks HTTP and JSON for the daemon. It checks who may call a
// route and the limits on a request, and knows nothing of storage.
package server

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Limits on callers. docs/api.md states them.
const (
	maxHeader = 32 << 10
	maxBody   = 1 << 20
	idleWait  = 2 * time.Minute // for the next request on a connection
)

// Tests shorten these.
var (
	requestWait = 10 * time.Second // for a request's header, and for a JSON body
	dataWait    = 10 * time.Minute // for the other side to send or take any data
)

// A Server serves routes to callers. Add the routes before Serve.
type Server struct {
	// HowToBecome, if set, tells a caller who is turned away how to gain the role that it lacks.
	HowToBecome func(Role) string

	http    http.Server
	peers   http.Server
	routes  map[string]http.HandlerFunc
	roleOf  func(Caller) Role
	budgets budgets
	drain   drain
	calls   atomic.Int64
}

// New returns a server with no routes.
func New(roleOf func(Caller) Role, log *slog.Logger) *Server {
	s := &Server{routes: map[string]http.HandlerFunc{}, roleOf: roleOf, budgets: budgets{newBudget(), newBudget(), newBudget()}}
	s.http = http.Server{
		Handler: s, MaxHeaderBytes: maxHeader, ReadHeaderTimeout: requestWait, IdleTimeout: idleWait,
		ConnState: s.drain.track,
		ErrorLog:  slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, callerKey{}, conn.(*counted).caller)
		},
	}
	return s
}

// Serve answers on a Unix socket until Shutdown.
func (s *Server) Serve(socket net.Listener) error {
	gate := newGate(socket, s.roleOf)
	s.drain.accepting.Store(true)
	defer s.drain.accepting.Store(false)
	s.drain.gate.Store(gate)
	if err := s.http.Serve(gate); !s.drain.begun.Load() {
		return err
	}
	return nil
}

// Shutdown lets the calls in flight finish until ctx ends, and then cuts them off.
func (s *Server) Shutdown(ctx context.Context) {
	s.drain.run(ctx)
	var stopping sync.WaitGroup
	for _, server := range []*http.Server{&s.http, &s.peers} {
		stopping.Go(func() {
			if server.Shutdown(ctx) != nil {
				_ = server.Close() // the listener is closed already
			}
		})
	}
	stopping.Wait()
}

// Handle adds a route whose handler writes its own answer.
func (s *Server) Handle(path string, handler http.HandlerFunc) {
	if _, declared := route.Roles[path]; !declared {
		panic("server: route " + path + " is not declared with package route")
	}
	s.routes[path] = handler
}

// Calls is the number of requests so far.
func (s *Server) Calls() int64 { return s.calls.Load() }

// ServeHTTP matches paths as they are. http.ServeMux would tidy an object's name
// into another and redirect there.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.calls.Add(1)
	if s.drain.begun.Load() {
		w.Header().Set("Connection", "close")
	}
	path := r.URL.Path
	if strings.HasPrefix(path, route.Objects.Path) {
		path = route.Objects.Path
	}
	caller, identified := CallerOf(r.Context())
	handler, needed := s.routes[path], Role(route.Roles[path])
	switch {
	case handler == nil, strings.HasPrefix(path, peerRoutes) && !FromPeer(r.Context()):
		writeError(w, api.Errorf(api.CodeNotFound, "there is no route %.100q", path))
	case needed > Anyone && (!identified || s.roleOf(caller) < needed):
		remedy := "run as root"
		if s.HowToBecome != nil {
			remedy = s.HowToBecome(needed)
		}
		writeError(w, api.Errorf(api.CodeForbidden, "uid %d may not call %s; %s", caller.UID, path, remedy))
	default:
		handler(w, r)
	}
	if r.ContentLength != 0 { // net/http now reads what is left of the body, and would wait for ever
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(requestWait))
	}
}
