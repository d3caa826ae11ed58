package server

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func init() { requestWait, dataWait = time.Second, time.Second }

// limitsServer serves a few routes on a socket of its own, to callers of one role.
type limitsServer struct {
	t      *testing.T
	socket string
	role   atomic.Int64
	ended  chan error // how each put and get of an object did
}

func startLimitsServer(t *testing.T) *limitsServer {
	t.Parallel()
	dir, err := os.MkdirTemp("", "vatd-") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	l := &limitsServer{t: t, socket: dir + "/s", ended: make(chan error, 8)}
	l.role.Store(int64(Admin))
	s := New(func(Caller) Role { return Role(l.role.Load()) }, slog.New(slog.DiscardHandler))
	Query(s, "/v1/ping", func(context.Context, api.Empty) (api.Empty, error) { return api.Empty{}, nil })
	Command(s, "/v1/place", func(ctx context.Context, req api.PlaceRequest) (api.Placement, error) {
		if req.Class == "slow" {
			select {
			case <-ctx.Done():
			case <-time.After(2 * requestWait):
			}
		}
		return api.Placement{}, ctx.Err()
	})
	s.Objects(func(_ context.Context, req api.PutRequest, data io.Reader) (api.Stored, error) {
		if req.Name == "too-long" {
			_, _ = io.CopyN(io.Discard, data, 1<<20)
			return api.Stored{}, api.Errorf(api.CodeRefused, "no room")
		}
		n, err := io.Copy(io.Discard, data)
		l.ended <- err
		return api.Stored{Bytes: n}, err
	}, func(context.Context, api.GetRequest) (Object, error) {
		return Object{ReadSeekCloser: limitsObject{bytes.NewReader(make([]byte, 8<<20)), l.ended}}, nil
	})
	socket, err := net.Listen("unix", l.socket)
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = s.Serve(socket) }()
	t.Cleanup(func() {
		s.Shutdown(t.Context())
		_ = os.RemoveAll(dir)
	})
	return l
}

type limitsObject struct {
	*bytes.Reader
	ended chan<- error
}

func (o limitsObject) Close() error {
	o.ended <- nil
	return nil
}

// send writes the start of a conversation, and says no more.
func (l *limitsServer) send(text string) net.Conn {
	l.t.Helper()
	conn, err := net.Dial("unix", l.socket)
	if err != nil {
		l.t.Fatal(err)
	}
	l.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	go func() { _, _ = io.WriteString(conn, text) }() // the server may hang up first
	return conn
}

func (l *limitsServer) wantAnswer(conn net.Conn, status int, part string) {
	l.t.Helper()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		l.t.Fatal(err)
	}
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); resp.StatusCode != status || !strings.Contains(string(body), part) {
		l.t.Errorf("the answer is %s %s, want %d with %q", resp.Status, body, status, part)
	}
}

func limitsHead(line string, length int) string {
	return fmt.Sprintf("%s HTTP/1.1\r\nHost: vatd\r\nContent-Length: %d\r\n\r\n", line, length)
}

func TestOversizeRequestsAreRefusedUnread(t *testing.T) {
	l := startLimitsServer(t)
	l.wantAnswer(l.send(limitsHead("POST /v1/place", maxBody)+"{}"+strings.Repeat(" ", maxBody-2)), http.StatusOK, "")
	l.wantAnswer(l.send(limitsHead("POST /v1/place", maxBody+1)), http.StatusBadRequest, "over the limit of 1048576 bytes")
	endless := fmt.Sprintf("POST /v1/place HTTP/1.1\r\nHost: vatd\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s", 1<<30, strings.Repeat(" ", maxBody+8192))
	l.wantAnswer(l.send(endless), http.StatusBadRequest, "over the limit of 1048576 bytes")
	l.wantAnswer(l.send("GET /v1/objects/c/"+strings.Repeat("x", 2*maxHeader)), http.StatusRequestHeaderFieldsTooLarge, "")
}

func TestMalformedRequestsNameTheMistake(t *testing.T) {
	l := startLimitsServer(t)
	for body, mistake := range map[string]string{`{"size": "1GiB"}`: "cannot be a JSON string", `{"sise": 1}`: "sise", `{} }`: "send one object", "{}\n{}": "send one object"} {
		l.wantAnswer(l.send(limitsHead("POST /v1/place", len(body))+body), http.StatusBadRequest, mistake)
	}
}

func TestARefusalReachesACallerThatIsStillSending(t *testing.T) {
	l := startLimitsServer(t)
	// This caller looks for an answer only once it has sent everything.
	conn := l.send("")
	if _, err := io.WriteString(conn, limitsHead("PUT /v1/objects/c/too-long", 4<<20)+strings.Repeat("x", 4<<20)); err != nil {
		t.Fatal(err)
	}
	l.wantAnswer(conn, http.StatusInsufficientStorage, "no room")
	c := client.New(l.socket)
	defer c.Close()
	for range 50 {
		if _, err := c.Put(t.Context(), api.PutRequest{Class: "c", Name: "too-long"}, rand.NewChaCha8([32]byte{})); !errors.Is(err, &api.Error{Code: api.CodeRefused}) {
			t.Fatalf("an endless put ended with %v", err)
		}
	}
}

func TestSlowCallersAreCutOff(t *testing.T) {
	l := startLimitsServer(t)
	conns := map[string]net.Conn{}
	for _, text := range []string{"", "GET /v1/ping HTTP/1.1\r\nHo", limitsHead("POST /v1/place", 9) + "{", limitsHead("POST /v1/none", 9),
		limitsHead("DELETE /v1/place", 9), limitsHead("GET /v1/ping?x", 9), limitsHead("PUT /v1/objects/c/x", 9) + "some"} {
		conns[text] = l.send(text)
	}
	for text, conn := range conns {
		if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the server still waits after %q", text)
		}
	}
	if err := <-l.ended; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the put ended with %v", err)
	}
	l.send(limitsHead("GET /v1/objects/c/x", 0))
	select {
	case err := <-l.ended:
		if err != nil {
			t.Error(err)
		}
	case <-time.After(30 * time.Second):
		t.Error("the server still writes to a caller that does not read")
	}
}

func TestLongCallsAreNotCutOff(t *testing.T) {
	l := startLimitsServer(t)
	const body, pieces = `{"class": "slow"}`, 20
	slow, steady := l.send(limitsHead("POST /v1/place", len(body))+body), l.send("")
	fmt.Fprint(steady, limitsHead("PUT /v1/objects/c/x", pieces))
	for range pieces {
		time.Sleep(2 * dataWait / pieces) // the writer's pace
		fmt.Fprint(steady, "x")
	}
	l.wantAnswer(steady, http.StatusCreated, `"bytes":20`)
	l.wantAnswer(slow, http.StatusOK, "")
}

func TestConnectionsAreLimitedByRole(t *testing.T) {
	l := startLimitsServer(t)
	l.role.Store(int64(Anyone))
	var conn net.Conn
	for range maxConnections[Anyone] {
		conn = l.send(limitsHead("GET /v1/ping", 0))
		l.wantAnswer(conn, http.StatusOK, "")
	}
	c := client.New(l.socket)
	defer c.Close()
	for range 200 {
		if err := c.Ping(t.Context()); !errors.Is(err, &api.Error{Code: api.CodeUnavailable}) || !strings.Contains(err.Error(), "limit of 64 open connections") {
			t.Fatalf("one more got %v", err)
		}
	}
	l.role.Store(int64(Admin))
	l.wantAnswer(l.send(limitsHead("GET /v1/ping", 0)), http.StatusOK, "")

	l.role.Store(int64(Anyone))
	_ = conn.Close()
	for deadline := time.Now().Add(30 * time.Second); c.Ping(t.Context()) != nil; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the closed connection still counts")
		}
	}
}
