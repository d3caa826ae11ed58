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

// The curves never cross, and each file has an age of its own. The ages are so
// close that many files share one of the index's spans. The headroom covers the directories.
const sizesModelConfig = `confirm_above = "100%"
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "656KiB"
headroom = "256KiB"
[[vat]]
name = "b"
path = "$DIR/b"
capacity = "656KiB"
headroom = "256KiB"

[[class]]
name = "low"
curve = { points = [["0s", 30], ["2000h", 10]] }
min_size = "150KiB"
[[class]]
name = "cams"
curve = { points = [["0s", 60], ["2000h", 40]] }
sources = ["cams/*"]
source_max_size = "130KiB"
max_size = "290KiB"
min_size = "70KiB"
[[class]]
name = "top"
curve = { points = [["0s", 90], ["2000h", 70]] }
`

type sizedFile struct {
	vat, path string
	bytes     int64
	minutes   int // its age
	held      bool
}

func (f *sizedFile) class() string { return f.path[:strings.Index(f.path, "/")] }

// sizesModel is two vats as a list, with floors and caps by a full sort.
type sizesModel struct {
	*bench
	rng     *rand.Rand
	all     []*sizedFile // oldest first
	reasons map[string]string
}

func (m *sizesModel) sum(counts func(*sizedFile) bool) (bytes int64) {
	for _, f := range m.all {
		if counts(f) {
			bytes += f.bytes
		}
	}
	return bytes
}

func (m *sizesModel) drop(f *sizedFile, reason string) {
	m.all, m.reasons[f.vat+"/"+f.path] = slices.DeleteFunc(m.all, func(g *sizedFile) bool { return g == f }), reason
}

func (m *sizesModel) cap(dir string, limit int64, reason string) {
	within := func(f *sizedFile) bool { return strings.HasPrefix(f.path, dir+"/") }
	for _, f := range slices.Clone(m.all) {
		if within(f) && !f.held && m.sum(within) > limit {
			m.drop(f, reason)
		}
	}
}

func (m *sizesModel) inFloor(f *sizedFile) bool {
	newer := m.sum(func(g *sizedFile) bool { return g.class() == f.class() && g.minutes < f.minutes })
	return newer < map[string]int64{"low": 150 * kib, "cams": 70 * kib}[f.class()]
}

func (m *sizesModel) delete() {
	for camera := range 3 {
		m.cap(fmt.Sprint("cams/d", camera), 130*kib, "max_size")
	}
	m.cap("cams", 290*kib, "max_size")
	rank := map[string]int{"low": 0, "cams": 1, "top": 2}
	for _, f := range slices.SortedStableFunc(slices.Values(m.all), func(a, b *sizedFile) int { return cmp.Compare(rank[a.class()], rank[b.class()]) }) {
		if !f.held && !m.inFloor(f) && m.sum(func(g *sizedFile) bool { return g.vat == f.vat }) > 400*kib {
			m.drop(f, "lowest value")
		}
	}
}

func (m *sizesModel) add(number, minutes int) {
	f := &sizedFile{vat: []string{"a", "b"}[m.rng.IntN(2)], bytes: int64(1+m.rng.IntN(8)) * 4 * kib, minutes: minutes,
		path: fmt.Sprintf("%s/d%d/f%d", []string{"low", "cams", "cams", "top"}[m.rng.IntN(4)], m.rng.IntN(3), number)}
	m.write(f.vat+"/"+f.path, int(f.bytes), 1000*time.Hour+time.Duration(minutes)*time.Minute)
	m.all = append(m.all, f)
	slices.SortFunc(m.all, func(a, b *sizedFile) int { return cmp.Compare(b.minutes, a.minutes) })
}

func (m *sizesModel) names() (names []string) {
	for _, f := range m.all {
		names = append(names, f.vat+"/"+f.path)
	}
	slices.Sort(names)
	return names
}

// shortVatFirst is the other order in which two keepers can act: what one has deleted for room, the other need not for a cap.
func (m *sizesModel) shortVatFirst(before []*sizedFile) {
	i := slices.IndexFunc(before, func(f *sizedFile) bool { return m.reasons[f.vat+"/"+f.path] == "lowest value" })
	if i < 0 {
		return
	}
	m.all = slices.DeleteFunc(slices.Clone(before), func(f *sizedFile) bool { return f.vat == before[i].vat && !slices.Contains(m.all, f) })
	maps.DeleteFunc(m.reasons, func(name, _ string) bool { return !strings.HasPrefix(name, before[i].vat+"/") })
	m.delete()
}

func (m *sizesModel) compare(step int) {
	before := slices.Clone(m.all)
	m.delete()
	m.settle()
	m.reclaim()
	got := slices.Concat(m.files("a"), m.files("b"))
	if !slices.Equal(got, m.names()) {
		m.shortVatFirst(before)
	}
	if want := m.names(); !slices.Equal(got, want) {
		m.t.Fatalf("after step %d the disks have\n%q\nand the model\n%q\nhaving deleted %q", step, got, want, m.reasons)
	}
	for _, name := range slices.Sorted(maps.Keys(m.reasons)) {
		e, err := m.Explain(m.ctx, api.PathRequest{Path: api.Path(m.path(name))})
		if err != nil || e.Decision == nil || !strings.Contains(e.Decision.Reason, m.reasons[name]) {
			m.t.Fatalf("%s went as %+v (%v), and in the model as %q", name, e.Decision, err, m.reasons[name])
		}
	}
	clear(m.reasons)
	f := m.all[m.rng.IntN(len(m.all))]
	e, err := m.Explain(m.ctx, api.PathRequest{Path: api.Path(f.path)})
	if err != nil || strings.Contains(strings.Join(e.Protected, ""), "min_size") != m.inFloor(f) {
		m.t.Fatalf("after step %d %s is protected by %q (%v); within the model's floor: %t", step, f.path, e.Protected, err, m.inFloor(f))
	}
}

// TestFloorsAndCapsAgreeWithAModel runs 40 seeds under VATD_LONG=1.
func TestFloorsAndCapsAgreeWithAModel(t *testing.T) {
	seeds := 2
	if os.Getenv("VATD_LONG") != "" {
		seeds = 40
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := &sizesModel{bench: startBench(t, sizesModelConfig), rng: rand.New(rand.NewPCG(seed, 14)), reasons: map[string]string{}}
			for step, minutes := range m.rng.Perm(160) {
				m.add(step, 40*minutes)
				m.compare(step)
				f := m.all[m.rng.IntN(len(m.all))]
				var err error
				switch choice := m.rng.IntN(40); {
				case choice < 4 && !f.held && m.sum(func(f *sizedFile) bool { return f.held }) < 64*kib:
					_, err = m.Hold(m.ctx, api.HoldRequest{Path: api.Path(f.path)})
					f.held = true
				case choice < 20 && f.held:
					_, err = m.Release(m.ctx, api.PathRequest{Path: api.Path(f.path)})
					f.held = false
				case choice == 20 && !f.held:
					err = os.Remove(m.path(f.vat + "/" + f.path))
					m.all = slices.DeleteFunc(m.all, func(g *sizedFile) bool { return g == f })
				case choice == 21:
					m.restart()
				default:
					continue
				}
				must(t, err)
				m.compare(step)
			}
		})
	}
}
