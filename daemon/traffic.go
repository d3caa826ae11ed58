package daemon

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// memory is the weight that the past keeps at the end of each epoch.
const memory = 0.7

// flow is a class's traffic: in bytes, or in bytes per second.
type flow struct{ written, read float64 }

// traffic counts what each class takes in and gives out. Rates are ratios of
// fading sums of bytes and of time, so a short epoch counts for little.
type traffic struct {
	sizes atomic.Pointer[map[string]int64] // each class's mean file

	mu      sync.Mutex
	since   time.Time // the start of this epoch
	current map[string]flow
	total   float64 // written in this epoch
	past    map[string]flow
	seconds float64 // that past covers
}

func (t *traffic) start() {
	t.since, t.current, t.past = time.Now(), map[string]flow{}, map[string]flow{}
}

// add counts traffic, and returns all that has been written in this epoch.
func (t *traffic) add(class string, f flow) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.current[class] = flow{t.current[class].written + f.written, t.current[class].read + f.read}
	t.total += f.written
	return t.total
}

func (t *traffic) rates() map[string]flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	rates, seconds := maps.Clone(t.past), max(t.seconds+time.Since(t.since).Seconds(), 1e-3)
	for class, f := range t.current {
		rates[class] = flow{rates[class].written + f.written, rates[class].read + f.read}
	}
	for class, f := range rates {
		rates[class] = flow{f.written / seconds, f.read / seconds}
	}
	return rates
}

// endEpoch fills in an epoch's traffic, and starts counting the next one's.
func (t *traffic) endEpoch(e *api.Epoch) {
	t.mu.Lock()
	e.Duration, e.Classes = time.Since(t.since).Seconds(), []api.EpochClass{}
	for _, class := range slices.Sorted(maps.Keys(t.current)) {
		e.Classes = append(e.Classes, api.EpochClass{Name: class, ArrivedBytes: int64(t.current[class].written), ReadBytes: int64(t.current[class].read)})
	}
	t.since, t.total = time.Now(), 0
	clear(t.current)
	t.rememberLocked(*e)
	t.mu.Unlock()
}

func (t *traffic) rememberLocked(e api.Epoch) {
	for _, c := range e.Classes {
		t.past[c.Name] = flow{t.past[c.Name].written + float64(c.ArrivedBytes), t.past[c.Name].read + float64(c.ReadBytes)}
	}
	t.seconds = memory * (t.seconds + e.Duration)
	for class, f := range t.past {
		if t.past[class] = (flow{memory * f.written, memory * f.read}); f.written+f.read < 1 {
			delete(t.past, class)
		}
	}
}

// typicalSize is what a write of unknown size counts as when bytes are dealt out.
func (t *traffic) typicalSize(class string) int64 {
	var size int64
	if sizes := t.sizes.Load(); sizes != nil {
		size = (*sizes)[class]
	}
	return cmp.Or(size, 4096)
}

func (t *traffic) noteSizes(s *setup) {
	sizes, files := map[string]int64{}, map[string]int64{}
	for _, k := range s.keepers {
		for _, g := range k.Status().Totals.Groups {
			sizes[g.Class], files[g.Class] = sizes[g.Class]+g.Bytes, files[g.Class]+g.Files
		}
	}
	for class := range sizes {
		sizes[class] /= max(files[class], 1)
	}
	t.sizes.Store(&sizes)
}
