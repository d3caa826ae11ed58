package mover

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const tick = time.Second

// Run works until ctx ends, and then gives the vats' goroutines patience to wind up.
func (m *Mover) Run(ctx context.Context, patience time.Duration) {
	var workers sync.WaitGroup
	for more := true; more; more = wake.After(ctx, tick, m.wake) {
		for _, vat := range m.due() {
			workers.Go(func() {
				defer m.update(func() { delete(m.busy, vat) })
				m.work(ctx, vat)
			})
		}
	}
	done := make(chan struct{})
	go func() { workers.Wait(); m.Receiver.Close(); close(done) }()
	select {
	case <-done:
	case <-time.After(patience):
	}
	if len(m.Moves()) > 0 {
		_ = m.change(func() {}) // only the last batch's counts are at stake
	}
}

// due marks as busy, and returns, the vats that have work and no goroutine.
func (m *Mover) due() (vats []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	add := func(vat string) {
		if !m.busy[vat] {
			m.busy[vat], vats = true, append(vats, vat)
		}
	}
	for _, j := range m.Jobs {
		m.retryLocked(j)
		if m.dueLocked(j) {
			add(j.Order.From)
		}
	}
	for _, intent := range m.Intents {
		add(intent.From)
	}
	return vats
}

func (m *Mover) dueLocked(j *job) bool {
	return j.Move.State == api.MoveWaiting && !j.Order.Start.After(m.host.Now())
}

// work runs a vat's jobs in their order.
func (m *Mover) work(ctx context.Context, vat string) {
	for ctx.Err() == nil {
		m.recover(ctx, vat)
		var j *job
		jobCtx, stop := context.WithCancel(ctx)
		m.update(func() {
			if i := slices.IndexFunc(m.Jobs, func(j *job) bool { return j.Order.From == vat && m.dueLocked(j) }); i >= 0 {
				j, m.Jobs[i].stop = m.Jobs[i], stop
			}
		})
		if j != nil {
			m.run(jobCtx, j)
		}
		stop()
		if j == nil {
			return
		}
	}
}

// forgetIntent is how long a batch waits for a vat that never comes back.
const forgetIntent = 90 * 24 * time.Hour

var errNoVat = errors.New("its vat has left the configuration")

// recover settles the vat's interrupted batches, as far as both ends can be reached.
func (m *Mover) recover(ctx context.Context, vat string) {
	var trouble error
	for _, intent := range m.intents(vat) {
		var moved []transfer.Identity
		peer, err := m.host.Peer(ctx, intent.To)
		if k, found := m.host.Keeper(vat); !found {
			err = errNoVat
		} else if err == nil {
			moved, err = transfer.Recover(ctx, intent, k, peer, m.store)
		}
		if err != nil && m.host.Now().Sub(intent.Time) < forgetIntent {
			trouble = err
			continue
		}
		_ = m.change(func() { // if this is lost, Recover runs again
			m.Intents = without(m.Intents, intent)
			if i := slices.IndexFunc(m.Jobs, func(j *job) bool { return j.Move.ID == intent.Job }); i >= 0 {
				for _, id := range moved {
					m.Jobs[i].count(id.Written, id.Bytes, len(id.Names))
				}
			}
		})
	}
	if ctx.Err() == nil {
		m.host.Unsettled(vat, trouble)
	}
}

func (m *Mover) intents(vat string) []transfer.Intent {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.Intents), func(i transfer.Intent) bool { return i.From != vat })
}
