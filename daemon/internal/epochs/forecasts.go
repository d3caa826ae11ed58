package epochs

import (
	"context"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

const (
	// stepsKept is the outlook's six weeks of half hours, and some to spare, since a restart cuts one in two.
	stepsKept = 2300
	// historyEntries bounds the records times classes that are read from a table at once.
	historyEntries = 4_000_000
	// recentEpochs is about how many epochs the recent rate remembers.
	recentEpochs = 3
)

// forecasts are made from the traffic of each half hour. That is counted and stored apart from
// the epochs, which may be too short for their history to span a week, or too long to show a day.
type forecasts struct {
	traffic *Traffic
	store   *store.Store
	now     func() time.Time
	outlook *outlook.Outlook
}

func newForecasts(traffic *Traffic, s *store.Store, now func() time.Time) *forecasts {
	return &forecasts{traffic, s, now, outlook.New(advisor.Step, advisor.Steps)}
}

func stepTable(s *store.Store) store.Table[api.Epoch] { return store.NewTable[api.Epoch](s, "traffic") }

// latest returns up to limit records, or all for 0, oldest first.
func latest(table store.Table[api.Epoch], limit int) ([]api.Epoch, error) {
	records := []api.Epoch{}
	err := table.Backward(func(e api.Epoch) bool {
		records = append(records, e)
		return limit <= 0 || len(records) < limit
	})
	slices.Reverse(records)
	return records, err
}

// recall reads up to limit stored steps. Epochs fill in where there are none, as before a crash or an upgrade.
func (f *forecasts) recall(limit int) {
	steps, _ := latest(stepTable(f.store), limit) // what cannot be read is a gap
	epochs, _ := latest(historyTable(f.store), limit)
	var covered time.Time
	addEpochs := func(until time.Time) {
		for ; len(epochs) > 0 && !epochs[0].Time.After(until); epochs = epochs[1:] {
			if epochs[0].Time.After(covered) {
				f.outlook.Add(epochs[0])
			}
		}
	}
	for _, s := range steps {
		addEpochs(s.Time.Add(-seconds(s.Duration)))
		f.outlook.Add(s)
		covered = s.Time
	}
	started := f.now().Add(-f.traffic.runningFor())
	addEpochs(started)
	f.outlook.SkipTo(started)
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// keep stores each step's traffic and renews the forecasts until ctx ends. It then stores the step in hand.
func (f *forecasts) keep(ctx context.Context, classes int) {
	f.recall(historyEntries / max(classes, 1))
	for running := true; running; {
		f.outlook.Refresh(ctx)
		now := f.now()
		// The second keeps a timer that runs a little ahead of the date from ending the step early.
		running = wake.After(ctx, now.Truncate(advisor.Step).Add(advisor.Step+time.Second).Sub(now), nil)
		step := f.traffic.endStep(f.now())
		_ = stepTable(f.store).Append(step, stepsKept) // the store has its own alert
		f.outlook.Add(step)
	}
}

// expected is a class's traffic in the next epoch: its forecast, or else its recent rate.
func (f *forecasts) expected(class string, recent Flow, epoch time.Duration) Flow {
	now, running := f.now(), f.traffic.runningFor()
	first := now.Add(min(epoch, advisor.Step) / 2).Truncate(advisor.Step)
	if min(now.Sub(first), running) >= recentEpochs*epoch { // short epochs have measured this very step
		return recent
	}
	expect := func(key outlook.Key, recent float64) float64 {
		forecast := f.outlook.Get(key, first)
		if len(forecast.Points) == 0 {
			return recent
		}
		if f.traffic.stoppedLong && running < min(epoch, advisor.Step) { // the recent rate is that of another time of day
			recent = forecast.Points[0].Mean
		}
		return stat.Mean(forecast.Rates(recent)[:min(max(int(epoch/advisor.Step), 1), advisor.Steps)], nil)
	}
	return Flow{expect(outlook.Key{Class: class}, recent.Written), expect(outlook.Key{Class: class, Reads: true}, recent.Read)}
}

// DayAhead returns the forecasts for the next day.
func (p *Planner) DayAhead() *outlook.Outlook { return p.forecasts.outlook }

// KeepForecasts brings the forecasts up to date every half hour, until ctx ends.
func (p *Planner) KeepForecasts(ctx context.Context) {
	p.forecasts.keep(ctx, len(p.Vats.Current().Classes))
}
