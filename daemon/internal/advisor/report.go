// Package advisor stands between the nodes and policy/migration. It describes a
// node's vats for the planner, and turns the planner's decision into orders for
// the movers. It works from memory, and touches no disk or network.
package advisor

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// The planning window is a day.
const (
	Step  = 30 * time.Minute
	Steps = 48
	// cohorts is the number of parts, by age, in which a class's data on a vat can move.
	cohorts = 4
)

// A Report is one node's vats.
type Report struct {
	Vats []Vat `json:"vats"`
	// Measuring says that some vat's load has been watched for less than an epoch since the start, or since a move.
	Measuring bool `json:"measuring,omitempty"`
	// Migrating says that a migration has begun and not ended.
	Migrating bool `json:"migrating,omitempty"`
}

// A Vat is a site, and the load on it.
type Vat struct {
	mover.Site
	Seek      float64    `json:"seek"`
	Bandwidth float64    `json:"bandwidth"` // 0 if it has no model
	Writing   float64    `json:"writing"`   // the utilisation by writes
	Workloads []Workload `json:"workloads,omitempty"`
}

// A Workload is a class's data on a vat that is being read, or forecast to be.
type Workload struct {
	mover.Rest
	Class       string    `json:"class"`
	Priority    float64   `json:"priority"`
	SLO         float64   `json:"slo"`
	Reads       []float64 `json:"reads"` // bytes a second, per step
	RequestSize float64   `json:"request_size"`
	Sigma       float64   `json:"sigma"`
	Cohorts     []Cohort  `json:"cohorts"`
}

// A Cohort is a part of a workload's files.
type Cohort struct {
	mover.Part
	Value    float64 `json:"value"`
	Lifetime float64 `json:"lifetime"` // 0 for no end in sight
}

// A Local is what a node knows of one of its vats.
type Local struct {
	keeper.Status
	Model *device.Model
	Level Level
}

// Describe makes the node's vats' part of a report. A class's forecast is for the whole
// node, and is shared out over the vats as its reads have been lately.
func Describe(cfg *config.Config, locals []Local, o *outlook.Outlook, m *mover.Mover, now time.Time) []Vat {
	read, stored := map[string]float64{}, map[string]float64{}
	spans := make([]map[string][]store.Span, len(locals))
	for i, l := range locals {
		spans[i] = map[string][]store.Span{}
		for _, g := range l.Totals.Groups {
			if cfg.Class(g.Class) != nil && g.Bytes > 0 {
				spans[i][g.Class], stored[g.Class] = append(spans[i][g.Class], g.Spans...), stored[g.Class]+float64(g.Bytes)
			}
		}
		for class := range spans[i] {
			read[class] += l.Level.Reads[class].Bytes
		}
	}
	vats := make([]Vat, len(locals))
	for i, l := range locals {
		v := &vats[i]
		v.Site = mover.Describe(cfg, l.Status, now)
		if l.Model == nil {
			continue
		}
		v.Seek, v.Bandwidth, v.Writing = l.Model.Seek, l.Model.Bandwidth, Cost(l.Model, l.Level.Writes)
		for _, name := range slices.Sorted(maps.Keys(spans[i])) {
			class, here := cfg.Class(name), l.Level.Reads[name]
			w := Workload{Rest: m.Rest(l.Name, name), Class: name, Priority: class.Priority, SLO: class.SLO.Seconds(),
				RequestSize: readload.Chunk, Cohorts: cut(class, l.Status, spans[i][name], now)}
			if here.Requests > 0 {
				w.RequestSize = max(here.Bytes/here.Requests, 1)
			}
			bytes := 0.0
			for _, c := range w.Cohorts {
				bytes += float64(c.Bytes)
			}
			w.Reads, w.Sigma = share(o.Get(outlook.Key{Class: name, Reads: true}, now), here.Bytes, read[name], bytes/stored[name])
			if slices.Max(w.Reads) >= 1 {
				v.Workloads = append(v.Workloads, w)
			}
		}
	}
	return vats
}

// share gives a vat its part of a forecast: by its part of the present reads
// or, while those are next to none, by its part of the bytes.
func share(f outlook.Forecast, here, all, ofBytes float64) (reads []float64, sigma float64) {
	reads = f.Rates(all)
	if reads == nil {
		return slices.Repeat([]float64{here}, Steps), 1
	}
	mean, spread := 0.0, 0.0
	for t, r := range reads {
		mean, spread = mean+r/Steps, spread+f.Points[t].Sigma/Steps
	}
	if mean == 0 {
		return reads, 0
	}
	for t := range reads {
		reads[t] *= (here + mean/20*ofBytes) / (all + mean/20)
	}
	return reads, spread / mean
}

// cut divides a class's files into cohorts of equal bytes, newest first.
func cut(class *config.Class, st keeper.Status, spans []store.Span, now time.Time) (out []Cohort) {
	slices.SortFunc(spans, func(a, b store.Span) int { return cmp.Compare(b.Newest, a.Newest) })
	var total, files int64
	for _, s := range spans {
		total, files = total+s.Bytes, files+s.Files
	}
	size := (total + min(files, cohorts) - 1) / max(min(files, cohorts), 1)
	for _, s := range spans {
		for left := s.Bytes; left > 0; {
			if len(out) == 0 || out[len(out)-1].Bytes == size {
				out = append(out, Cohort{Part: mover.Part{Oldest: math.MaxInt64, Newest: s.Newest}})
			}
			c := &out[len(out)-1]
			taken := min(left, size-c.Bytes)
			c.Oldest, c.Bytes, left = min(c.Oldest, s.Oldest), c.Bytes+taken, left-taken
		}
	}
	_, deletable := st.Oldest[class.Name]
	for i := range out {
		age := now.Sub(time.Unix(0, out[i].Oldest))
		out[i].Value = class.Curve.Value(age)
		if deletable && class.Lifetime(st.Waterline) < retention.Forever/2 {
			out[i].Lifetime = max((class.Lifetime(st.Waterline) - age).Seconds(), 1e-3)
		}
	}
	return out
}
