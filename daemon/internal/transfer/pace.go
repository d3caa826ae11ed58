package transfer

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/migration"
)

const (
	minChunk = 4096
	// slowest is the rate below which a move is not worth admitting.
	slowest = 32 << 10
	// reviewEvery is how often a pace looks at the load again.
	reviewEvery = time.Second
)

// ErrNotAdmitted means that a move has to wait for the streams on one of its vats.
var ErrNotAdmitted = api.Errorf(api.CodeRefused, "the streams on the disk leave no time for a move")

// A Gate is a move's standing on one vat.
type Gate interface {
	// Admit returns how many of those bytes a second break no promise.
	Admit(rate float64) (granted float64)
	// Utilisation is how busy the vat is with everything but moves, from 0 to 1.
	Utilisation() float64
	// Own keeps the move's reads of a path from counting as load, until done is called.
	Own(path string) (done func())
}

// A Pace holds one end of a move to its speed. It is for one goroutine.
type Pace struct {
	gate     Gate
	planned  func() float64
	expected float64
	limiter  *rate.Limiter
	reviewed time.Time
}

// NewPace admits a move through gate, at as much of the planned speed
// as it grants. The move slows down while the vat is busier than
// expected.
func NewPace(gate Gate, expected float64, planned func() float64) (*Pace, error) {
	p := &Pace{gate: gate, planned: planned, expected: expected, limiter: rate.NewLimiter(slowest, minChunk)}
	return p, p.Review()
}

// Review asks the gate again, and returns ErrNotAdmitted if the move should pause.
func (p *Pace) Review() error {
	p.reviewed = time.Now()
	speed := max(p.planned()*min(migration.Speed(p.gate.Utilisation(), 1)/migration.Speed(p.expected, 1), 1), 1)
	granted := p.gate.Admit(speed)
	// A file that is half copied cannot wait for long, so it creeps on.
	p.limiter.SetLimit(rate.Limit(max(granted, min(speed, slowest))))
	p.limiter.SetBurst(max(int(granted/4), minChunk)) // enough to make up for a pause to sync
	if granted < min(speed, slowest)/2 {
		return ErrNotAdmitted
	}
	return nil
}

// Rate is the speed allowed now.
func (p *Pace) Rate() float64 { return float64(p.limiter.Limit()) }

// chunk is how much to copy at a time, in whole blocks.
func (p *Pace) chunk() int64 { return int64(min(p.limiter.Burst(), maxFrame) &^ (minChunk - 1)) }

func (p *Pace) wait(ctx context.Context, bytes int64) error {
	for bytes > 0 {
		if time.Since(p.reviewed) > reviewEvery {
			_ = p.Review() // the next batch asks again
		}
		n := min(bytes, p.chunk())
		if err := p.limiter.WaitN(ctx, int(n)); err != nil {
			return err
		}
		bytes -= n
	}
	return ctx.Err()
}
