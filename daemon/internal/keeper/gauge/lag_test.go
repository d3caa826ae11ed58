package gauge

import (
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
)

func TestLagInSimulatedTime(t *testing.T) {
	const patience = 5 * time.Second
	room := rules.Room{Capacity: 1600, Headroom: 80}
	// A step deletes bytes, if any, and then finds so many in use that the index does not explain.
	type step struct {
		second               int
		deleted, unexplained int64
		pending              int64
		hopeless             bool
	}
	for name, steps := range map[string][]step{
		"space comes back late":            {{0, 100, 100, 100, false}, {1, 0, 40, 40, false}, {2, 0, 0, 0, false}},
		"a snapshot keeps it":              {{0, 100, 100, 100, false}, {5, 0, 100, 0, false}, {6, 100, 200, 100, false}, {11, 0, 200, 0, true}},
		"compressed files free a little":   {{0, 100, 90, 90, false}, {5, 0, 90, 0, false}, {6, 100, 180, 90, false}, {11, 0, 180, 0, false}},
		"a reader keeps a few small files": {{0, 10, 10, 10, false}, {5, 0, 10, 0, false}, {6, 10, 20, 10, false}, {11, 0, 20, 0, false}},
	} {
		var l lag
		before := int64(0)
		for _, s := range steps {
			now := time.Unix(int64(s.second), 0)
			l.deleted(s.deleted, before, true, now)
			l.observe(s.unexplained, true, now, patience)
			before = s.unexplained
			if l.pending() != s.pending || l.hopeless(room) != s.hopeless {
				t.Errorf("%s, at %+v: %d pending, hopeless %v", name, s, l.pending(), l.hopeless(room))
			}
		}
	}
}
