package fleet

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestExpiringForgetsAndStaysSmall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lifetime = 10
		var e expiring[int, int]
		for i := 1; i < 1000; i++ {
			e.put(i, i, lifetime*time.Second)
			oldest := max(i-lifetime+1, 1)
			if e.get(oldest) != oldest || e.get(oldest-1) != 0 || len(e.entries) > 2*lifetime+1 {
				t.Fatalf("at %d it holds %v", i, e.entries)
			}
			time.Sleep(time.Second)
		}
		e.forget(999)
		if e.get(999) != 0 {
			t.Error("it kept what it was to forget")
		}
	})
}
