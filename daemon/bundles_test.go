package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

func (b *bench) writeBundle(dir string, age time.Duration) {
	for _, name := range []string{"index", "meta.json", "chunks/000001"} {
		b.write(dir+"/"+name, 4*kib, age)
	}
}

// filesOn lists a vat's files by their paths in it.
func (b *bench) filesOn(vat string) []string {
	paths := b.files(vat)
	for i := range paths {
		paths[i] = strings.TrimPrefix(paths[i], vat+"/")
	}
	return paths
}

func (b *bench) explainPath(path string) api.Explanation {
	b.t.Helper()
	e, err := b.Explain(b.ctx, api.PathRequest{Path: api.Path(path)})
	must(b.t, err)
	return e
}

func TestWhatProtectsOneMemberKeepsAllAndIsExplained(t *testing.T) {
	t.Parallel()
	b := startBench(t, bundleConfig("max_age = \"1000h\"\n"))
	reasons := map[string]string{"held": "it is held", "open": "open for writing", "link": "symbolic link", "excluded": "another class, or of none", "free": ""}
	for name := range reasons {
		b.writeBundle("v/c/b/"+name, 900*time.Hour)
	}
	b.write("v/c/b/excluded/x.keepme", 1, 900*time.Hour)
	must(t, os.Symlink("index", b.path("v/c/b/link/latest")))
	open, err := os.OpenFile(b.path("v/c/b/open/chunks/000001"), os.O_WRONLY, 0)
	must(t, err)
	defer open.Close()
	b.holdForGood("c/b/held/meta.json")
	_, err = b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 64<<20 - 128*kib})
	must(t, err)
	for name, reason := range reasons {
		for _, path := range []string{"c/b/" + name, "c/b/" + name + "/index"} {
			e := b.explainPath(path)
			if reason == "" && (e.Present || e.Decision.Bytes != 12*kib || b.exists("v/c/b/free")) {
				t.Errorf("%s should be logged as gone, whole: %+v", path, e)
			} else if reason != "" && (e.Members < 3 || string(e.PartOf) != b.path("v/c/b/"+name) || !strings.Contains(strings.Join(e.Protected, ";"), reason)) {
				t.Errorf("%s should stay for %q: %+v", path, reason, e)
			}
		}
	}
	if held := b.vat("v").HeldBytes; held != 12*kib {
		t.Errorf("%d bytes count as held; want the whole bundle", held)
	}
}

func TestObjectWrittenJustBeforeItIsSetAsideComesBack(t *testing.T) {
	t.Parallel()
	for _, late := range []string{"c/b/1/index", "c/b/1/chunks/000002", "c/s/1.jpg", "c/s/1.mp4.jpg"} {
		b := newBench(t, bundleConfig("min_age = \"1h\"\n"))
		want := []string{"c/s/1.jpg", "c/s/1.mp4"}
		if strings.HasPrefix(late, "c/b/") {
			want = []string{"c/b/1/chunks/000001", "c/b/1/index"}
		}
		for _, name := range want {
			b.write("v/"+name, 4*kib, 900*time.Hour)
		}
		var once atomic.Bool
		b.onStep = func(step string) {
			if step == "checked" && !once.Swap(true) {
				b.write("v/"+late, 4*kib, 0)
			}
		}
		b.mark().start()
		_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 64<<20 - 128*kib})
		must(t, err)
		want = slices.Compact(slices.Sorted(slices.Values(append(want, late))))
		if got := b.filesOn("v"); !once.Load() || !slices.Equal(got, want) {
			t.Errorf("with %s written late (%t), the vat has %q", late, once.Load(), got)
		}
		b.check()
	}
}

func TestLargeBundleGoesWholeAndOnlyAtItsNewestMembersTurn(t *testing.T) {
	t.Parallel()
	b := newBench(t, bundleConfig(""))
	const members = 1500 // more than the least batch
	for i := range members {
		b.write(fmt.Sprintf("v/c/b/big/%d/%d", i%3, i), 0, 900*time.Hour)
	}
	b.write("v/c/single", 4*kib, 500*time.Hour)
	b.mark().start()
	b.write("v/c/b/big/new", 4*kib, 100*time.Hour) // while the others rest
	for _, want := range []int{members + 1, 0} {
		b.settle()
		_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 64<<20 - 128*kib - b.vat("v").UsedBytes + 1})
		must(t, err)
		if got := len(b.files("v")); got != want {
			t.Fatalf("%d files are left, want %d", got, want)
		}
	}
	if left, _ := os.ReadDir(b.path("v/.vatd/trash")); len(left) > 0 {
		t.Errorf("the trash still has %v", left)
	}
}

func TestReclassOfAMemberIsOfItsObject(t *testing.T) {
	t.Parallel()
	b := startBench(t, bundleConfig("[[class]]\nname = \"d\"\ncurve = { points = [[\"0s\", 90], [\"1000h\", 0]] }\n"))
	b.writeBundle("v/c/b/1", time.Hour)
	b.write("v/c/s/1.mp4", 1, time.Hour)
	b.write("v/c/s/1.jpg", 1, time.Hour)
	for given, other := range map[api.Path]string{"c/b/1/index": "c/b/1/chunks/000001", "c/s/1.jpg": "c/s/1.mp4"} {
		_, err := b.Reclass(b.ctx, api.ReclassRequest{Path: given, Class: "d"})
		must(t, err)
		for _, path := range []string{string(given), other} {
			if e := b.explainPath(path); e.Class != "d" || len(e.Protected) > 0 {
				t.Errorf("after a reclass of %s: %+v", given, e)
			}
		}
	}
}
