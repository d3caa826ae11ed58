package epochs

import (
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/store"
)

// A vatReads is what a vat holds, and how it has lately been read.
type vatReads struct {
	spans map[string][]store.Span // by class
	reads map[string]readload.Reads
	// report is nil for a vat that the plan leaves out.
	report *cluster.VatReport
}

func (p *Planner) vatReads(name string, totals *store.Totals, r *cluster.Report) vatReads {
	level := p.Levels.Get(name)
	v := vatReads{spans: map[string][]store.Span{}, reads: level.Reads}
	for _, g := range totals.Groups {
		v.spans[g.Class] = append(v.spans[g.Class], g.Spans...)
	}
	for i := range r.Vats {
		if r.Vats[i].Name == name {
			v.report = &r.Vats[i]
			v.report.ReadLoad = level.Unclassed.Bytes
		}
	}
	return v
}

// applyReads lays a class's read load on the data that there will be at the end of the horizon: by then the
// stored data is older, and the new data has the readers who favour the newest. The part of the load that
// was measured follows the measured ages, and the rest is even.
func applyReads(c *cluster.ClassReport, measured float64, vats []vatReads, now time.Time, horizon time.Duration) {
	if c.ReadLoad == 0 || c.StoredBytes == 0 {
		return
	}
	var reads readload.Reads
	var stored, incoming readload.Ages
	later := make([]readload.Ages, len(vats))
	for i, v := range vats {
		reads = reads.Blend(1, v.reads[c.Name], 1)
		stored.AddSpans(now, v.spans[c.Name]...)
		later[i].AddSpans(now.Add(horizon), v.spans[c.Name]...)
	}
	incoming.Add(0, horizon, 1)
	rates := reads.Rates(stored)
	newRate := rates.On(incoming).Bytes
	total := newRate * c.Incoming
	for _, ages := range later {
		total += rates.On(ages).Bytes
	}
	// Where all readers have left the stored data and no new data comes, their load is expected somewhere still.
	scale, even := 0.0, c.ReadLoad/float64(c.StoredBytes)
	if total >= 1 {
		scale, even = measured/total, max(c.ReadLoad-measured, 0)/float64(c.StoredBytes)
	}
	oldRate := min(rates[readload.Bands-1].Bytes*scale+even, c.ReadLoad/float64(c.StoredBytes))
	c.ByAge = &cluster.ReadsByAge{New: newRate*scale + even, Old: oldRate}
	for i, v := range vats {
		if v.report == nil {
			continue
		}
		for band, bytes := range later[i] {
			v.report.ReadLoad += (rates[band].Bytes*scale + even) * bytes
		}
	}
}
