package clock

import (
	"testing"
	"time"
)

func TestStepsAreSummed(t *testing.T) {
	var offset, holdUp time.Duration
	wall := func() time.Time {
		time.Sleep(holdUp)
		holdUp = 0
		return time.Now().Add(offset)
	}
	c := New(wall, Saved{})
	want := func(when string, sum time.Duration) {
		t.Helper()
		if got := time.Duration(c.Read().Steps.Millis) * time.Millisecond; got.Round(time.Minute) != sum || sum == 0 && got != 0 {
			t.Fatalf("%s, the steps come to %v, want %v", when, got, sum)
		}
	}
	holdUp = 2 * minStep
	want("after a slow reading", 0)
	offset -= 10 * time.Minute
	want("after a step back", 10*time.Minute)
	offset += 2 * time.Hour
	c.Accept()
	want("after an accepted jump", 130*time.Minute)

	last := c.Read()
	last.Boot = "another"
	offset -= 5 * time.Minute
	c = New(wall, last)
	want("after a step back while switched off", 135*time.Minute+maxStep)
	if last = c.Read(); last.Boot != "" {
		offset += 5 * time.Minute
		c = New(wall, last)
		want("after a step ahead between two runs", 140*time.Minute+maxStep)
	}
}
