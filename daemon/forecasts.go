package daemon

import (
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
)

const (
	shortestStep = 10 * time.Second
	// historyEntries bounds the epochs times classes that are read from the store at once.
	historyEntries = 2_000_000
)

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

func (n *Node) keepForecasts() {
	var outlooks []*outlook.Outlook
	for {
		s := n.current()
		if step := min(max(s.Node.Epoch, shortestStep), advisor.Step); outlooks == nil || outlooks[len(outlooks)-1].Step() != step {
			if outlooks = []*outlook.Outlook{outlook.New(advisor.Step, advisor.Steps)}; step != advisor.Step {
				outlooks = append(outlooks, outlook.New(step, 1))
			}
			past, _ := n.history(n.ctx, api.HistoryRequest{Limit: historyEntries / len(s.Classes)}) // what cannot be read is a gap
			for _, o := range outlooks {
				o.Add(past.Epochs...)
			}
		}
		for _, o := range outlooks {
			o.Refresh(n.ctx)
		}
		n.forecasts.day.Store(outlooks[0])
		n.forecasts.next.Store(outlooks[len(outlooks)-1])
		select {
		case e := <-n.forecasts.epochs:
			for _, o := range outlooks {
				o.Add(e)
			}
		case <-n.ctx.Done():
			return
		}
	}
}

// expectedRates is each class's traffic in the next epoch: its forecast, or with too short a history its recent rate.
func (n *Node) expectedRates(s *setup) map[string]flow {
	rates, next, now := n.traffic.rates(), n.forecasts.next.Load(), n.clock.Now()
	expect := func(key outlook.Key, recent float64) float64 {
		steps := next.Get(key, now).Rates(recent)
		if steps == nil {
			return recent
		}
		return stat.Mean(steps[:min(max(int(s.Node.Epoch/next.Step()), 1), len(steps))], nil)
	}
	for _, c := range s.Classes {
		recent := rates[c.Name]
		rates[c.Name] = flow{expect(outlook.Key{Class: c.Name}, recent.written), expect(outlook.Key{Class: c.Name, Reads: true}, recent.read)}
	}
	return rates
}
