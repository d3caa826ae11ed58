package health

import (
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

// usageBands are the ages at which usage is cut.
var usageBands = []time.Duration{0, time.Hour, 6 * time.Hour, 24 * time.Hour, 7 * 24 * time.Hour, 30 * 24 * time.Hour, 365 * 24 * time.Hour}

// leastRun is the least size of the requests into which the kernel cuts a sequential run.
const leastRun = 64 << 10

// Usage sums the spans into bands of age, and lays each class's recent traffic on them.
func (m *Monitor) Usage() api.Usage {
	now, bands := m.Clock.Now(), []api.UsageBand{}
	for _, k := range m.Vats.Current().Keepers {
		bands = append(bands, vatUsage(k.Name(), k.Status().Totals, m.Planner.Levels.Get(k.Name()), m.Model(k), now)...)
	}
	layTraffic(bands, m.Traffic.Rates())
	return api.Usage{Bands: bands}
}

// vatUsage gives each band the reads that were measured on the vat, and its requests for each byte written.
func vatUsage(vat string, totals *store.Totals, level advisor.Level, model *device.Model, now time.Time) (bands []api.UsageBand) {
	stored := map[string]*readload.Ages{}
	for _, g := range totals.Groups {
		if stored[g.Class] == nil {
			stored[g.Class] = &readload.Ages{}
		}
		stored[g.Class].AddSpans(now, g.Spans...)
	}
	for _, g := range totals.Groups {
		if g.Class == "" {
			continue
		}
		rates, last := level.Reads[g.Class].Rates(*stored[g.Class]), -1
		for _, span := range g.Spans { // oldest first
			age, band := now.Sub(time.Unix(0, span.Oldest/2+span.Newest/2)), 0
			for band+1 < len(usageBands) && age >= usageBands[band+1] {
				band++
			}
			if band != last {
				b := api.UsageBand{Vat: vat, Class: g.Class, MinAge: usageBands[band].Seconds(), MaxAge: age.Seconds(), WriteRequests: seeksPerByte(level.DeviceWrites, level, model)}
				if band+1 < len(usageBands) {
					b.MaxAge = usageBands[band+1].Seconds()
				}
				bands, last = append(bands, b), band
			}
			var ages readload.Ages
			ages.AddSpans(now, span)
			b, read := &bands[len(bands)-1], rates.On(ages)
			b.Files, b.Bytes, b.ReadLoad = b.Files+span.Files, b.Bytes+span.Bytes, b.ReadLoad+read.Bytes
			b.ReadRequests += read.Bytes * seeksPerByte(read, level, model)
		}
	}
	return bands
}

// seeksPerByte is a flow's requests for each byte, or 0 if the disk does not count them. A sequential run is many
// requests and one seek, so where the model would have the disk busier than it was, large requests count for less.
func seeksPerByte(f readload.Flow, level advisor.Level, model *device.Model) float64 {
	if f.Bytes == 0 || level.Device.Requests == 0 {
		return 0
	}
	if model == nil || model.Seek == 0 || f.Bytes < leastRun*f.Requests {
		return f.Requests / f.Bytes
	}
	seeking := (level.Busy - level.Device.Bytes/model.Bandwidth) / (level.Device.Requests * model.Seek)
	return min(max(seeking*f.Requests/f.Bytes, 1.0/readload.Chunk), f.Requests/f.Bytes)
}

// layTraffic scales the bands' reads to their class's rate, or spreads that over its bytes
// if none was measured. Writes all go to its youngest data.
func layTraffic(bands []api.UsageBand, rates map[string]epochs.Flow) {
	read, stored, young := map[string]float64{}, map[string]float64{}, map[string]float64{}
	for _, b := range bands {
		read[b.Class], stored[b.Class] = read[b.Class]+b.ReadLoad, stored[b.Class]+float64(b.Bytes)
		if b.MinAge == 0 {
			young[b.Class] += float64(b.Bytes)
		}
	}
	for i := range bands {
		b := &bands[i]
		rate, bytes := rates[b.Class], float64(b.Bytes)
		if read[b.Class] > 0 {
			b.ReadLoad, b.ReadRequests = b.ReadLoad*rate.Read/read[b.Class], b.ReadRequests*rate.Read/read[b.Class]
		} else if bytes > 0 {
			b.ReadLoad = rate.Read * bytes / stored[b.Class]
		}
		if b.MinAge == 0 && bytes > 0 {
			b.WriteLoad = rate.Written * bytes / young[b.Class]
		}
		b.WriteRequests *= b.WriteLoad
	}
}
