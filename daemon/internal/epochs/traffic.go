package epochs

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/vats"
)

const (
	// pastWeight is the weight that the past keeps at the end of each epoch, so that it halves in two.
	pastWeight = 0.7
	// epochsRecalled is how many epochs a start reads. Older ones would weigh less than 0.4%.
	epochsRecalled = 16
	// minSeconds keeps a rate finite in the first instant.
	minSeconds = 1e-3
	// sampleInterval is how often the meter is read.
	sampleInterval = time.Second
)

// A Flow is a class's traffic: in bytes, or in bytes per second.
type Flow struct{ Written, Read float64 }

// A tally is the classes' traffic since some time.
type tally struct {
	since time.Time
	flows map[string]Flow
}

func (t *tally) add(class string, f Flow) {
	t.flows[class] = Flow{t.flows[class].Written + f.Written, t.flows[class].Read + f.Read}
}

// end fills in a record's traffic, and starts afresh.
func (t *tally) end(e *api.Epoch) {
	e.Duration, e.Classes = time.Since(t.since).Seconds(), []api.EpochClass{}
	for _, class := range slices.Sorted(maps.Keys(t.flows)) {
		e.Classes = append(e.Classes, api.EpochClass{Name: class, ArrivedBytes: int64(t.flows[class].Written), ReadBytes: int64(t.flows[class].Read)})
	}
	t.since = time.Now()
	clear(t.flows)
}

// Traffic counts what each class takes in and gives out. Rates are ratios of
// fading sums of bytes and of time, so a short epoch counts for little.
type Traffic struct {
	sizes atomic.Pointer[map[string]int64] // each class's mean file

	// These do not change after the start. stoppedLong says that the last epoch ended more than a forecast's step before it.
	started     time.Time
	stoppedLong bool

	mu          sync.Mutex
	epoch, step tally   // step is that of the forecasts
	total       float64 // written in this epoch
	past        map[string]Flow
	seconds     float64            // that past covers
	measured    map[string]float64 // by class, the seconds for which it has had data to be read
}

// start begins to count, going on from the recent epochs.
func (t *Traffic) start(recent []api.Epoch, now time.Time) {
	t.started, t.past, t.measured = time.Now(), map[string]Flow{}, map[string]float64{}
	t.epoch, t.step = tally{t.started, map[string]Flow{}}, tally{t.started, map[string]Flow{}}
	t.stoppedLong = len(recent) == 0 || now.Sub(recent[len(recent)-1].Time) > advisor.Step
	for _, e := range recent {
		t.rememberLocked(e)
		for _, c := range e.Classes {
			t.measured[c.Name] += e.Duration
		}
	}
}

func (t *Traffic) runningFor() time.Duration { return time.Since(t.started) }

// Add counts traffic, and returns all that has been written in this epoch.
func (t *Traffic) Add(class string, f Flow) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.epoch.add(class, f)
	t.step.add(class, f)
	t.total += f.Written
	return t.total
}

// Rates returns each class's recent bytes per second.
func (t *Traffic) Rates() map[string]Flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	rates, seconds := maps.Clone(t.past), max(t.seconds+time.Since(t.epoch.since).Seconds(), minSeconds)
	for class, f := range t.epoch.flows {
		rates[class] = Flow{rates[class].Written + f.Written, rates[class].Read + f.Read}
	}
	for class, f := range rates {
		rates[class] = Flow{f.Written / seconds, f.Read / seconds}
	}
	return rates
}

// endEpoch fills in an epoch's traffic, and starts counting the next one's.
func (t *Traffic) endEpoch(e *api.Epoch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.epoch.end(e)
	t.total = 0
	t.rememberLocked(*e)
}

// endStep returns the traffic since the last call, in the form of an epoch that ends now.
func (t *Traffic) endStep(now time.Time) api.Epoch {
	t.mu.Lock()
	defer t.mu.Unlock()
	step := api.Epoch{Time: now.UTC()}
	t.step.end(&step)
	return step
}

func (t *Traffic) rememberLocked(e api.Epoch) {
	for _, c := range e.Classes {
		t.past[c.Name] = Flow{t.past[c.Name].Written + float64(c.ArrivedBytes), t.past[c.Name].Read + float64(c.ReadBytes)}
	}
	t.seconds = pastWeight * (t.seconds + e.Duration)
	for class, f := range t.past {
		t.past[class] = Flow{pastWeight * f.Written, pastWeight * f.Read}
		if f.Written+f.Read < 1 { // less than a byte is left
			delete(t.past, class)
		}
	}
}

// MeanSize is the size of a class's mean file, or 0 if it has none.
func (t *Traffic) MeanSize(class string) int64 { return t.meanSizes()[class] }

func (t *Traffic) meanSizes() map[string]int64 {
	if sizes := t.sizes.Load(); sizes != nil {
		return *sizes
	}
	return nil
}

func (t *Traffic) noteSizes(s *vats.Setup) {
	sizes, files := map[string]int64{}, map[string]int64{}
	for _, k := range s.Keepers {
		for _, g := range k.Status().Totals.Groups {
			sizes[g.Class], files[g.Class] = sizes[g.Class]+g.Bytes, files[g.Class]+g.Files
		}
	}
	for class := range sizes {
		sizes[class] /= max(files[class], 1)
	}
	t.sizes.Store(&sizes)
}

// noteMeasured adds to the time for which the reads of each class with data have been measured.
func (t *Traffic) noteMeasured(elapsed time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for class, size := range t.meanSizes() {
		if size > 0 {
			t.measured[class] += elapsed.Seconds()
		}
	}
}

// expectedReads is a class's read load for a plan. Its configured read_rate
// gives way to the measured load over its first epoch.
func (t *Traffic) expectedReads(s *vats.Setup, class *config.Class, measured float64, storedBytes int64) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	unmeasured := max(1-t.measured[class.Name]/s.Node.Epoch.Seconds(), 0)
	return measured + unmeasured*max(class.ReadRate*float64(storedBytes)-measured, 0)
}
