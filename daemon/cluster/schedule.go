package cluster

import (
	"context"
	"sync"
	"time"
)

// replanPause is the least time between epochs that Replan asks for, so that a
// flapping vat cannot keep the solver busy.
const replanPause = time.Second

// schedule holds the settings, and says when an epoch is due.
type schedule struct {
	soon    chan struct{} // an epoch is wanted, after replanPause
	now     chan struct{} // an epoch is wanted, and someone waits for it
	changed chan struct{}

	mu       sync.Mutex
	settings Settings
}

func newSchedule(s Settings) *schedule {
	return &schedule{soon: make(chan struct{}, 1), now: make(chan struct{}, 1), changed: make(chan struct{}, 1), settings: s}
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
	signal(s.changed)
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
		unsignal(s.soon)
		unsignal(s.now)
		began, asked = time.Now(), false
		epoch()
		notBefore = time.Now().Add(replanPause)
	}
}

// signal wakes whoever waits on a channel of capacity 1, now or later.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func unsignal(c <-chan struct{}) {
	select {
	case <-c:
	default:
	}
}
