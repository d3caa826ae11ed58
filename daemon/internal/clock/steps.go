package clock

import (
	"os"
	"strings"
	"time"
)

// minStep is the least change of the date that counts as a step, and not as the error of reading it.
const minStep = 100 * time.Millisecond

// Steps says by how much two dates that the system gave at different moments may be out of order.
type Steps struct {
	// Millis is the sum of all steps, ahead or back. A few steps from 1970 would overflow a Duration.
	Millis int64 `json:"ms"`
	// Last is the date just after the latest.
	Last time.Time `json:"last"`
}

func (s *Steps) add(step time.Duration, date time.Time) {
	if step.Abs() > minStep {
		s.Millis, s.Last = s.Millis+step.Abs().Milliseconds()+1, date
	}
}

// Earliest moves a date, in Unix nanoseconds, back by the steps taken since Millis was millisThen.
func (s Steps) Earliest(date, millisThen int64) int64 {
	const milli = int64(time.Millisecond)
	since := max(s.Millis-millisThen, millisThen-s.Millis) // the sum starts again if the state is lost
	return date - min(since, date/milli)*milli
}

// readTogether reads again if the goroutine was held up between the two clocks, which would look like a step.
func readTogether(wall func() time.Time) (date time.Time, up time.Duration) {
	for {
		up = uptime()
		date = wall().Round(0)
		if uptime()-up < minStep/2 {
			return date, up
		}
	}
}

// bootID is "" if the kernel does not say.
func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}
