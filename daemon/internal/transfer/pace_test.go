package transfer

import (
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

type fixedGate struct{ most, utilisation float64 }

func (g *fixedGate) Admit(rate float64) float64 { return min(rate, g.most) }
func (g *fixedGate) Utilisation() float64       { return g.utilisation }
func (g *fixedGate) Own(string) func()          { return func() {} }

func TestPaceFollowsThePlanTheLoadAndAdmission(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := &fixedGate{}
		pace, err := NewPace(gate, 0.2, func() float64 { return 10e6 })
		if !errors.Is(err, ErrNotAdmitted) {
			t.Errorf("with nothing granted: %v", err)
		}
		for _, c := range []struct {
			gate fixedGate
			want float64
		}{
			{fixedGate{1e9, 0}, 10e6},
			{fixedGate{1e9, 0.2}, 10e6},
			{fixedGate{1e9, 0.6}, 2.5e6}, // 0.4 × 0.5 against 0.8 × 1
			{fixedGate{1e6, 0.2}, 1e6},
		} {
			*gate = c.gate
			start := time.Now()
			if err := pace.wait(t.Context(), int64(200*c.want)); err != nil {
				t.Fatal(err)
			}
			if took := time.Since(start).Seconds(); math.Abs(took-200) > 5 {
				t.Errorf("%+v: 200 seconds' worth took %g", c.gate, took)
			}
		}
	})
}
