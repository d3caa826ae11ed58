package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

const bundleClass = `
[[class]]
name = "c"
curve = { points = [["0s", 80], ["1000h", 0]] }
bundles = ["c/b/*"]
sidecars = [".jpg", "_meta.json"]
exclude = ["**/*.keepme"]
`

// bundleConfig has one vat, v, and one class, c, with the extra keys.
func bundleConfig(keys string) string {
	return "confirm_above = \"100%\"\n[[vat]]\nname = \"v\"\npath = \"$DIR/v\"\ncapacity = \"64MiB\"\nheadroom = \"128KiB\"\n" + bundleClass + keys
}

// objectModel is a vat as a map. A file's name tells its object, so nothing is shared with the daemon's rules.
type objectModel struct {
	*bench
	rng   *rand.Rand
	files map[string]*modelFile
	count int
}

// objects groups the files. Sidecars with no main file stand alone.
func (m *objectModel) objects() map[string][]string {
	objects := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(m.files)) {
		key, stem := name, name[:len("c/b/00")]
		if strings.HasPrefix(name, "c/b/") || m.files[stem+".mp4"] != nil && !strings.HasSuffix(name, ".keepme") &&
			(!strings.HasSuffix(name, ".mp4") || name == stem+".mp4") {
			key = stem
		}
		objects[key] = append(objects[key], name)
	}
	return objects
}

func (m *objectModel) hours(members []string) float64 {
	return m.files[slices.MinFunc(members, func(a, b string) int { return cmp.Compare(m.files[a].hours, m.files[b].hours) })].hours
}

func (m *objectModel) step() {
	m.count++
	names := slices.Sorted(maps.Keys(m.files))
	switch n := m.rng.IntN(12); {
	case n == 0 && len(names) > 0:
		name := names[m.rng.IntN(len(names))]
		if !m.files[name].held {
			must(m.t, os.Remove(m.path("v/"+name)))
			delete(m.files, name)
		}
	case n == 1 && len(names) > 0:
		name := names[m.rng.IntN(len(names))]
		if strings.HasSuffix(name, ".keepme") {
			return
		} else if m.files[name].held = !m.files[name].held; m.files[name].held {
			m.holdForGood(name)
		} else {
			m.releasePath(name)
		}
	default:
		forms := []string{"c/b/%02d/index", "c/b/%02d/meta.json", "c/b/%02d/chunks/1", "c/b/%02d/chunks/deep/2",
			"c/s/%02d.mp4", "c/s/%02d.jpg", "c/s/%02d.mp4.jpg", "c/s/%02d_meta.json"}
		if m.rng.IntN(20) == 0 {
			forms = []string{"c/b/%02d/x.keepme"}
		}
		name := fmt.Sprintf(forms[m.rng.IntN(len(forms))], m.rng.IntN(12))
		if old := m.files[name]; old == nil || !old.held {
			f := &modelFile{bytes: int64(1+m.rng.IntN(4)) * 4 * kib, hours: float64(2+m.rng.IntN(900)) + float64(m.count)/2000}
			m.write("v/"+name, int(f.bytes), time.Duration(f.hours*float64(time.Hour)))
			m.files[name] = f
		}
	}
}

// compareIndex checks that every file is listed at its object's age, and held if any member is.
func (m *objectModel) compareIndex() {
	listed := map[string]api.Object{}
	for page, err := range m.List(m.ctx, api.ListRequest{}) {
		must(m.t, err)
		for _, o := range page.Objects {
			listed[strings.TrimPrefix(string(o.Path), m.path("v")+"/")] = o
		}
	}
	for _, members := range m.objects() {
		held := slices.ContainsFunc(members, func(name string) bool { return m.files[name].held })
		for _, name := range members {
			got := listed[name]
			if off := time.Since(got.Written).Hours() - m.hours(members); off < -0.1 || off > 0.1 || got.Held != held {
				m.t.Fatalf("%s is listed as %+v; want %.1f hours old, held %t", name, got, m.hours(members), held)
			}
		}
	}
}

// free has some room made, and compares what goes with a full sort.
func (m *objectModel) free(bytes int64) {
	objects, extra := slices.Collect(maps.Values(m.objects())), int64(60*mib)+bytes
	for _, f := range m.files {
		extra -= f.bytes
	}
	objects = slices.DeleteFunc(objects, func(members []string) bool {
		return slices.ContainsFunc(members, func(name string) bool { return m.files[name].held || strings.HasSuffix(name, ".keepme") })
	})
	slices.SortFunc(objects, func(a, b []string) int { return cmp.Compare(m.hours(b), m.hours(a)) })
	var want []string
	for ; bytes > 0 && len(objects) > 0; objects = objects[1:] {
		for _, name := range objects[0] {
			bytes -= m.files[name].bytes
			delete(m.files, name)
			if strings.HasPrefix(name, "c/b/") {
				name = name[:len("c/b/00")]
			}
			want = append(want, m.path("v/"+name))
		}
	}
	slices.Sort(want)
	for _, dryRun := range []bool{true, false} {
		out, err := m.Reclaim(m.ctx, api.ReclaimRequest{Vat: "v", Free: extra, DryRun: dryRun})
		must(m.t, err)
		var got []string
		for _, d := range out.Deleted {
			got = append(got, string(d.Path))
		}
		slices.Sort(got)
		if !slices.Equal(got, slices.Compact(slices.Clone(want))) {
			m.t.Fatalf("dry run %t: got %q, want %q", dryRun, got, want)
		}
	}
	if got, want := m.filesOn("v"), slices.Sorted(maps.Keys(m.files)); !slices.Equal(got, want) {
		m.t.Fatalf("the disk has %q, want %q", got, want)
	}
}

func TestObjectsGoWholeInTheOrderOfAFullSort(t *testing.T) {
	t.Parallel()
	seeds := uint64(2)
	if os.Getenv("VATD_LONG") != "" {
		seeds = 30
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			text := strings.Replace(bundleConfig(""), "128KiB", "4MiB", 1) // a headroom that covers the directories
			m := &objectModel{bench: startBench(t, text), rng: rand.New(rand.NewPCG(seed, 14)), files: map[string]*modelFile{}}
			for round := range 12 {
				for range 25 {
					m.step()
				}
				if round%5 == 4 {
					m.restart()
				}
				m.settle()
				m.compareIndex()
				m.free(int64(1+m.rng.IntN(24)) * 4 * kib)
			}
			m.check()
		})
	}
}
