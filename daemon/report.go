package daemon

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
)

// plannable reports whether a plan should give a vat data.
func plannable(s keeper.Status) bool {
	return s.State != api.StateScanning && (s.Open || s.State == api.StateAvoided) && s.Usable > 0
}

// Report implements cluster.Member. It reads only counts kept in memory, so its
// cost does not depend on the number of files.
func (m member) Report(context.Context) (cluster.Report, error) {
	s, now := m.current(), m.clock.Now()
	m.epochs.reported(s.signature())
	r := cluster.Report{Node: m.name}
	stored, usable := map[string]int64{}, int64(0)
	var open []localVat
	for _, k := range s.keepers {
		st := k.Status()
		for _, g := range st.Totals.Groups {
			stored[g.Class] += g.Bytes
		}
		if plannable(st) {
			open, usable = append(open, k), usable+st.Usable
			r.Vats = append(r.Vats, s.reportVat(k, st, now))
		}
	}
	rates := m.expectedRates(s)
	horizon := planningHorizon(rates, s.Node.Epoch, usable)
	r.Horizon = horizon
	for i := range s.Classes {
		class := &s.Classes[i]
		c := cluster.ClassReport{Name: class.Name, Value: class.Curve.Value(0), Incoming: rates[class.Name].written * horizon,
			ReadLoad: m.expectedReads(s, class, rates[class.Name].read, stored[class.Name]), StoredBytes: stored[class.Name], FallbackReadRate: class.ReadRate}
		for _, k := range open {
			if class.Accepts(k.Name(), k.config.Labels) {
				c.Vats = append(c.Vats, k.Name())
			}
		}
		r.Classes = append(r.Classes, c)
	}
	return r, nil
}

// planningHorizon is how many seconds the next plan is expected to be in force.
func planningHorizon(rates map[string]flow, epoch time.Duration, usable int64) float64 {
	total := 0.0
	for _, f := range rates {
		total += f.written
	}
	return cluster.Horizon(total, usable, epoch)
}

// reportVat turns a vat's counts by age into a histogram by value.
func (s *setup) reportVat(k localVat, st keeper.Status, now time.Time) cluster.VatReport {
	v := cluster.VatReport{Name: k.Name(), Capacity: st.Usable, ReadLimit: k.config.ReadLimit, WriteLimit: k.config.WriteLimit}
	// Groups count each hard link; the vat counts each inode once.
	scale := 1 - float64(st.Totals.Repeated)/float64(max(st.Totals.Bytes()+st.Totals.Repeated, 1))
	undeletable := float64(st.HeldBytes) * scale
	for _, g := range st.Totals.Groups {
		class := s.Class(g.Class)
		if class == nil || g.Held {
			continue
		}
		levels := map[float64]float64{}
		for _, span := range g.Spans {
			oldest := latest(time.Unix(0, span.Oldest), st.Oldest[g.Class]) // deleting eats into the first span
			undeletable += class.Spread(now.Sub(time.Unix(0, span.Newest)), now.Sub(oldest), float64(span.Bytes)*scale,
				func(value, bytes float64) { levels[value] += bytes })
		}
		first := len(v.Stored)
		for value, bytes := range levels {
			if bytes >= 1 {
				v.Stored = append(v.Stored, cluster.Stored{Class: g.Class, Value: value, Bytes: int64(bytes)})
			}
		}
		slices.SortFunc(v.Stored[first:], func(a, b cluster.Stored) int { return cmp.Compare(a.Value, b.Value) })
	}
	v.Undeletable = min(int64(undeletable), v.Capacity)
	return v
}
