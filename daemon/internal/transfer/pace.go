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
	// review is how often a pace looks at the load again.
	review = time.Second
)

// A Gate is a move's standing on one vat.
type Gate interface {
	// Admit makes the move a stream of that many bytes a second. If it cannot, the last rate stands.
	Admit(rate float64) error
	// Utilisation is how busy the vat is with everything but moves, from 0 to 1.
	Utilisation() float64
	// Read tells of bytes that the move has read, so that they do not count as load.
	Read(bytes int64)
	Close()
}

// A Pace holds one end of a move to its speed. It is for one goroutine.
type Pace struct {
	gate     Gate
	planned  func() float64
	expected float64
	limiter  *rate.Limiter
	reviewed time.Time
}

// NewPace admits a move through gate, at the planned speed or else at the highest
// half, quarter and so on of it. The move slows down while the vat is busier than
// expected. Close the gate afterwards, also on an error.
func NewPace(gate Gate, expected float64, planned func() float64) (*Pace, error) {
	p := &Pace{gate: gate, planned: planned, expected: expected, limiter: rate.NewLimiter(slowest, minChunk)}
	return p, p.review()
}

func (p *Pace) review() error {
	p.reviewed = time.Now()
	speed := max(p.planned()*min(migration.Speed(p.gate.Utilisation(), 1)/migration.Speed(p.expected, 1), 1), 1)
	for ; ; speed /= 2 {
		err := p.gate.Admit(speed)
		if err == nil {
			p.limiter.SetLimit(rate.Limit(speed))
			p.limiter.SetBurst(max(int(speed/4), minChunk)) // enough to make up for a pause to sync
			return nil
		} else if speed <= slowest {
			return api.Errorf(api.CodeRefused, "the move is not admitted: %v", err)
		}
	}
}

// Rate is the speed allowed now.
func (p *Pace) Rate() float64 { return float64(p.limiter.Limit()) }

// chunk is how much to copy at a time, in whole blocks.
func (p *Pace) chunk() int64 { return int64(min(p.limiter.Burst(), maxFrame) &^ (minChunk - 1)) }

func (p *Pace) wait(ctx context.Context, bytes int64) error {
	for bytes > 0 {
		if time.Since(p.reviewed) > review {
			_ = p.review() // it stays admitted at the rate that it has
		}
		n := min(bytes, p.chunk())
		if err := p.limiter.WaitN(ctx, int(n)); err != nil {
			return err
		}
		bytes -= n
	}
	return ctx.Err()
}
