package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// The curves are parallel, and the ages whole hours plus a unique offset, so the
// seconds that a run takes cannot change the order of two files. The headroom covers the directories.
const modelConfig = `confirm_above = "100%%"
[[vat]]
name = "v"
path = "$DIR/v"
capacity = %d
headroom = "4MiB"

[[class]]
name = "high"
curve = { points = [["0s", 80.5], ["1000h", 0.5]] }
[[class]]
name = "low"
curve = { points = [["0s", 80], ["1000h", 0]] }
max_age = "500h"
`

type modelFile struct {
	bytes int64
	hours float64 // its age, or less than zero by the order of puts
	held  bool
	class string // set by reclass
}

// model is one vat as a map, with deletion by a full sort.
type model struct {
	*bench
	rng      *rand.Rand
	files    map[string]*modelFile
	capacity int64
	count    int
	story    []string
}

func (m *model) classOf(name string) string {
	top, _, _ := strings.Cut(name, "/")
	return cmp.Or(m.files[name].class, map[string]string{"high": "high", "low": "low"}[top])
}

func (m *model) value(name string) float64 {
	return map[string]float64{"high": 80.5, "low": 80}[m.classOf(name)] - 0.08*m.files[name].hours
}

// victims is what has to go to leave room for extra bytes, and whether that is enough.
func (m *model) victims(extra int64) (names []string, enough bool) {
	need := extra + 4*mib - m.capacity
	var candidates []string
	for name, f := range m.files {
		if class := m.classOf(name); class == "low" && f.hours >= 500 && !f.held {
			names = append(names, name)
		} else if need += f.bytes; class != "" && !f.held {
			candidates = append(candidates, name)
		}
	}
	slices.SortFunc(candidates, func(a, b string) int { return cmp.Compare(m.value(a), m.value(b)) })
	for ; need > 0 && len(candidates) > 0; candidates = candidates[1:] {
		names, need = append(names, candidates[0]), need-m.files[candidates[0]].bytes
	}
	return names, need <= 0
}

func (m *model) drop(names []string) {
	for _, name := range names {
		delete(m.files, name)
	}
}

func (m *model) newName(top string) string {
	m.count++
	return fmt.Sprintf("%s/d%d/f%d", top, m.rng.IntN(3), m.count)
}

func (m *model) pick(from ...string) string { return from[m.rng.IntN(len(from))] }

func (m *model) someFile() (string, bool) {
	if len(m.files) == 0 {
		return "", false
	}
	return m.pick(slices.Sorted(maps.Keys(m.files))...), true
}

func (m *model) tell(format string, args ...any) {
	m.story = append(m.story, fmt.Sprintf(format, args...))
}

func (m *model) outsideWrite() {
	top := m.pick("high", "low", "high", "low", "high", "low", "other")
	name := m.newName(top)
	f := &modelFile{bytes: int64(1+m.rng.IntN(16)) * 4 * kib, hours: float64(2+m.rng.IntN(600)) + float64(m.count)/5000}
	if top == "other" {
		f.bytes = 4 * kib
	}
	m.tell("write %s %+v", name, *f)
	m.write("v/"+name, int(f.bytes), time.Duration(f.hours*float64(time.Hour)))
	m.files[name] = f
}

func (m *model) putFile() {
	class := m.pick("high", "low")
	name, size := m.newName(class), int64(1+m.rng.IntN(16))*4*kib
	m.tell("put %s %d", name, size)
	victims, fits := m.victims(size)
	fits = fits && !slices.ContainsFunc(victims, func(v string) bool { return class == "low" && m.value(v) > 80.001 })
	_, err := m.put(class, strings.TrimPrefix(name, class+"/"), strings.Repeat("x", int(size)))
	if fits != (err == nil) {
		m.fail("the put gave %v, and the model says that it fits: %t", err, fits)
	} else if fits {
		m.drop(victims)
		m.files[name] = &modelFile{bytes: size, hours: -float64(m.count) * 1e-9}
		// Two puts within one tick of the kernel's clock would tie.
		eventually(m.t, "the clock has ticked", func() bool {
			info, err := os.Stat(m.path("v/" + name))
			return err != nil || time.Since(info.ModTime()) > 12*time.Millisecond
		})
	}
}

func (m *model) renameFile(from string) {
	to := m.newName(m.pick("high", "low"))
	m.tell("rename %s to %s", from, to)
	must(m.t, errors.Join(os.MkdirAll(path.Dir(m.path("v/"+to)), 0o755), os.Rename(m.path("v/"+from), m.path("v/"+to))))
	m.files[to] = m.files[from]
	delete(m.files, from)
}

func (m *model) renameDir(from string) {
	m.count++
	to := fmt.Sprint(m.pick("high", "low"), "/moved", m.count)
	m.tell("rename directory %s to %s", from, to)
	must(m.t, errors.Join(os.MkdirAll(path.Dir(m.path("v/"+to)), 0o755), os.Rename(m.path("v/"+from), m.path("v/"+to))))
	for _, name := range slices.Collect(maps.Keys(m.files)) {
		if rest, inside := strings.CutPrefix(name, from+"/"); inside {
			m.files[to+"/"+rest] = m.files[name]
			delete(m.files, name)
		}
	}
}

// diskStep changes the disk behind the daemon's back, whether or not it runs.
func (m *model) diskStep() {
	name, some := m.someFile()
	switch choice := m.rng.IntN(10); {
	case choice < 6 || !some:
		m.outsideWrite()
	case choice < 8:
		m.renameFile(name)
	case choice < 9:
		m.renameDir(path.Dir(name))
	default:
		m.tell("remove %s", name)
		must(m.t, os.Remove(m.path("v/"+name)))
		delete(m.files, name)
	}
}

func (m *model) step() {
	name, some := m.someFile()
	var err error
	switch choice := m.rng.IntN(20); {
	case choice < 9 || !some:
		m.diskStep()
	case choice < 13:
		m.putFile()
	case choice < 15 && m.files[name].held:
		m.tell("release %s", name)
		_, err = m.Release(m.ctx, api.PathRequest{Path: api.Path(name)})
		m.files[name].held = false
	case choice < 15:
		m.tell("hold %s", name)
		_, err = m.Hold(m.ctx, api.HoldRequest{Path: api.Path(name)})
		m.files[name].held = true
	case choice < 16:
		m.files[name].class = m.pick("high", "low")
		m.tell("reclass %s as %s", name, m.files[name].class)
		_, err = m.Reclass(m.ctx, api.ReclassRequest{Path: api.Path(name), Class: m.files[name].class})
	case choice < 17:
		m.capacity = 4*mib + int64(118+m.rng.IntN(100))*4*kib
		m.tell("reload with capacity %d", m.capacity)
		m.text = fmt.Sprintf(modelConfig, m.capacity)
		err = m.node.Reload(m.load)
	case choice < 18: // files' own dates come from the real clock, so the jump ends before the next step
		m.tell("the date jumps a year, and back")
		m.skew.Store(int64(365*day) * int64(1-2*m.rng.IntN(2)))
		m.compare()
		m.skew.Store(0)
	default:
		m.tell("restart")
		m.stop()
		for range m.rng.IntN(4) {
			m.diskStep()
		}
		if m.rng.IntN(3) == 0 {
			m.tell("with the index lost")
			err = os.RemoveAll(m.path("state"))
		}
		m.start()
	}
	if err != nil {
		m.fail("%v", err)
	}
}

func (m *model) fail(format string, args ...any) {
	m.t.Helper()
	m.t.Fatalf("%s\nafter:\n%s", fmt.Sprintf(format, args...), strings.Join(m.story[max(len(m.story)-12, 0):], "\n"))
}

func (m *model) compare() {
	victims, _ := m.victims(0)
	m.drop(victims)
	m.reclaim()
	want, got := map[string]string{}, map[string]string{}
	for name, f := range m.files {
		want[name] = fmt.Sprint(m.classOf(name), f.bytes, f.held)
	}
	for page, err := range m.List(m.ctx, api.ListRequest{}) {
		must(m.t, err)
		for _, o := range page.Objects {
			got[strings.TrimPrefix(string(o.Path), m.path("v")+"/")] = fmt.Sprint(o.Class, o.Bytes, o.Held)
		}
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(want)), slices.Collect(maps.Keys(got))) {
		if _, modelled := want[name]; got[name] != want[name] || m.exists("v/"+name) != modelled {
			m.fail("%s is indexed as %q, and the model has %q", name, got[name], want[name])
		}
	}
	if onDisk := m.bench.files("v"); len(onDisk) != len(want) {
		m.fail("the disk has %d files, and the model %d", len(onDisk), len(want))
	}
}

// TestAgreesWithAModel runs 100 seeds under VATD_LONG=1.
func TestAgreesWithAModel(t *testing.T) {
	seeds := 4
	if os.Getenv("VATD_LONG") != "" {
		seeds = 100
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := &model{rng: rand.New(rand.NewPCG(seed, 4)), files: map[string]*modelFile{}, capacity: 4*mib + 672*kib}
			m.bench = startBench(t, fmt.Sprintf(modelConfig, m.capacity))
			for range 200 {
				m.step()
				m.compare()
			}
		})
	}
}
