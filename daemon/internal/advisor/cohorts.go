package advisor

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

const (
	// A cohort has about a quarter of its workload's bytes and reads at most, and takes at most
	// cohortBusy of a device's time, so that several fit on one.
	cohortShare, cohortBusy = 0.25, 0.35
	// maxSlices bounds the cohorts of one age range.
	maxSlices = 16
	// Data is hot if its bytes are read so many times as much as those that it is compared with.
	hotFactor = 2
)

// A Cohort is a part of a workload's files.
type Cohort struct {
	mover.Part
	Share    float64 `json:"share,omitempty"` // of the workload's reads
	Value    float64 `json:"value"`
	Lifetime float64 `json:"lifetime"` // 0 for no end in sight
}

// An ageRange is files that are alike in their reads and their value.
type ageRange struct {
	store.Span
	share           float64 // of the reads
	value, lifetime float64 // of its oldest file
}

func (r ageRange) heat() float64 { return r.share / float64(r.Bytes) }

// differs reports whether an older range is read, valued or deleted unlike r, whose newest file is worth so much.
func (r ageRange) differs(older ageRange, newestValue float64) bool {
	return max(r.heat(), older.heat()) > hotFactor*min(r.heat(), older.heat()) ||
		newestValue-older.value > 1 || older.lifetime > 0 && older.lifetime < (Steps*Step).Seconds()
}

// A holding is a class's files on a vat.
type holding struct {
	class  *config.Class
	status keeper.Status
	spans  []store.Span
	bytes  float64
}

// ranges divides the files by age, newest first.
func (h holding) ranges(reads readload.Reads, now time.Time) (ranges []ageRange) {
	var stored readload.Ages
	stored.AddSpans(now, h.spans...)
	rates := reads.Rates(stored)
	total, newestValue := rates.On(stored).Bytes, 0.0
	slices.SortFunc(h.spans, func(a, b store.Span) int { return cmp.Compare(b.Newest, a.Newest) })
	for _, s := range h.spans {
		if s.Bytes <= 0 {
			continue
		}
		next := h.describe(s, now)
		if total > 0 {
			var ages readload.Ages
			ages.AddSpans(now, s)
			next.share = rates.On(ages).Bytes / total
		}
		if n := len(ranges); n == 0 || h.weight(ranges[n-1]) >= cohortShare && ranges[n-1].differs(next, newestValue) {
			ranges, newestValue = append(ranges, next), next.value
			continue
		}
		r := &ranges[len(ranges)-1]
		if s.Oldest < r.Oldest {
			r.Oldest, r.value, r.lifetime = s.Oldest, next.value, next.lifetime
		}
		r.Files, r.Bytes, r.share = r.Files+s.Files, r.Bytes+s.Bytes, r.share+next.share
	}
	return ranges
}

// describe takes a span to be read as much as any.
func (h holding) describe(s store.Span, now time.Time) ageRange {
	age, lifetime := now.Sub(time.Unix(0, s.Oldest)), h.class.Lifetime(h.status.Waterline)
	r := ageRange{Span: s, share: float64(s.Bytes) / h.bytes, value: h.class.Curve.Value(age)}
	if _, deletable := h.status.Oldest[h.class.Name]; deletable && lifetime < retention.Forever/2 {
		r.lifetime = max((lifetime - age).Seconds(), 1e-3)
	}
	return r
}

// weight is a range's share of the reads or of the bytes, whichever is more.
func (h holding) weight(r ageRange) float64 { return max(r.share, float64(r.Bytes)/h.bytes) }

// passOn reports whether the readers follow data that keeps arriving, at so many bytes a second. The hot
// ranges then carry their load only until newer data has taken their place, and are given that lifetime.
func (h holding) passOn(ranges []ageRange, arriving float64, now time.Time) bool {
	hot, bytes := 0, 0.0
	for ; hot < len(ranges) && ranges[hot].heat() > hotFactor/h.bytes; hot++ {
		bytes += float64(ranges[hot].Bytes)
	}
	if hot == 0 {
		return false
	}
	newest, oldest := now.Sub(time.Unix(0, ranges[0].Newest)), now.Sub(time.Unix(0, ranges[hot-1].Oldest))
	if newest > oldest/2 || arriving*oldest.Seconds() < bytes/2 { // it came at once, or has stopped coming
		return false
	}
	for i := range ranges[:hot] {
		ranges[i].lifetime = min(cmp.Or(ranges[i].lifetime, math.Inf(1)), oldest.Seconds())
	}
	return true
}

// cohorts cuts each range into equal slices, each an even sample of its files. So a hot spot that the
// ages do not show is still divided. busy is the share of the device's time that all the reads take.
func (h holding) cohorts(ranges []ageRange, busy float64) (out []Cohort) {
	for _, r := range ranges {
		wanted := math.Ceil(max(h.weight(r)/cohortShare, r.share*busy/cohortBusy) - 1e-6)
		n := max(min(int64(min(wanted, maxSlices)), r.Files), 1)
		for range n {
			out = append(out, Cohort{Part: mover.Part{Oldest: r.Oldest, Newest: r.Newest, Bytes: r.Bytes / n, Among: r.Bytes},
				Share: r.share / float64(n), Value: r.value, Lifetime: r.lifetime})
		}
	}
	return out
}
