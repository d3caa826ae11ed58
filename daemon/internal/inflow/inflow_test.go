package inflow

import (
	"math"
	"testing"
	"time"
)

func TestWhoIsFixed(t *testing.T) {
	var m Meter
	now := time.Unix(0, 0)
	for range 600 {
		now = now.Add(time.Second)
		m.Add("fixed", "c", Arrival{Written: 3000}, now)
		m.Add("asked", "c", Arrival{Written: 2000, Placed: 1500}, now) // its sizes are guessed too low
		m.Add("put", "c", Arrival{Put: 1000}, now)
		m.Add("moved", "c", Arrival{Moved: 9000, Written: 100}, now)
	}
	for vat, want := range map[string]bool{"fixed": true, "asked": false, "put": false, "moved": false, "idle": false} {
		if got := m.Of(vat, now).Fixed; got != want {
			t.Errorf("vat %s: fixed is %t", vat, got)
		}
	}
	if shares := m.FixedShares("c", now); len(shares) != 2 || math.Abs(shares["fixed"]-3000.0/6100) > 1e-9 {
		t.Errorf("the fixed shares are %v", shares)
	}
	if rate := m.Of("fixed", now).Rate; math.Abs(rate/3000-1) > 0.1 {
		t.Errorf("3000 bytes a second are measured as %.0f", rate)
	}
}

func TestASegmentIsRememberedUntilTheNext(t *testing.T) {
	var m Meter
	start := time.Unix(0, 0)
	m.Add("v", "c", Arrival{Written: 1 << 30}, start)
	if flow := m.Of("v", start.Add(time.Hour)); flow.Burst < 1<<29 || flow.Rate > 1 || !flow.Fixed {
		t.Errorf("after an hour: %+v", flow)
	}
	if flow := m.Of("v", start.Add(72*time.Hour)); flow.Burst != 0 {
		t.Errorf("after three days: %+v", flow)
	}
}
