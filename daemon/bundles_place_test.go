package daemon

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// wantFellowsTogether writes the members of some objects all at once, each through the next node.
func wantFellowsTogether(t *testing.T, class, bundles string, nodes ...*bench) {
	used := map[string]bool{}
	for i := range 8 {
		for _, names := range [][]string{{bundles + "/%d/index", bundles + "/%d/chunks/1", bundles + "/%d/wal/"}, {"s/%d.mp4", "s/%d.jpg", "s/%d.mp4.jpg"}} {
			vats, errs := make([]string, len(names)), make([]error, len(names))
			var writers sync.WaitGroup
			for j, form := range names {
				n, name := nodes[(i+j)%len(nodes)], fmt.Sprintf(form, i)
				writers.Go(func() {
					if dir, isDir := strings.CutSuffix(name, "/"); isDir {
						at, err := n.Place(n.ctx, api.PlaceRequest{Class: class, Subdir: dir})
						vats[j], errs[j] = at.Vat, err
					} else {
						stored, err := n.put(class, name, "data")
						vats[j], errs[j] = stored.Vat, err
					}
				})
			}
			writers.Wait()
			for j := range names {
				if used[vats[j]] = true; errs[j] != nil || vats[j] != vats[0] {
					t.Fatalf("%q of object %d went to %q: %v", names, i, vats, errs)
				}
			}
		}
	}
	if len(used) < 2 {
		t.Errorf("all objects went to %v", used)
	}
}

func TestFellowsThatArriveAtOnceShareAVat(t *testing.T) {
	t.Parallel()
	b := startBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+bundleClass)
	wantFellowsTogether(t, "c", "b", b)
	for i, vat := range []string{"a", "b", "b", "b", "a", "a"} { // these were written past the daemon
		b.write(fmt.Sprintf("%s/c/b/old%d/index", vat, i), 1, time.Hour)
		b.write(fmt.Sprintf("%s/c/s/old%d.mp4", vat, i), 1, time.Hour)
		for _, form := range []string{"b/old%d/chunks/1", "s/old%d_meta.json"} {
			if stored, err := b.put("c", fmt.Sprintf(form, i), "data"); err != nil || stored.Vat != vat {
				t.Errorf("%s of object %d went to %q, not %s: %v", form, i, stored.Vat, vat, err)
			}
		}
	}
}

func TestFellowsThatEnterAtDifferentNodesShareAVat(t *testing.T) {
	a, b, c := startCluster(t, "")
	wantFellowsTogether(t, "any", "bundles", a, b, c)
}

func TestBundleStaysWhileAMemberIsOnItsWay(t *testing.T) {
	t.Parallel()
	b := startBench(t, bundleConfig(""))
	b.writeBundle("v/c/b/put", 900*time.Hour)
	b.writeBundle("v/c/b/placed", 900*time.Hour)
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "c", Subdir: "b/placed/chunks"})
	must(t, err)
	data, pipe := io.Pipe()
	done := make(chan error)
	go func() {
		_, err := b.Put(b.ctx, api.PutRequest{Class: "c", Name: "b/put/late"}, data)
		done <- err
	}()
	_, err = pipe.Write(make([]byte, 64*kib))
	must(t, err)
	eventually(t, "the put has begun", func() bool { return len(b.explainPath("c/b/put").Protected) > 0 })
	out, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 64<<20 - 128*kib})
	must(t, err)
	must(t, pipe.Close())
	must(t, <-done)
	if got := b.filesOn("v"); len(got) != 7 {
		t.Errorf("the vat has %q after %+v", got, out.Deleted)
	}
}
