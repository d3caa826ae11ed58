package epochs

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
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

	// shortestStep is the finest that a forecast gets, however short the epochs are.
	shortestStep = 10 * time.Second
	// historyEntries bounds the epochs times classes that are read from the store at once.
	historyEntries = 2_000_000
	// forecastQueue is how many epochs may wait while a forecast is being fitted.
	forecastQueue = 256
)

// A Flow is a class's traffic: in bytes, or in bytes per second.
type Flow struct{ Written, Read float64 }

// Traffic counts what each class takes in and gives out. Rates are ratios of
// fading sums of bytes and of time, so a short epoch counts for little.
type Traffic struct {
	sizes atomic.Pointer[map[string]int64] // each class's mean file

	mu       sync.Mutex
	since    time.Time // the start of this epoch
	current  map[string]Flow
	total    float64 // written in this epoch
	past     map[string]Flow
	seconds  float64            // that past covers
	measured map[string]float64 // by class, the seconds for which it has had data to be read
}

// start begins to count, going on from the recent epochs.
func (t *Traffic) start(recent []api.Epoch) {
	t.since, t.current, t.past, t.measured = time.Now(), map[string]Flow{}, map[string]Flow{}, map[string]float64{}
	for _, e := range recent {
		t.rememberLocked(e)
		for _, c := range e.Classes {
			t.measured[c.Name] += e.Duration
		}
	}
}

// Add counts traffic, and returns all that has been written in this epoch.
func (t *Traffic) Add(class string, f Flow) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.current[class] = Flow{t.current[class].Written + f.Written, t.current[class].Read + f.Read}
	t.total += f.Written
	return t.total
}

// Rates returns each class's recent bytes per second.
func (t *Traffic) Rates() map[string]Flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	rates, seconds := maps.Clone(t.past), max(t.seconds+time.Since(t.since).Seconds(), minSeconds)
	for class, f := range t.current {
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
	e.Duration, e.Classes = time.Since(t.since).Seconds(), []api.EpochClass{}
	for _, class := range slices.Sorted(maps.Keys(t.current)) {
		e.Classes = append(e.Classes, api.EpochClass{Name: class, ArrivedBytes: int64(t.current[class].Written), ReadBytes: int64(t.current[class].Read)})
	}
	t.since, t.total = time.Now(), 0
	clear(t.current)
	t.rememberLocked(*e)
	t.mu.Unlock()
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

// forecasts are worked out from the history, on a goroutine of their own.
type forecasts struct {
	epochs chan api.Epoch
	// day looks a day ahead, for migration. next is for the next epoch, and is
	// the same unless epochs are shorter than day's steps. Both start as nil.
	day, next atomic.Pointer[outlook.Outlook]
}

// note does not wait. An epoch that finds the queue full is a gap in the history.
func (f *forecasts) note(e api.Epoch) {
	select {
	case f.epochs <- e:
	default:
	}
}

// DayAhead returns the forecasts for the next day, or nil at first.
func (p *Planner) DayAhead() *outlook.Outlook { return p.forecasts.day.Load() }

// KeepForecasts brings the forecasts up to date after each epoch, until ctx ends.
func (p *Planner) KeepForecasts(ctx context.Context) {
	var outlooks []*outlook.Outlook
	for {
		s := p.Vats.Current()
		if step := min(max(s.Node.Epoch, shortestStep), advisor.Step); outlooks == nil || outlooks[len(outlooks)-1].Step() != step {
			outlooks = []*outlook.Outlook{outlook.New(advisor.Step, advisor.Steps)}
			if step != advisor.Step {
				outlooks = append(outlooks, outlook.New(step, 1))
			}
			past, _ := p.History(ctx, api.HistoryRequest{Limit: historyEntries / len(s.Classes)}) // what cannot be read is a gap
			for _, o := range outlooks {
				o.Add(past.Epochs...)
			}
		}
		for _, o := range outlooks {
			o.Refresh(ctx)
		}
		p.forecasts.day.Store(outlooks[0])
		p.forecasts.next.Store(outlooks[len(outlooks)-1])
		select {
		case e := <-p.forecasts.epochs:
			for _, o := range outlooks {
				o.Add(e)
			}
		case <-ctx.Done():
			return
		}
	}
}

// expectedRates is each class's traffic in the next epoch: its forecast, or with too short a history its recent rate.
func (p *Planner) expectedRates(s *vats.Setup) map[string]Flow {
	rates, next, now := p.Traffic.Rates(), p.forecasts.next.Load(), p.Clock.Now()
	expect := func(key outlook.Key, recent float64) float64 {
		steps := next.Get(key, now).Rates(recent)
		if steps == nil {
			return recent
		}
		return stat.Mean(steps[:min(max(int(s.Node.Epoch/next.Step()), 1), len(steps))], nil)
	}
	for _, c := range s.Classes {
		recent := rates[c.Name]
		rates[c.Name] = Flow{expect(outlook.Key{Class: c.Name}, recent.Written), expect(outlook.Key{Class: c.Name, Reads: true}, recent.Read)}
	}
	return rates
}
