package mount

import (
	"context"
	"errors"

	"github.com/vatd-project/vatd/daemon/internal/handover"
	"github.com/vatd-project/vatd/vat"
)

type deferral struct{ handover.Lock }

func (d deferral) discard() { d.Release() }

// deferMoves waits for the moves that are just ending, and lets no other end until resume.
// It waits no longer than for a hung vat, so that a stuck daemon does not stop the mount.
func (p *pool) deferMoves() (resume func()) {
	var held []deferral
	resume = func() {
		for _, d := range held {
			d.Release()
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookWait)
	defer cancel()
	waiting := p.branches()
	handover.Await(ctx, func() bool {
		answers := each(waiting, look, func(_ *branch, root int) (deferral, error) {
			lock, err := handover.Defer(root)
			return deferral{lock}, err
		})
		waiting = nil
		for _, a := range answers {
			if a.err == nil {
				held = append(held, a.value)
			} else if errors.Is(a.err, vat.ErrBusy) {
				waiting = append(waiting, a.on)
			}
		}
		return waiting == nil
	})
	return resume
}
