package rules

import (
	"testing"
	"time"

	"github.com/vatd-project/vatd/store"
)

func TestMinAgeCountsFromArrival(t *testing.T) {
	cfg := twoClasses(t)
	for _, c := range []struct {
		class string
		after time.Duration
		want  Reasons
	}{{"gold", 2*hour - 1, JustArrived}, {"gold", 2 * hour, 0}, {"tin", 0, 0}, {"", 0, NoClass}} {
		f := Indexed(cfg, store.File{Label: store.Label{Class: c.class}, Written: start.Add(-999 * hour).UnixNano(), Arrived: start.UnixNano()}, start.Add(c.after))
		if got := WhyKeep(Delete, f); got != c.want || WhyKeep(Move|Overwrite, f)&JustArrived != 0 {
			t.Errorf("class %q after %v: kept for %q", c.class, c.after, got.Sentences(f))
		}
	}
	s := TakeStock(cfg, &store.Totals{Groups: []store.Group{group(store.Label{Class: "gold", JustArrived: true}, 0)}}, start.Add(999*hour), nil)
	if room, _ := s.UpTo(100); room != 0 || s.ExpiredFiles != 0 {
		t.Errorf("a file that has just arrived counts as %d bytes of room, and %d expired", room, s.ExpiredFiles)
	}
}
