package objects

import (
	"context"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

// NameLocks lets one write at a time at each object, whichever vats they go to.
type NameLocks struct {
	held sync.Map // by path, a channel that is closed when it is released
}

// NameWait is how long a write waits for another to the same name.
const NameWait = 10 * time.Second

// Lock waits until no other write has the path.
func (l *NameLocks) Lock(ctx context.Context, path string) (unlock func(), err error) {
	for released := make(chan struct{}); ; {
		other, taken := l.held.LoadOrStore(path, released)
		if !taken {
			return func() {
				l.held.Delete(path)
				close(released)
			}, nil
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(NameWait):
			return nil, api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path)
		}
	}
}

// Taken reports whether a write has the path.
func (l *NameLocks) Taken(path string) bool {
	_, taken := l.held.Load(path)
	return taken
}

// AwaitIdle gives the writes that were cut off time to remove their drafts.
func (l *NameLocks) AwaitIdle(patience time.Duration) {
	deadline := time.Now().Add(patience)
	for _, released := range l.held.Range {
		wake.After(context.Background(), time.Until(deadline), released.(chan struct{}))
	}
}
