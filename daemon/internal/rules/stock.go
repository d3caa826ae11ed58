package rules

import (
	"iter"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// A Lot is the files of one label in one of the index's spans of time.
type Lot struct {
	store.Label
	store.Span
	// Value and Keep are those of its newest file, and Expired is that of its oldest.
	Value   float64
	Keep    Reasons // from deletion
	Expired bool
}

// Lots goes through a vat's files of known classes by their counts alone.
func Lots(cfg *config.Config, totals *store.Totals, now time.Time) iter.Seq[Lot] {
	return func(yield func(Lot) bool) {
		for _, g := range totals.Groups {
			for _, span := range g.Spans {
				f := FileOf(cfg, g.Label, span.Newest, now)
				if f.Class == nil {
					break
				}
				if !yield(Lot{g.Label, span, f.Class.Curve.Value(f.Age), WhyKeep(Delete, f), f.Class.Expired(now.Sub(time.Unix(0, span.Oldest)))}) {
					return
				}
			}
		}
	}
}

// stepsPerPoint is how finely a Stock tells values apart.
const stepsPerPoint = 2

// A Stock sums up what could be deleted from a vat.
type Stock struct {
	ExpiredBytes, ExpiredFiles int64
	deletableByValue           [stepsPerPoint*retention.MaxValue + 1]int64
}

// TakeStock sums a vat's lots.
func TakeStock(cfg *config.Config, totals *store.Totals, now time.Time) (s Stock) {
	for lot := range Lots(cfg, totals, now) {
		if lot.Expired && lot.Keep&^Young == 0 {
			s.ExpiredBytes, s.ExpiredFiles = s.ExpiredBytes+lot.Bytes, s.ExpiredFiles+lot.Files
		}
		if lot.Keep == 0 {
			s.deletableByValue[int(math.Ceil(stepsPerPoint*lot.Value))] += lot.Bytes
		}
	}
	s.deletableByValue[0] -= totals.Repeated // bytes counted twice through hard links may have any value
	for i := 1; i < len(s.deletableByValue); i++ {
		s.deletableByValue[i] += s.deletableByValue[i-1]
	}
	return s
}

// UpTo is the deletable bytes that are surely worth no more than value.
func (s *Stock) UpTo(value float64) int64 { return s.deletableByValue[int(stepsPerPoint*value)] }
