package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/wake"
)

// replanPause is the least time between epochs that Replan asks for, so that a
// flapping vat cannot keep the solver busy.
const replanPause = time.Second

// schedule holds the settings, and says when an epoch is due.
type schedule struct {
	soon    wake.Signal // an epoch is wanted, after replanPause
	now     wake.Signal // an epoch is wanted, and someone waits for it
	changed wake.Signal

	mu       sync.Mutex
	settings Settings
}

func newSchedule(s Settings) *schedule {
	return &schedule{soon: wake.NewSignal(), now: wake.NewSignal(), changed: wake.NewSignal(), settings: s}
}

func (s *schedule) current() Settings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.settings
}

func (s *schedule) configure(next Settings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next.Node, next.Last = s.settings.Node, s.settings.Last
	s.settings = next
	s.changed.Send()
}

// run calls epoch every period, and sooner when asked, until ctx ends. It keeps
// to the monotonic clock, so a change of the date neither skips nor adds one.
func (s *schedule) run(ctx context.Context, epoch func()) {
	began := time.Now()
	var notBefore time.Time
	asked := false
	for ctx.Err() == nil {
		due := began.Add(s.current().Epoch)
		if asked && notBefore.Before(due) {
			due = notBefore
		}
		select {
		case <-ctx.Done():
			return
		case <-s.changed:
			continue
		case <-s.soon:
			asked = true
			continue
		case <-s.now:
		case <-time.After(time.Until(due)):
		}
		// This epoch answers every request made before it.
		dropSignal(s.soon)
		dropSignal(s.now)
		began, asked = time.Now(), false
		epoch()
		notBefore = time.Now().Add(replanPause)
	}
}

func dropSignal(c <-chan struct{}) {
	select {
	case <-c:
	default:
	}
}
