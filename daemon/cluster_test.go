package daemon

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
	"github.com/vatd-project/vatd/daemon/internal/fleet"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Node X has one vat, X1, which alone accepts class onX.
const clusterClasses = `
[[class]]
name = "any"
bundles = ["any/bundles/*"]
sidecars = [".jpg"]
curve = { shape = "constant", initial = 50 }
[[class]]
name = "far"
vats = ["b1", "c1"]
curve = { shape = "constant", initial = 50 }
[[class]]
name = "onb"
vats = ["b1"]
curve = { shape = "constant", initial = 50 }
`

// startCluster starts nodes a, b and c, each with vatKeys added to its vat, and waits for a plan that covers them.
func startCluster(t *testing.T, vatKeys string) (a, b, c *bench) {
	_, nodes := startNodes(t, 3, vatKeys)
	return nodes[0], nodes[1], nodes[2]
}

// startNodes is startCluster for any number of nodes. Each is handed to prepare before it starts.
func startNodes(t *testing.T, count int, vatKeys string, prepare ...func(*bench)) (_ *etcdtest.Server, nodes []*bench) {
	t.Parallel()
	etcd, certs := etcdtest.New(t), t.TempDir()
	ca, _, err := cluster.OpenAuthority(certs)
	must(t, err)
	for i := range count {
		name := string(rune('a' + i))
		must(t, ca.Issue(name))
		port, err := net.Listen("tcp", fmt.Sprintf("127.0.0.%d:0", i+2))
		must(t, err)
		must(t, port.Close())
		n := newBench(t, fmt.Sprintf("[cluster]\netcd = [%q]\nlisten = %q\ncerts = %q\n[[vat]]\nname = \"%s1\"\npath = \"$DIR/v\"\ncapacity = \"32MiB\"\n%s\n%s",
			etcd.URL, port.Addr(), certs, name, vatKeys, clusterClasses))
		n.name = name
		for _, change := range prepare {
			change(n)
		}
		nodes = append(nodes, n.mark().start())
	}
	awaitWholeCluster(nodes...)
	return etcd, nodes
}

func awaitWholeCluster(nodes ...*bench) {
	for _, n := range nodes {
		eventually(n.t, n.name+" plans for all nodes", func() bool {
			plan, others := n.node.planner.Plan(), n.node.fleet.Peers.All().Vats
			return plan != nil && len(plan.Placement.Shares["any"]) == len(nodes) && len(others) == len(nodes)-1 &&
				!slices.ContainsFunc(others, func(v fleet.RemoteVat) bool { return v.Closed(0) != nil })
		})
	}
}

func clusterPut(b *bench, class, name string, data []byte) api.Stored {
	b.t.Helper()
	stored, err := b.Put(b.ctx, api.PutRequest{Class: class, Name: name, Size: int64(len(data))}, bytes.NewReader(data))
	must(b.t, err)
	return stored
}

func clusterGet(b *bench, req api.GetRequest) ([]byte, error) {
	r, err := b.Get(b.ctx, req)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

func clusterWant(b *bench, class, name string, want []byte) {
	b.t.Helper()
	if got, err := clusterGet(b, api.GetRequest{Class: class, Name: name}); err != nil || !bytes.Equal(got, want) {
		b.t.Fatalf("node %s read %d bytes of %s/%s, want %d: %v", b.name, len(got), class, name, len(want), err)
	}
}

func clusterData(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data) // it cannot fail
	return data
}

func TestClusterObjects(t *testing.T) {
	a, b, c := startCluster(t, "")
	const odd = "dir/\xff ?#%2e.bin"
	for name, data := range map[string][]byte{"empty": nil, odd: clusterData(5 * mib)} {
		if stored := clusterPut(a, "onb", name, data); stored.Node != "b" || stored.Bytes != int64(len(data)) || !b.exists("v/onb/"+name) {
			t.Errorf("stored as %+v", stored)
		}
		clusterWant(c, "onb", name, data)
	}

	_, err := c.Put(c.ctx, api.PutRequest{Class: "onb", Name: odd}, strings.NewReader("again"))
	wantError(t, err, api.CodeExists, "vat b1")
	_, err = c.Put(c.ctx, api.PutRequest{Class: "onb", Name: odd, Overwrite: true}, strings.NewReader("0123456789"))
	must(t, err)
	object, err := a.node.fleet.Get(a.ctx, api.GetRequest{Class: "onb", Name: odd})
	must(t, err)
	_, err = object.Seek(-4, io.SeekEnd)
	if tail, _ := io.ReadAll(object); errors.Join(err, object.Close()) != nil || string(tail) != "6789" {
		t.Errorf("the last four bytes are %q (%v)", tail, err)
	}

	broken := io.MultiReader(bytes.NewReader(clusterData(mib)), iotest.ErrReader(errors.New("bad sector")))
	if _, err := a.Put(a.ctx, api.PutRequest{Class: "onb", Name: "broken"}, broken); err == nil {
		t.Error("data that broke off was stored")
	}
	_, err = clusterGet(c, api.GetRequest{Class: "onb", Name: "broken"})
	wantError(t, err, api.CodeNotFound, "there is no")
	_, err = a.Put(a.ctx, api.PutRequest{Class: "onb", Name: "x", Local: true}, strings.NewReader("x"))
	wantError(t, err, api.CodeRefused, "no vat")
	_, err = a.Put(a.ctx, api.PutRequest{Class: "onb", Name: "big", Size: 31 * mib}, bytes.NewReader(make([]byte, 31*mib)))
	wantError(t, err, api.CodeRefused, "on node b: b1 can hold at most")

	_, err = a.Reclaim(a.ctx, api.ReclaimRequest{Vat: "b1", Free: a.vat("b1").CapacityBytes - a.vat("b1").HeadroomBytes})
	must(t, err)
	_, err = clusterGet(c, api.GetRequest{Class: "onb", Name: odd})
	wantError(t, err, api.CodeNotFound, "is gone: deleted")
}

func TestClusterGivesEachNameToOneWriter(t *testing.T) {
	a, b, c := startCluster(t, "")
	const names = 30
	var writers sync.WaitGroup
	for i := range names {
		var won [3]bool
		for w, n := range []*bench{a, b, c} {
			writers.Go(func() {
				_, err := n.Put(n.ctx, api.PutRequest{Class: "any", Name: fmt.Sprint(i)}, strings.NewReader(n.name))
				if won[w] = err == nil; err != nil && !route.HasCode(err, api.CodeExists) {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		winner := slices.Index(won[:], true)
		if winner < 0 || slices.Contains(won[winner+1:], true) {
			t.Fatalf("name %d went to %v", i, won)
		}
		clusterWant(a, "any", fmt.Sprint(i), []byte{"abc"[winner]})
	}
	var listed []string
	for page, err := range b.List(b.ctx, api.ListRequest{Limit: 7}) {
		must(t, err)
		for _, o := range page.Objects {
			listed = append(listed, string(o.Name))
		}
	}
	if slices.Sort(listed); len(listed) != names || len(slices.Compact(listed)) != names {
		t.Errorf("listed %v", listed)
	}
}

func TestClusterAnswersAndWhatTheyMiss(t *testing.T) {
	a, b, c := startCluster(t, "")
	stored := clusterPut(a, "onb", "clip", clusterData(kib))
	for _, path := range []api.Path{"onb/clip", stored.Path} {
		pins, err := c.Hold(c.ctx, api.HoldRequest{Path: path})
		must(t, err)
		e, err := a.Explain(a.ctx, api.PathRequest{Path: path})
		must(t, err)
		all, err := a.Pins(a.ctx)
		if must(t, err); len(pins.Pins) != 1 || len(all.Pins) != 1 || !e.Held || e.Node != "b" {
			t.Errorf("%s: held %+v, listed %+v, explained %+v", path, pins, all, e)
		}
		_, err = a.Release(a.ctx, api.PathRequest{Path: path})
		must(t, err)
	}
	for _, n := range []*bench{a, b, c} {
		_, err := n.RunEpoch(n.ctx)
		must(t, err)
		eventually(t, "the state has all vats", func() bool {
			state, _ := n.PlanState(n.ctx)
			return bytes.Contains(state, []byte(`"vats":["b1"]`)) && bytes.Contains(state, []byte("c1"))
		})
	}
	if s, _ := c.Status(c.ctx); len(s.Vats) != 3 || s.Classes[2].Files != 1 || len(s.Missing)+len(s.Alerts) > 0 {
		t.Errorf("status %+v", s)
	}
	wantError(t, a.Forget(a.ctx, api.ForgetRequest{Node: "b"}), api.CodeRefused, "running")

	b.stop()
	if s, _ := a.Status(a.ctx); !slices.Equal(s.Missing, []string{"b"}) || s.Vats[1].State != api.StateUnreachable {
		t.Errorf("status %+v", s)
	}
	for page, err := range a.List(a.ctx, api.ListRequest{}) {
		if err != nil || !slices.Equal(page.Missing, []string{"node b"}) {
			t.Errorf("listing %+v", page)
		}
	}
	_, err := clusterGet(a, api.GetRequest{Class: "onb", Name: "clip"})
	wantError(t, err, api.CodeUnavailable, "node b could not be asked")
	_, err = a.Hold(a.ctx, api.HoldRequest{Path: "onb/clip"})
	wantError(t, err, api.CodeUnavailable, "node b could not be asked")
	for i := range 4 {
		if stored := clusterPut(a, "far", fmt.Sprint(i), clusterData(kib)); stored.Node != "c" || !slices.Equal(stored.Missing, []string{"node b"}) {
			t.Errorf("stored as %+v", stored)
		}
	}

	// A copy made while the holder was away is the newer one.
	b.start()
	b.write("v/far/0", 10, time.Hour)
	awaitWholeCluster(a, b, c)
	if got, err := clusterGet(b, api.GetRequest{Class: "far", Name: "0"}); len(got) != kib {
		t.Errorf("read %d bytes of the older copy (%v)", len(got), err)
	}
	b.stop()
	eventually(t, "b can be forgotten", func() bool { return a.Forget(a.ctx, api.ForgetRequest{Node: "b"}) == nil })
	eventually(t, "b is not missed", func() bool { s, _ := c.Status(c.ctx); return len(s.Vats) == 2 })
}

// clusterStopper runs a function in the middle of a stream.
type clusterStopper func()

func (stop clusterStopper) Read([]byte) (int, error) { stop(); return 0, io.EOF }

func TestClusterPutGoesElsewhereWhenItsNodeFails(t *testing.T) {
	a, b, c := startCluster(t, "")
	data := clusterData(2 * mib)
	var failed *bench
	pipe := io.MultiReader(bytes.NewReader(data[:mib]), clusterStopper(func() {
		if failed = b; c.node.names.Taken("far/x") {
			failed = c
		}
		failed.stop()
	}), bytes.NewReader(data[mib:]))
	stored, err := a.Put(a.ctx, api.PutRequest{Class: "far", Name: "x"}, pipe)
	if must(t, err); stored.Node == failed.name || len(failed.files("v")) > 0 {
		t.Errorf("stored as %+v; the failed node has %v", stored, failed.files("v"))
	}
	clusterWant(a, "far", "x", data)
}

func TestClusterPlace(t *testing.T) {
	a, b, _ := startCluster(t, `shared_path = "$DIR/mounted"`)
	at, err := a.Place(a.ctx, api.PlaceRequest{Class: "onb", Size: mib})
	if must(t, err); at != (api.Placement{Vat: "b1", Node: "b", Dir: b.path("v/onb"), Remote: true}) {
		t.Errorf("placed at %+v", at)
	}
	eventually(t, "the owner has reserved the room", func() bool { return a.vat("b1").ReservedBytes == mib })
	local := api.PlaceRequest{Class: "onb", Subdir: "cam1", Local: true}
	_, err = a.Place(a.ctx, local)
	wantError(t, err, api.CodeRefused, "no vat")

	must(t, os.Symlink(b.path("v"), b.path("mounted")))
	eventually(t, "the mount is seen", func() bool { at, err = a.Place(a.ctx, local); return err == nil })
	if at.Dir != b.path("mounted/onb/cam1") || at.Remote {
		t.Errorf("placed at %+v", at)
	}
	must(t, os.WriteFile(at.Dir+"/f", []byte("x"), 0o644))
	if e, err := a.Explain(a.ctx, api.PathRequest{Path: api.Path(at.Dir + "/f")}); err != nil || e.Node != "b" {
		t.Errorf("explained %+v, %v", e, err)
	}

	eventually(t, "the owner's refusal is heeded", func() bool {
		_, err := a.Place(a.ctx, api.PlaceRequest{Class: "onb", Size: 31 * mib})
		return route.HasCode(err, api.CodeRefused) && strings.Contains(err.Error(), "on node b")
	})
	_, err = a.Place(a.ctx, local)
	must(t, err)
}

func TestClusterRollingChange(t *testing.T) {
	a, b, c := startCluster(t, "")
	conflicts := func() (found []string) {
		s, err := a.Status(a.ctx)
		must(t, err)
		for _, alert := range s.Alerts {
			found = append(found, alert.Message)
		}
		return found
	}
	// b no longer wants class far, and a still thinks that it does.
	change := func(n *bench) { must(t, n.reload(`["b1", "c1"]`, `["c1"]`)) }
	change(b)
	for i := range 6 {
		if stored := clusterPut(a, "far", fmt.Sprint(i), clusterData(kib)); stored.Node != "c" {
			t.Errorf("stored as %+v", stored)
		}
	}
	eventually(t, "the difference is named, once", func() bool {
		found := conflicts()
		return len(found) == 1 && strings.Contains(found[0], "far (changed)")
	})
	change(a)
	change(c)
	eventually(t, "the nodes agree", func() bool { return len(conflicts()) == 0 })
}

func TestClusterRoutesAreNotOnTheSocket(t *testing.T) {
	b := startBench(t, "[[vat]]\nname = \"v\"\npath = \"$DIR/v\"\n[[class]]\nname = \"c\"\ncurve = { shape = \"constant\", initial = 1 }")
	socket := &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", b.path("vatd.sock"))
	}}
	resp, err := (&http.Client{Transport: socket}).Get("http://vatd/v1/peer/find")
	must(t, err)
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusNotFound {
		t.Errorf("got %s", resp.Status)
	}
}
