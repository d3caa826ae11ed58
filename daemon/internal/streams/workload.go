package streams

import (
	"math"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/device"
)

// A Site is one of the node's vats, as admission sees it.
type Site struct {
	Vat   string
	Model *device.Model // nil if it has none
	Load  readload.Load
	// Closed says why it takes no new streams, if it does not.
	Closed  string
	Accepts func(class string) bool
	// Scanning says that some of its directories may not be watched yet, so that reads in them show only in the counters.
	Scanning bool

	written readload.Flow // by vatd, per second
}

// A disk is the vats that share a device, and the streams on them.
type disk struct {
	sites   []Site
	entries []*Entry
}

func diskOf(site Site, sites []Site, entries []*Entry) disk {
	d := disk{sites: slices.DeleteFunc(slices.Clone(sites), func(s Site) bool { return s.Load.Disk != site.Load.Disk })}
	for _, e := range entries {
		if slices.ContainsFunc(d.sites, func(s Site) bool { return s.Vat == e.Vat }) {
			d.entries = append(d.entries, e)
		}
	}
	return d
}

// model is the vat's own, or else that of another vat on the disk, or nil.
func (d disk) model(vat string) (m *device.Model) {
	for _, s := range d.sites {
		if s.Model != nil && (m == nil || s.Vat == vat) {
			m = s.Model
		}
	}
	return m
}

// declared turns sizes into service times. Without a model, the times that the
// stream was admitted with stand.
func declared(s api.Stream, m *device.Model) admission.Stream {
	out := admission.Stream{Name: s.Name, Rate: s.Rate, On: s.On, Off: s.Off, Burst: s.Burst, Bound: s.Bound,
		ServiceMean: s.ServiceMean, ServiceVariance: s.ServiceVariance}
	if m != nil && s.RequestSize > 0 {
		service := m.ServiceTime
		if s.Via == api.ViaPut {
			service = func(bytes float64) float64 { return m.WriteTime(bytes) + m.CommitTime() }
		}
		perByte := (service(readload.Chunk) - service(0)) / readload.Chunk
		out.ServiceMean, out.ServiceVariance = service(s.RequestSize), s.RequestVariance*perByte*perByte
	}
	return out
}

// workload lists the disk's entries first, in their order.
func (d disk) workload() (w admission.Workload) {
	present := map[string]bool{}
	for _, e := range d.entries {
		w.Streams, present[e.Name] = append(w.Streams, declared(e.Stream, d.model(e.Vat))), true
	}
	chances := map[[2]string]float64{}
	note := func(starts, other string, p float64) {
		if pair := [2]string{starts, other}; present[starts] && present[other] {
			chances[pair] = max(chances[pair], p) // where two declarations disagree, the safer counts
		}
	}
	for _, e := range d.entries {
		for p, others := range [][]string{0: e.NeverWith, 1: e.With} {
			for _, other := range others {
				note(e.Name, other, float64(p))
				note(other, e.Name, float64(p))
			}
		}
		for other, p := range e.Overlap {
			note(e.Name, other, p)
		}
	}
	for pair, p := range chances {
		w.Overlap = append(w.Overlap, admission.Overlap{Starts: pair[0], Other: pair[1], P: p})
	}
	if s := d.undeclared(); s.Check() == nil { // it fails for next to no load
		w.Streams = append(w.Streams, s)
	}
	return w
}

// undeclared is the measured load that no stream accounts for, as one stream
// that is always on. vatd's own I/O is no part of it, since the gate has that give way.
func (d disk) undeclared() admission.Stream {
	// Sums over requests a second, of 1, of the service time and of its square.
	var requests, work, squares float64
	add := func(rate, seconds, spread float64) {
		if rate > 0 && seconds > 0 {
			requests, work, squares = requests+rate, work+seconds, squares+(1+spread)*seconds*seconds/rate
		}
	}
	known := 0.0 // the share of time that the vats' own files explain
	for _, site := range d.sites {
		m := d.model(site.Vat)
		if m == nil {
			continue
		}
		outside := 0.0
		for class, u := range site.Load.Classes {
			// I/O outside vatd cannot be traced to a stream, so the class's streams
			// are credited with it, as far as their declarations go.
			allowed := -u.Declared.Bytes
			for _, e := range d.entries {
				if e.Vat == site.Vat && e.Class == class {
					allowed += e.Rate * e.RequestSize
				}
			}
			if u.Outside.Bytes > max(allowed, 0) {
				extra := u.Outside.Times(1 - max(allowed, 0)/u.Outside.Bytes)
				add(extra.Requests, cost(m, extra), 0)
			}
			outside += cost(m, u.Outside)
		}
		if site.Scanning { // or the streams' own load would hold back the scan that is to explain it
			outside = max(outside, d.directLoad(site.Vat, m))
		}
		known += outside + cost(m, site.written)
	}
	// Of the disk's other work nothing is known but its counters. The model would
	// charge a seek for each request of a sequential run, and the busy time
	// ignores that a device works in parallel, so the lower of the two counts.
	load := d.sites[0].Load
	all := load.Busy
	if m := d.model(""); m != nil {
		all = min(all, cost(m, load.Device))
		known += cost(m, load.Gets)
	}
	if all > known {
		add(load.Device.Requests*(1-known/all), all-known, 1)
	}
	mean := work / requests
	return admission.Stream{Name: "(undeclared)", Rate: min(requests, 1e9), ServiceMean: min(mean, 1e4),
		ServiceVariance: min(max(squares/requests-mean*mean, 0), 1e4*mean*mean)}
}

// directLoad is the share of the disk's time that a vat's direct streams have declared, on average.
func (d disk) directLoad(vat string, m *device.Model) float64 {
	var direct admission.Workload
	for _, e := range d.entries {
		if e.Vat == vat && e.direct() {
			direct.Streams = append(direct.Streams, declared(e.Stream, m))
		}
	}
	return utilization(direct)
}

// cost is the share of a device's time that a flow per second takes.
func cost(m *device.Model, f readload.Flow) float64 { return f.Requests*m.Seek + f.Bytes/m.Bandwidth }

func utilization(w admission.Workload) (share float64) {
	for _, s := range w.Streams {
		share += s.Duty() * s.Rate * s.ServiceMean
	}
	return share
}

func finite(x float64) *float64 {
	if math.IsInf(x, 0) {
		return nil
	}
	return &x
}
