package peer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"
)

const (
	pingEvery = 500 * time.Millisecond
	pingWait  = 3 * time.Second
)

var (
	errSilent = fmt.Errorf("no answer in %v", pingWait)
	errClosed = errors.New("it has left the cluster or moved")
)

// liveness tells a slow node from a lost one. No timeout on the calls could: an
// upload may take hours, and a node that is frozen or cut off sends no error.
// It pings only while calls are in flight or the node is in trouble, and does
// not depend on etcd.
type liveness struct {
	ping func(context.Context) error
	life context.Context
	stop func()

	mu      sync.Mutex
	calls   map[*context.CancelCauseFunc]struct{}
	err     error // of the last call or ping
	pinging bool
}

func newLiveness(ping func(context.Context) error) *liveness {
	life, cancel := context.WithCancel(context.Background())
	return &liveness{ping: ping, life: life, stop: cancel, calls: map[*context.CancelCauseFunc]struct{}{}}
}

// begin admits a call, unless the node is known to be silent. One that refuses
// connections is still tried, since that costs nothing and it may be back.
func (p *liveness) begin(ctx context.Context) (_ context.Context, end func(), _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return nil, nil, errClosed
	} else if errors.Is(p.err, errSilent) {
		return nil, nil, p.err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	p.calls[&cancel] = struct{}{}
	p.watchLocked()
	return ctx, func() {
		cancel(nil)
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.calls, &cancel)
	}, nil
}

func (p *liveness) trouble() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

func (p *liveness) answered() { p.note(nil) }

func (p *liveness) failed(err error) {
	if errors.Is(err, context.DeadlineExceeded) {
		err = errSilent
	}
	p.note(err)
}

func (p *liveness) note(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.err = err
	if err != nil {
		p.watchLocked()
	}
}

func (p *liveness) watchLocked() {
	if !p.pinging {
		p.pinging = true
		go p.watch()
	}
}

func (p *liveness) watch() {
	for {
		select {
		case <-p.life.Done():
			p.endCalls(errClosed)
			return
		case <-time.After(pingEvery):
		}
		if p.rest() {
			return
		}
		ctx, cancel := context.WithTimeout(p.life, pingWait)
		err := p.ping(ctx)
		cancel()
		// A node that refuses new connections may be finishing its calls before it stops.
		p.failed(err)
		if errors.Is(err, context.DeadlineExceeded) || isUnroutable(err) {
			p.endCalls(p.trouble())
		}
	}
}

// rest ends the pinging if there is no need for it.
func (p *liveness) rest() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pinging = len(p.calls) > 0 || p.err != nil
	return !p.pinging
}

func (p *liveness) endCalls(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for cancel := range p.calls {
		(*cancel)(cause)
	}
}

func isUnroutable(err error) bool {
	return errors.Is(err, syscall.EHOSTUNREACH) || errors.Is(err, syscall.ENETUNREACH)
}
