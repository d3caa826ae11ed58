package outlook

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

var midnight = time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)

// officeHours is 1000 bytes a second from nine to five, and 100 otherwise.
func officeHours(at time.Time) float64 {
	if at.Hour() >= 9 && at.Hour() < 17 {
		return 1000
	}
	return 100
}

// history has epochs of uneven length up to end, and none on the third afternoon.
func history(end time.Time) (epochs []api.Epoch) {
	r := rand.New(rand.NewPCG(1, 1))
	for at := midnight; at.Before(end); {
		e := api.Epoch{Classes: []api.EpochClass{{Name: "video"}}}
		for range 1 + r.IntN(20) {
			if at.Before(end) {
				e.Classes[0].ArrivedBytes += int64(60 * officeHours(at))
				e.Duration, at = e.Duration+60, at.Add(time.Minute)
			}
		}
		if e.Time = at; at.Day() != 7 || at.Hour() < 12 {
			epochs = append(epochs, e)
		}
	}
	return epochs
}

func TestForeseesTheMorningFromUnevenEpochs(t *testing.T) {
	now, o := midnight.Add(10*24*time.Hour+8*time.Hour), New(30*time.Minute, 48)
	epochs := history(now)
	o.Add(epochs...)
	o.Add(epochs[len(epochs)-2:]...)
	o.Refresh(t.Context())
	f := o.Get(Key{Class: "video"}, now)
	rates := f.Rates(100)
	for _, step := range []int{0, 4, 14, 22, 47} {
		if want := officeHours(now.Add(time.Duration(step) * o.step)); math.Abs(rates[step]-want) > 0.05*want {
			t.Errorf("step %d: %g, want %g", step, rates[step], want)
		}
	}
	if later := o.Get(Key{Class: "video"}, now.Add(2*time.Hour)).Rates(100); later[0] != rates[4] {
		t.Errorf("two hours on, the forecast starts with %g, want %g", later[0], rates[4])
	}
	if surged := f.Rates(5000); surged[0] != 5000 || surged[4] < 5800 {
		t.Errorf("after a surge the forecast is %g and %g", surged[0], surged[4])
	}
	o.Add(api.Epoch{Time: now.Add(time.Hour), Duration: 3600, Classes: []api.EpochClass{{Name: "video", ArrivedBytes: 3600 * 100}}})
	o.Refresh(t.Context())
	// Epochs that span nine o'clock blur the first step of the morning, so the second is looked at.
	if nine := o.Get(Key{Class: "video"}, now.Add(time.Hour)).Rates(90); math.Abs(nine[1]-990) > 5 {
		t.Errorf("after a night that was a little quieter than usual, the morning is forecast as %g", nine[:2])
	}
	if o.Get(Key{"video", true}, now).Rates(1) != nil || o.Get(Key{Class: "video"}, now.Add(24*time.Hour)).Rates(1) != nil {
		t.Error("there is a forecast of reads that never happened, or from a day-old history")
	}
}
