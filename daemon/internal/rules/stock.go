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
const (
	stepsPerPoint = 2
	stockSteps    = stepsPerPoint*retention.MaxValue + 1
)

// A Stock sums up what could be deleted from a vat.
type Stock struct {
	ExpiredBytes, ExpiredFiles int64
	deletableByValue           [stockSteps]struct{ bytes, files int64 } // each with all below it
}

func stepAbove(value float64) int { return int(math.Ceil(stepsPerPoint * value)) }

// TakeStock sums a vat's lots. floorFrom has the date from which a class's files may be within its min_size, if it has one.
func TakeStock(cfg *config.Config, totals *store.Totals, now time.Time, floorFrom map[string]int64) (s Stock) {
	steps := &s.deletableByValue
	for lot := range Lots(cfg, totals, now) {
		if lot.Expired && lot.Keep&^Young == 0 {
			s.ExpiredBytes, s.ExpiredFiles = s.ExpiredBytes+lot.Bytes, s.ExpiredFiles+lot.Files
		}
		from, hasFloor := floorFrom[lot.Class]
		if step := &steps[stepAbove(lot.Value)]; lot.Keep == 0 && (!hasFloor || lot.Newest < from) {
			step.bytes, step.files = step.bytes+lot.Bytes, step.files+lot.Files
		}
	}
	steps[0].bytes -= totals.Repeated // bytes counted twice through hard links may have any value
	for i := 1; i < stockSteps; i++ {
		steps[i].bytes, steps[i].files = steps[i].bytes+steps[i-1].bytes, steps[i].files+steps[i-1].files
	}
	return s
}

// Discount takes out a file that cannot be deleted after all.
func (s *Stock) Discount(value float64, bytes int64) {
	for i := stepAbove(value); i < stockSteps; i++ {
		s.deletableByValue[i].bytes -= bytes
		s.deletableByValue[i].files--
	}
}

// UpTo is what can be deleted and is surely worth no more than value.
func (s *Stock) UpTo(value float64) (bytes, files int64) {
	step := s.deletableByValue[int(stepsPerPoint*value)]
	return step.bytes, step.files
}
