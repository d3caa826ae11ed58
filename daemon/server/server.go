// Package server speaks HTTP and JSON for the daemon. It knows the routes, who
// may call which, and the limits on a request, and nothing of storage.
package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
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
	http   http.Server
	peers  http.Server
	routes map[string]http.HandlerFunc
	roleOf func(Caller) Role
	drain  drain
	calls  atomic.Int64
}

// New returns a server with no routes.
func New(roleOf func(Caller) Role, log *slog.Logger) *Server {
	s := &Server{routes: map[string]http.HandlerFunc{}, roleOf: roleOf}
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
func (s *Server) Handle(route string, handler http.HandlerFunc) {
	if _, listed := access[route]; !listed {
		panic("server: route " + route + " has no row in the access table")
	}
	s.routes[route] = handler
}

// Calls is the number of requests so far.
func (s *Server) Calls() int64 { return s.calls.Load() }

const objectsRoute = "/v1/objects/"

// ServeHTTP matches paths as they are. http.ServeMux would tidy an object's name
// into another and redirect there.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.calls.Add(1); s.drain.begun.Load() {
		w.Header().Set("Connection", "close")
	}
	route := r.URL.Path
	if strings.HasPrefix(route, objectsRoute) {
		route = objectsRoute
	}
	caller, identified := CallerOf(r.Context())
	switch handler := s.routes[route]; {
	case handler == nil, strings.HasPrefix(route, peerRoutes) && !FromPeer(r.Context()):
		writeError(w, api.Errorf(api.CodeNotFound, "there is no route %.100q", route))
	case access[route] > Anyone && (!identified || s.roleOf(caller) < access[route]):
		group := map[Role]string{Writer: "writer_group or admin_group", Admin: "admin_group"}[access[route]]
		writeError(w, api.Errorf(api.CodeForbidden, "uid %d may not call %s; run as root, or join the node's %s", caller.UID, route, group))
	default:
		handler(w, r)
	}
	if r.ContentLength != 0 { // net/http now reads what is left of the body, and would wait for ever
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(requestWait))
	}
}

// Query adds a route that changes nothing. It takes GET, or POST with a JSON request.
func Query[In, Out any](s *Server, route string, call func(context.Context, In) (Out, error)) {
	s.Handle(route, jsonHandler(true, call))
}

// Command adds a route that changes something. It takes POST only.
func Command[In, Out any](s *Server, route string, call func(context.Context, In) (Out, error)) {
	s.Handle(route, jsonHandler(false, call))
}

func jsonHandler[In, Out any](mayGet bool, call func(context.Context, In) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost && (r.Method != http.MethodGet || !mayGet) {
			writeError(w, api.Errorf(api.CodeBadRequest, "%s takes POST, with its arguments as JSON in the body", r.URL.Path))
			return
		} else if r.URL.RawQuery != "" {
			writeError(w, api.Errorf(api.CodeBadRequest, "%s takes no query; POST its arguments as JSON in the body", r.URL.Path))
			return
		}
		var out Out
		in, err := readJSON[In](w, r)
		if err == nil {
			out, err = call(r.Context(), in)
		}
		if err != nil {
			writeError(w, err)
			return
		}
		writeJSON(w, http.StatusOK, out)
	}
}

var errTooLarge = api.Errorf(api.CodeBadRequest, "the request is over the limit of %d bytes", maxBody)

// readJSON refuses unknown fields: a misspelt "dry_run" must not delete.
func readJSON[In any](w http.ResponseWriter, r *http.Request) (in In, err error) {
	if r.ContentLength == 0 {
		return in, nil
	} else if r.ContentLength > maxBody {
		w.Header().Set("Connection", "close")
		return in, errTooLarge
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(requestWait)) // fails only if the connection has
	body := spareBuffer()
	defer keepBuffer(body)
	_, err = body.ReadFrom(http.MaxBytesReader(w, r.Body, maxBody))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return in, errTooLarge
	} else if err != nil {
		return in, api.Errorf(api.CodeBadRequest, "read the request: %v", err)
	}
	_ = control.SetReadDeadline(time.Time{})
	r.ContentLength = 0 // none is left to wait for
	text := bytes.TrimPrefix(body.Bytes(), []byte("\ufeff"))
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&in); err != nil && !errors.Is(err, io.EOF) {
		return in, api.Errorf(api.CodeBadRequest, "the request is not the JSON that %s takes: %.200s", r.URL.Path, err)
	} else if len(bytes.Trim(text[dec.InputOffset():], " \t\r\n")) > 0 {
		return in, api.Errorf(api.CodeBadRequest, "more follows the request's JSON; send one object")
	}
	return in, nil
}

var spareBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func spareBuffer() *bytes.Buffer { return spareBuffers.Get().(*bytes.Buffer) }

func keepBuffer(b *bytes.Buffer) {
	if b.Reset(); b.Cap() <= maxHeader {
		spareBuffers.Put(b)
	}
}

var jsonType = []string{"application/json"}

// writeJSON states the length, so that the answer is whole even while the handler goes on.
func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	text := spareBuffer()
	defer keepBuffer(text)
	enc := json.NewEncoder(text)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(body); err != nil {
		writeError(w, fmt.Errorf("encode the answer: %w", err))
		return
	}
	w.Header()["Content-Type"], w.Header()["Content-Length"] = jsonType, []string{strconv.Itoa(text.Len())}
	w.WriteHeader(status)
	_, _ = w.Write(text.Bytes()) // the caller has gone
}

var statusOf = map[api.Code]int{
	api.CodeBadRequest:  http.StatusBadRequest,
	api.CodeForbidden:   http.StatusForbidden,
	api.CodeNotFound:    http.StatusNotFound,
	api.CodeExists:      http.StatusConflict,
	api.CodeRefused:     http.StatusInsufficientStorage,
	api.CodeUnavailable: http.StatusServiceUnavailable,
}

// writeError answers with err, under the code of the api.Error in it, if there is one.
func writeError(w http.ResponseWriter, err error) {
	out := api.Error{Code: api.CodeFailed, Message: err.Error()}
	if coded, ok := errors.AsType[*api.Error](err); ok {
		out.Code = coded.Code
	}
	status, known := statusOf[out.Code]
	if !known {
		status = http.StatusInternalServerError
	}
	writeJSON(w, status, out)
}
