package daemon

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
)

// wires is the network of a test's cluster. It relays the nodes' calls to each other and to etcd, and can lose them.
type wires struct {
	mu    sync.Mutex
	cut   func(from, to string) bool // the ends are nodes, or "etcd"
	open  map[net.Conn][2]string
	calls map[string]int // by route
	// loseStored loses the answer to each put that one node has stored for another.
	loseStored bool
}

func newWires() *wires {
	return &wires{cut: func(string, string) bool { return false }, open: map[net.Conn][2]string{}, calls: map[string]int{}}
}

// plug has a node that is yet to start use the wires.
func (w *wires) plug(b *bench) {
	cfg, err := b.load()
	must(b.t, err)
	c := cfg.Cluster
	own, err := cluster.LoadIdentity(c.Certs, b.name)
	must(b.t, err)
	etcd := strings.TrimPrefix(c.Etcd[0], "http://")
	toEtcd := w.serve(b.t, func(conn net.Conn) {
		w.relay(conn, b.name, "etcd", func() (net.Conn, error) { return net.Dial("tcp", etcd) })
	})
	toNode := w.serve(b.t, func(plain net.Conn) {
		conn := tls.Server(plain, own.ServerTLS())
		if w.isCut("", b.name) || conn.Handshake() != nil { // the first only saves a handshake
			return
		}
		from := conn.ConnectionState().PeerCertificates[0].Subject.CommonName
		w.relay(conn, from, b.name, func() (net.Conn, error) {
			caller, err := cluster.LoadIdentity(c.Certs, from)
			if err != nil {
				return nil, err
			}
			return tls.Dial("tcp", c.Listen, caller.ClientTLS(b.name))
		})
	})
	b.text = strings.NewReplacer(etcd+`"`, toEtcd+`"`, "[cluster]\n", fmt.Sprintf("[cluster]\nadvertise = %q\n", toNode)).Replace(b.text)
}

func (w *wires) serve(t testing.TB, handle func(net.Conn)) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, listener.Close()) })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

func (w *wires) isCut(from, to string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.cut(from, to)
}

var requestLine = regexp.MustCompile(`^(?:GET|POST|PUT) (/v1/(?:objects|[-a-z/]+))`)

func (w *wires) relay(caller net.Conn, from, to string, dial func() (net.Conn, error)) {
	w.mu.Lock()
	w.open[caller] = [2]string{from, to}
	w.mu.Unlock()
	defer func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.open, caller)
	}()
	if w.isCut(from, to) {
		return
	}
	called, err := dial()
	if err != nil {
		return
	}
	defer called.Close()
	go func() {
		defer called.Close()
		_, _ = io.Copy(tap{w, called}, caller) // either end may hang up
	}()
	_, _ = io.Copy(tap{w, caller}, called)
}

// A tap looks at what passes. A request or an answer always begins a write.
type tap struct {
	*wires
	to io.Writer
}

func (t tap) Write(p []byte) (int, error) {
	t.mu.Lock()
	if match := requestLine.FindSubmatch(p); match != nil {
		t.calls[string(match[1])]++
	}
	lost := t.loseStored && bytes.HasPrefix(p, []byte("HTTP/1.1 201")) && bytes.Contains(p, []byte(`"node":`))
	t.mu.Unlock()
	if lost {
		return 0, net.ErrClosed
	}
	return t.to.Write(p)
}

// partition breaks the connections that cut picks, and no others, until the next call.
func (w *wires) partition(cut func(from, to string) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut = cut
	for conn, ends := range w.open {
		if cut(ends[0], ends[1]) {
			_ = conn.Close() // its relay does so too
		}
	}
}

func (w *wires) loseAnswers(lose bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.loseStored = lose
}

// objectCalls counts the calls between nodes during work, without those that nodes make by themselves from time to time.
func (w *wires) objectCalls(work func()) map[string]int {
	w.mu.Lock()
	clear(w.calls)
	w.mu.Unlock()
	work()
	w.mu.Lock()
	defer w.mu.Unlock()
	calls := maps.Clone(w.calls)
	for _, path := range []string{"/v1/ping", "/v1/peer/holds", "/v1/peer/move/loads"} {
		delete(calls, path)
	}
	return calls
}

func TestCallsOfAUniquePutDoNotGrowWithTheCluster(t *testing.T) {
	t.Parallel()
	for _, count := range []int{3, 12} {
		t.Run(fmt.Sprint(count, " nodes"), func(t *testing.T) {
			const puts = 10
			w := newWires()
			_, nodes := startNodes(t, count, "", w.plug)
			a := nodes[0]
			for _, c := range []struct {
				what string
				call func(name string)
				want map[string]int
			}{
				{"unique puts", func(name string) { a.mustPutText(api.PutRequest{Class: "onb", Name: name, Unique: true}, name) },
					map[string]int{"/v1/peer/put": puts}},
				{"gets that name the vat", func(name string) {
					if got, err := clusterGet(a, api.GetRequest{Class: "onb", Name: name, Vat: "b1"}); string(got) != name {
						t.Errorf("%s reads as %q (%v)", name, got, err)
					}
				}, map[string]int{"/v1/objects": puts}},
				{"other puts", func(name string) { a.mustPutText(api.PutRequest{Class: "onb", Name: "other" + name}, name) },
					map[string]int{"/v1/peer/put": puts, "/v1/peer/find": puts * (count - 1)}},
			} {
				calls := w.objectCalls(func() {
					for i := range puts {
						c.call(fmt.Sprint(i))
					}
				})
				if !maps.Equal(calls, c.want) {
					t.Errorf("%d %s made the calls %v, want %v", puts, c.what, calls, c.want)
				}
			}
			_, err := a.putText(api.PutRequest{Class: "onb", Name: "0", Unique: true}, "again")
			wantError(t, err, api.CodeExists, "vat b1")
			if got, err := clusterGet(a, api.GetRequest{Class: "onb", Name: "0", Vat: "c1"}); string(got) != "0" {
				t.Errorf("an object that is not on the named vat reads as %q (%v)", got, err)
			}
		})
	}
}
