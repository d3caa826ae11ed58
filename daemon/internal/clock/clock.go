// Package clock tells the time by which files are aged. It follows the system's
// date through small corrections, but when the date jumps it goes on counting
// from where it was, so that a wrong date cannot expire a year of data.
package clock

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxStep is the largest change of the date that is believed.
	maxStep = time.Hour
	// maxDowntime is the longest gap between two runs that is believed. Across a restart
	// a jump ahead cannot be told from time spent switched off.
	maxDowntime = 14 * 24 * time.Hour
	// slack is how far ahead a writer's clock may be.
	slack = time.Minute
)

// Saved is what a Clock remembers across restarts.
type Saved struct {
	Now time.Time `json:"now"`
	// Skew is how far the system's date was ahead of Now.
	Skew time.Duration `json:"skew_ns"`
	// SteppedTo is the system's date just after it jumped.
	SteppedTo time.Time `json:"stepped_to,omitzero"`
	// Era counts the jumps that an admin has accepted.
	Era int `json:"era"`
	// Steps counts every change of the system's date, believed or not.
	Steps Steps `json:"steps,omitzero"`
	// Boot names the kernel's run, and Uptime is how long that had lasted at Now.
	Boot   string        `json:"boot,omitempty"`
	Uptime time.Duration `json:"uptime_ns,omitempty"`
}

// A Clock is safe for concurrent use.
type Clock struct {
	wall func() time.Time

	mu    sync.Mutex
	state Saved
	date  time.Time // the system's, when state.Now was read
}

// New returns a clock that goes on from last, which is zero on a first run.
func New(wall func() time.Time, last Saved) *Clock {
	date, up := readTogether(wall)
	c := &Clock{wall: wall, state: last, date: date}
	c.state.Boot, c.state.Uptime = bootID(), up
	if passed := date.Sub(last.Now.Add(last.Skew)); last.Boot != "" && last.Boot == c.state.Boot {
		c.state.Steps.add(passed-(up-last.Uptime), date)
	} else if passed < 0 { // the time spent switched off hides a part of the step
		c.state.Steps.add(passed-maxStep, date)
	}
	plausible := func(t time.Time) bool { return t.Sub(last.Now) > -maxStep && t.Sub(last.Now) < maxDowntime }
	if stillOff := date.Add(-last.Skew); last.Now.IsZero() {
		c.state.Now = date
	} else if plausible(stillOff) {
		c.state.Now = stillOff
	} else if plausible(date) {
		c.state.Now = date
	}
	return c
}

// uptime counts through suspend, which Go's monotonic clock does not.
func uptime() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // in every kernel since 2.6.39
	return time.Duration(ts.Nano())
}

// Read returns the clock's whole state as of now.
func (c *Clock) Read() Saved {
	c.mu.Lock()
	defer c.mu.Unlock()
	date, up := readTogether(c.wall)
	passed := up - c.state.Uptime
	steady := c.state.Now.Add(passed)
	c.state.Steps.add(date.Sub(c.date)-passed, date)
	c.date, c.state.Uptime = date, up
	skew := date.Sub(steady)
	switch {
	case skew.Abs() < maxStep:
		steady, skew, c.state.SteppedTo = date, 0, time.Time{}
	case (skew - c.state.Skew).Abs() > time.Minute:
		c.state.SteppedTo = date
	}
	c.state.Now, c.state.Skew = steady, skew
	return c.state
}

// Now is the time to age files by.
func (c *Clock) Now() time.Time { return c.Read().Now }

// Accept takes the system's date as right.
func (c *Clock) Accept() {
	if c.Read().Skew == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Now, c.state.Skew, c.state.SteppedTo = c.date, 0, time.Time{}
	c.state.Era++
}

// earliest is a date before which a file's own means "not set": the epochs of
// Unix and of FAT and zip.
var earliest = time.Date(1981, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano()

// Written gives the time that a file's age counts from, out of its modification
// and change times in Unix nanoseconds. misdated says that the first was unbelievable.
func (s Saved) Written(modified, changed int64) (written int64, misdated bool) {
	now, slack := s.Now.UnixNano(), int64(slack)
	for i, t := range [...]int64{modified, changed} {
		if s.Skew != 0 && t >= s.SteppedTo.UnixNano()-slack && t <= now+int64(s.Skew)+slack {
			return t - int64(s.Skew), i > 0 // stamped by the wrong clock
		}
		if (t >= earliest || now < earliest) && t <= now+slack {
			return t, i > 0
		}
	}
	return now, true
}

// Stamped gives a time that the kernel has put on a file, in the terms of Written.
func (s Saved) Stamped(t int64) int64 {
	believed, _ := s.Written(t, t)
	return believed
}

// Believes reports whether a file can be from that date: it is neither an epoch nor in the future.
func (s Saved) Believes(date time.Time) bool {
	return date.UnixNano() >= earliest && date.Sub(s.Now) <= slack
}
