package streams

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/policy/admission"
)

type vatClass struct{ vat, class string }

// Review drops the streams that have lapsed or lost their vat, and returns
// them. It tests the rest against the measured load, charges them their I/O
// outside vatd, and works out what is spare.
func (b *Book) Review(sites []Site, now time.Time) (ended []*Entry, err error) {
	b.deciding.Lock()
	defer b.deciding.Unlock()
	for _, e := range b.all() {
		if !e.own && (e.lapsed(now) || siteOf(sites, e.Vat).Vat == "") {
			if failed := b.remove(e); failed != nil {
				err = errors.Join(err, failed)
			} else {
				ended = append(ended, e)
			}
		}
	}
	entries := b.live(now)
	b.chargeOutside(sites, entries, now)
	spare, seen := map[string]float64{}, map[string]bool{}
	for _, site := range sites {
		if seen[site.Load.Disk] || !slices.ContainsFunc(entries, func(e *Entry) bool { return e.Vat == site.Vat && !e.own }) {
			continue
		}
		d := diskOf(site, sites, entries)
		seen[site.Load.Disk] = true
		verdict, failed := admission.Evaluate(d.workload())
		for i, e := range d.entries {
			e.mu.Lock()
			e.lowest = math.Inf(1)
			if failed == nil {
				e.lowest = verdict.Streams[i].LowestBound
			}
			e.mu.Unlock()
		}
		requests, _ := d.highestRate(bulk("spare", site.Vat, 1e6)) // what fails here has failed above
		for _, s := range d.sites {
			spare[s.Vat] = requests
		}
		err = errors.Join(err, failed)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spare = spare
	return ended, err
}

// chargeOutside shares each class's I/O outside vatd among its streams on that
// vat, in proportion to what they declared.
func (b *Book) chargeOutside(sites []Site, entries []*Entry, now time.Time) {
	counts, peaks := map[vatClass]float64{}, map[vatClass]float64{}
	for _, site := range sites {
		for class, bytes := range site.Load.Outside {
			counts[vatClass{site.Vat, class}] = bytes
		}
	}
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *Entry) bool { return e.own })
	for _, e := range entries {
		peaks[vatClass{e.Vat, e.Class}] += e.Rate * e.RequestSize
	}
	for _, e := range entries {
		key, requests := vatClass{e.Vat, e.Class}, 0.0
		if e.RequestSize > 0 {
			requests = max(counts[key]-b.outside[key], 0) * e.Rate / peaks[key]
		}
		e.Observe(requests, now)
	}
	b.outside = counts
}
