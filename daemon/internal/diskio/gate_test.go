package diskio

import (
	"context"
	"errors"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vatd-project/vatd/policy/device"
)

// quarter lets a commit, which costs 40 ms, start every 160 ms.
var quarter = Allowance{Disk: "d", Model: device.Model{Seek: 0.01, Bandwidth: 1e8}, Share: 0.25, Piece: 1 << 20}

// commits has writers on both vats commit 100 files in all, and returns the seconds that this takes.
func commits(t *testing.T, gs *Gates, admitted bool, each time.Duration) float64 {
	var writers sync.WaitGroup
	start := time.Now()
	for i := range 10 {
		writers.Go(func() {
			for range 10 {
				if err := gs.Of([]string{"a", "b"}[i%2]).Commit(t.Context(), admitted, func() error { time.Sleep(each); return nil }); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	return time.Since(start).Seconds()
}

func TestTheVatsOfADiskKeepToItsShare(t *testing.T) {
	both := map[string]Allowance{"a": quarter, "b": quarter}
	for name, c := range map[string]struct {
		limits   map[string]Allowance
		admitted bool
		each     time.Duration
		want     float64
	}{
		"without streams":           {nil, false, 40 * time.Millisecond, 0.4},
		"a stream's own":            {both, true, 40 * time.Millisecond, 0.4},
		"beside streams":            {both, false, 40 * time.Millisecond, 16},
		"kept waiting by a stream":  {both, false, 100 * time.Millisecond, 16},
		"quicker than the model is": {both, false, 10 * time.Millisecond, 4},
	} {
		synctest.Test(t, func(t *testing.T) {
			var gs Gates
			gs.Limit(c.limits)
			// The first and the last piece make a difference of up to one spacing each.
			if took := commits(t, &gs, c.admitted, c.each); math.Abs(took-c.want) > min(2*0.16, c.want/10) {
				t.Errorf("%s: %g s, want %g", name, took, c.want)
			}
		})
	}
}

func TestWaitingEndsWithTheLastStreamOrTheCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var gs Gates
		gs.Limit(map[string]Allowance{"a": quarter})
		done := gs.Of("a").Owe()
		time.Sleep(time.Hour)
		done()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := gs.Of("a").Commit(ctx, false, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a caller that gave up got %v", err)
		}
		time.AfterFunc(time.Second, func() { gs.Limit(nil) })
		if took := commits(t, &gs, false, 0); took != 1 {
			t.Errorf("the gate opened after %g s", took)
		}
	})
}

func TestAChoreGetsItsTurnsAmongWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var gs Gates
		gs.Limit(map[string]Allowance{"a": quarter, "b": quarter})
		woken, ended := make(chan struct{}, 1), make(chan float64)
		chore, turns := Chore{Gate: gs.Of("a"), Wake: func() { woken <- struct{}{} }}, 0
		go func() { ended <- commits(t, &gs, false, 40*time.Millisecond) }()
		for turns < 5 {
			done, now := chore.Begin()
			if !now {
				<-woken
				continue
			}
			time.Sleep(100 * time.Millisecond)
			done()
			turns++
		}
		// The writers have paid for the chore's half second.
		if took := <-ended; math.Abs(took-18) > 0.3 {
			t.Errorf("the writers took %g s", took)
		}
	})
}
