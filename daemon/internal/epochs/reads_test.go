package epochs

import (
	"math"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/store"
)

// Vat a holds a gigabyte of the last six days, and vat b one that is older. The class is read at 6 MB a second, and
// a's disk at 1 MB a second more for no class. In the next two hours, two gigabytes come.
func TestReportedReadsFollowTheAgesThatAreRead(t *testing.T) {
	const gigabyte, load, unclassed = 1e9, 6e6, 1e6
	now := time.Now()
	span := func(youngest, oldest time.Duration) []store.Span {
		return []store.Span{{Newest: now.Add(-youngest).UnixNano(), Oldest: now.Add(-oldest).UnixNano(), Files: 1000, Bytes: gigabyte}}
	}
	var newest, lastWeek readload.Reads
	newest.ByAge[readload.BandOf(time.Minute)] = readload.Bulk(load)
	lastWeek.ByAge[readload.BandOf(8*24*time.Hour)] = readload.Bulk(load)
	for name, c := range map[string]struct {
		reads           readload.Reads
		onNew, onA, onB float64
	}{
		"readers follow new data": {newest, load, unclassed, 0},
		"readers keep to old":     {lastWeek, 0, unclassed, load},
		"ages are not known":      {readload.Reads{Undated: readload.Bulk(load)}, load / 2, unclassed + load/4, load / 4},
	} {
		var p Planner
		p.Levels.Sample("a", readload.Load{Unclassed: readload.Bulk(unclassed), Reads: map[string]readload.Reads{"c": c.reads}}, time.Second, time.Hour)
		r := cluster.Report{Vats: []cluster.VatReport{{Name: "a"}, {Name: "b"}}}
		holding := func(vat string, spans []store.Span) vatReads {
			return p.vatReads(vat, &store.Totals{Groups: []store.Group{{Label: store.Label{Class: "c"}, Spans: spans}}}, &r)
		}
		class := cluster.ClassReport{Name: "c", Incoming: 2 * gigabyte, ReadLoad: load, StoredBytes: 2 * gigabyte}
		applyReads(&class, load, []vatReads{holding("a", span(0, 6*24*time.Hour)), holding("b", span(8*24*time.Hour, 9*24*time.Hour))}, now, 2*time.Hour)
		onNew, onA, onB := class.ByAge.New*class.Incoming, r.Vats[0].ReadLoad, r.Vats[1].ReadLoad
		if math.Abs(onNew-c.onNew)+math.Abs(onA-c.onA)+math.Abs(onB-c.onB) > 1 {
			t.Errorf("%s: new data, a and b get %g, %g and %g; want %g, %g and %g", name, onNew, onA, onB, c.onNew, c.onA, c.onB)
		}
	}
}
