package streams

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/admission"
)

type vatClass struct{ vat, class string }

// Review drops the streams that have lapsed or lost their vat, and returns
// them. It tests the rest against the measured load, charges them their I/O
// outside vatd, and sets the gates to what is spare.
func (b *Book) Review(sites []Site, now time.Time) (ended []*Entry, err error) {
	b.deciding.Lock()
	defer b.deciding.Unlock()
	for _, e := range b.all() {
		if !e.lapsed(now) && siteOf(sites, e.Vat).Vat != "" {
			continue
		} else if failed := b.remove(e); failed != nil {
			err = errors.Join(err, failed)
		} else {
			ended = append(ended, e)
		}
	}
	b.noteWrites(sites, now)
	sites, entries := b.withWrites(sites), b.live(now)
	b.chargeOutside(sites, entries, now)
	allowances, seen := map[string]diskio.Allowance{}, map[string]*responses{}
	for _, site := range sites {
		key := site.Load.Disk
		d := diskOf(site, sites, entries)
		if seen[key] != nil || len(d.entries) == 0 {
			continue
		}
		if seen[key] = b.responses[key]; seen[key] == nil {
			seen[key] = &responses{last: site.Load.Responses}
		}
		seen[key].note(site.Load.Responses, now)
		w := d.workload()
		err = errors.Join(err, d.judge(w, seen[key]))
		allowance := d.allowance(w)
		for _, s := range d.sites {
			allowances[s.Vat] = allowance
		}
	}
	b.allowances, b.responses = allowances, seen
	b.Gates.Limit(allowances)
	return ended, err
}

// judge notes in each of the disk's entries what the model and the counters say of it.
func (d disk) judge(w admission.Workload, counters *responses) error {
	verdict, err := admission.Evaluate(w)
	for i, e := range d.entries {
		o := outlook{lowest: math.Inf(1), diskResponse: counters.mean()}
		if err == nil {
			o.lowest = verdict.Streams[i].LowestBound
		}
		// Counters are evidence, and the model is a worst case.
		if o.atRisk = o.lowest > e.Bound; d.sites[0].Load.Responses.Requests > 0 {
			o.atRisk = counters.lateness(e.Bound, w.Streams[i].ServiceMean).breaksPromise()
		}
		e.mu.Lock()
		e.outlook = o
		e.mu.Unlock()
	}
	return err
}

func (b *Book) noteWrites(sites []Site, now time.Time) {
	written := map[string]ownWrites{}
	for _, site := range sites {
		w := b.written[site.Vat]
		requests, bytes := b.Gates.Of(site.Vat).Written()
		w.note(readload.Flow{Requests: float64(requests), Bytes: float64(bytes)}, now)
		written[site.Vat] = w
	}
	b.written = written
}

// withWrites completes sites with vatd's own writes as of the last review.
func (b *Book) withWrites(sites []Site) []Site {
	sites = slices.Clone(sites)
	for i := range sites {
		sites[i].written = b.written[sites[i].Vat].rate
	}
	return sites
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
