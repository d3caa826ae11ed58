// Package advisor stands between the nodes and policy/migration. It describes a
// node's vats for the planner, and turns the planner's decision into orders for
// the movers. It works from memory, and touches no disk or network.
package advisor

import (
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

// The planning window is a day.
const (
	Step  = 30 * time.Minute
	Steps = 48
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
	Seek      float64 `json:"seek"`
	Bandwidth float64 `json:"bandwidth"` // 0 if it has no model
	Writing   float64 `json:"writing"`   // the utilisation by writes
	// Unclassed is the utilisation by reads of no class.
	Unclassed float64    `json:"unclassed,omitempty"`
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
	// FollowsNew says that its readers keep to the newest data, which keeps coming.
	FollowsNew bool `json:"follows_new,omitempty"`
}

// A Local is what a node knows of one of its vats.
type Local struct {
	keeper.Status
	Model *device.Model
	Level Level
}

// Describe makes the node's vats' part of a report. A class's forecast is for the whole
// node, and is shared out over the vats as its reads have been lately.
func Describe(cfg *config.Config, locals []Local, o *outlook.Outlook, rest func(vat, class string) mover.Rest, now time.Time) []Vat {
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
			read[class] += l.Level.Reads[class].Total().Bytes
		}
	}
	vats := make([]Vat, len(locals))
	for i, l := range locals {
		v := &vats[i]
		v.Site = mover.Describe(cfg, l.Status, now)
		if l.Model == nil {
			continue
		}
		v.Seek, v.Bandwidth = l.Model.Seek, l.Model.Bandwidth
		// The model would charge a seek for each request of a sequential run, such as a RAID's check.
		v.Unclassed = min(Cost(l.Model, l.Level.Unclassed), l.Level.Busy)
		for _, f := range l.Level.Writes {
			v.Writing += Cost(l.Model, f)
		}
		for _, name := range slices.Sorted(maps.Keys(spans[i])) {
			h, here := holding{class: cfg.Class(name), status: l.Status, spans: spans[i][name]}, l.Level.Reads[name].Total()
			for _, s := range h.spans {
				h.bytes += float64(s.Bytes)
			}
			w := Workload{Class: name, Priority: h.class.Priority, SLO: h.class.SLO.Seconds(), RequestSize: readload.Chunk}
			if here.Requests > 0 {
				w.RequestSize = max(here.Bytes/here.Requests, 1)
			}
			w.Reads, w.Sigma = share(o.Get(outlook.Key{Class: name, Reads: true}, now), here.Bytes, read[name], h.bytes/stored[name])
			peak := slices.Max(w.Reads)
			if peak < 1 {
				continue
			}
			ranges := h.ranges(l.Level.Reads[name], now)
			w.Rest, w.FollowsNew = rest(l.Name, name), h.passOn(ranges, l.Level.Writes[name].Bytes, now)
			w.Cohorts = h.cohorts(ranges, peak/w.RequestSize*l.Model.ServiceTime(w.RequestSize))
			v.Workloads = append(v.Workloads, w)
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
