package health

import (
	"math"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

func TestUsageHasTheMeasuredAgesAndRequests(t *testing.T) {
	now, disk := time.Now(), &device.Model{Seek: 0.01, Bandwidth: 100e6}
	span := func(age time.Duration) store.Span {
		return store.Span{Oldest: now.Add(-age).UnixNano(), Newest: now.Add(-age).UnixNano(), Files: 1, Bytes: 1e9}
	}
	totals := &store.Totals{Groups: []store.Group{{Label: store.Label{Class: "c"}, Spans: []store.Span{span(48 * time.Hour), span(2 * time.Hour)}}}}
	for name, c := range map[string]struct {
		read       readload.Flow
		busy, want float64
	}{
		"small random reads": {readload.Flow{Requests: 60, Bytes: 60 * 4096}, 0.6, 60},
		"large random reads": {readload.Flow{Requests: 50, Bytes: 50 * 200e3}, 0.6, 50},
		"sequential runs":    {readload.Flow{Requests: 100, Bytes: 100 * 100e3}, 0.3, 20},
	} {
		var reads readload.Reads
		reads.ByAge[readload.BandOf(2*time.Hour)] = c.read
		bands := vatUsage("a", totals, advisor.Level{Reads: map[string]readload.Reads{"c": reads}, Device: c.read, Busy: c.busy}, disk, now)
		layTraffic(bands, map[string]epochs.Flow{"c": {Read: c.read.Bytes}})
		old, young := bands[0], bands[1]
		if old.ReadLoad != 0 || math.Abs(young.ReadLoad/c.read.Bytes-1) > 1e-9 || math.Abs(young.ReadRequests-c.want) > 1e-6 {
			t.Errorf("%s: %+v, want %g requests a second on the young band alone", name, bands, c.want)
		}
	}
}
