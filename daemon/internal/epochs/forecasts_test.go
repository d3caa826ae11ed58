package epochs

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
)

// officeHours is 1000 bytes a second from nine to five on working days, and 100 otherwise.
func officeHours(at time.Time) float64 {
	if at = at.UTC(); at.Hour() >= 9 && at.Hour() < 17 && at.Weekday() != time.Saturday && at.Weekday() != time.Sunday {
		return 1000
	}
	return 100
}

// No epoch is on record, so their length cannot matter to what is remembered.
func TestForecastsKeepTheWeekThroughRestarts(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		state, err := store.Open(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		defer state.Close()
		var last []api.Epoch
		start := func() (f *forecasts, stop func()) {
			f = newForecasts(&Traffic{}, state, time.Now)
			f.traffic.start(last, time.Now())
			ctx, cancel := context.WithCancel(t.Context())
			go f.keep(ctx, 1)
			synctest.Wait()
			return f, func() { cancel(); synctest.Wait() }
		}
		january := func(day, hour int) time.Time { return time.Date(2000, 1, day, hour, 0, 0, 0, time.UTC) }

		// The clock starts on Saturday the 1st. The daemon runs until the small hours of the fourth Saturday.
		f, stop := start()
		for time.Now().Before(january(22, 3)) {
			time.Sleep(15 * time.Minute)
			f.traffic.Add("video", Flow{Written: 1800 * officeHours(time.Now()), Read: 3600 * officeHours(time.Now())})
			time.Sleep(15 * time.Minute)
		}
		stop()
		last = []api.Epoch{{Time: time.Now(), Duration: 1}}

		// It starts again as offices would open on that Saturday, and on the Monday.
		for _, at := range []time.Time{january(22, 9), january(24, 9)} {
			time.Sleep(time.Until(at))
			f, stop = start()
			for _, epoch := range []time.Duration{time.Second, 7 * time.Minute, 30 * time.Minute, 8 * time.Hour} {
				got, want := f.expected("video", Flow{Written: 7}, epoch), officeHours(at)
				if math.Abs(got.Written/want-1) > 0.05 || math.Abs(got.Read/want-2) > 0.1 {
					t.Errorf("on %s, with epochs of %s: %+v, want %g written and twice that read", at.Weekday(), epoch, got, want)
				}
			}
			time.Sleep(time.Minute)
			if got := f.expected("video", Flow{Written: 7}, time.Second); got.Written != 7 {
				t.Errorf("after sixty short epochs %+v is expected, and not their own rate", got)
			}
			stop()
		}
	})
}
