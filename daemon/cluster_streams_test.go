package daemon

import (
	"errors"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

func TestClusterStreams(t *testing.T) {
	a, b, c := startCluster(t, `device = { seek = "8ms", bandwidth = "100MB/s" }`)
	// A disk has room for one of these.
	heavy := func(names ...string) (req api.AdmitRequest) {
		for _, name := range names {
			req.Streams = append(req.Streams, api.Stream{Name: name, Class: "far", Rate: 60, RequestSize: 64 * kib, Bound: 0.3})
		}
		return req
	}
	count := func() int {
		list, err := c.Streams(c.ctx)
		must(t, err)
		return len(list.Streams)
	}
	if out, err := a.Admit(a.ctx, heavy("x", "y", "z")); !route.HasCode(err, api.CodeRefused) || out.Admitted || out.Streams[2].Breaks == "" || count() != 0 {
		t.Fatalf("three on two disks: %+v, %v", out, err)
	}
	out, err := a.Admit(a.ctx, heavy("x", "y"))
	if err != nil || !out.Admitted || out.Streams[0].Node == out.Streams[1].Node {
		t.Fatalf("two on two disks: %+v, %v", out, err)
	}
	for _, n := range []*bench{a, b, c} {
		if again, err := n.Admit(n.ctx, heavy("x")); err != nil || !again.Admitted || again.Streams[0].Vat != out.Streams[0].Vat || count() != 2 {
			t.Fatalf("declared again: %+v, %v", again, err)
		}
		stored, err := n.Put(n.ctx, api.PutRequest{Class: "far", Name: n.name, Stream: "x"}, strings.NewReader("data"))
		at, placeErr := n.Place(n.ctx, api.PlaceRequest{Class: "far", Stream: "x"})
		if must(t, errors.Join(err, placeErr)); stored.Vat != out.Streams[0].Vat || at.Vat != stored.Vat {
			t.Errorf("stored as %+v, placed at %+v", stored, at)
		}
		for _, stream := range []string{"x", "y"} {
			_, err := clusterGet(n, api.GetRequest{Class: "far", Name: n.name, Stream: stream})
			must(t, err)
		}
	}
	_, err = a.Withdraw(a.ctx, "x")
	must(t, err)
	_, err = a.Put(a.ctx, api.PutRequest{Class: "far", Name: "late", Stream: "x"}, strings.NewReader("data"))
	wantError(t, err, api.CodeRefused, "not admitted")
}
