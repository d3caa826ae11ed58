package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/policy/admission"
)

const streamsFileLimit = 32 << 20

// streamsFile is what trace writes, and what stu and admit read.
type streamsFile struct {
	traceSummary
	Percentile *float64         `json:"percentile,omitempty"`
	Streams    []streamEntry    `json:"streams"`
	Overlap    []streamsOverlap `json:"overlap,omitempty"`
}

type streamEntry struct {
	Name            string   `json:"name"`
	Class           string   `json:"class,omitempty"`
	Vat             string   `json:"vat,omitempty"`
	Rate            float64  `json:"rate"`
	On              float64  `json:"on"`
	Off             float64  `json:"off"`
	Burst           float64  `json:"burst,omitempty"`
	RequestSize     float64  `json:"request_size"`
	RequestVariance float64  `json:"request_variance"`
	ServiceMean     float64  `json:"service_mean"`
	ServiceVariance float64  `json:"service_variance"`
	Bound           float64  `json:"bound"`
	With            []string `json:"with,omitempty"`
	NeverWith       []string `json:"never_with,omitempty"`

	// What trace reports besides. Readers ignore it.
	Requests int64         `json:"requests"`
	Reads    int64         `json:"reads"`
	Replay   *streamReplay `json:"replay,omitempty"`
}

type streamsOverlap struct {
	Starts string   `json:"starts"`
	Other  string   `json:"other"`
	P      *float64 `json:"p"`
}

// check finds what is missing, which must not pass for a zero.
func (f streamsFile) check() error {
	if len(f.Streams) == 0 {
		return errors.New(`there are no streams; list them under "streams"`)
	}
	if f.Percentile != nil && *f.Percentile == 0 {
		return errors.New("percentile is 0; give 0.5 to 0.999, such as 0.95")
	}
	if i := slices.IndexFunc(f.Streams, func(s streamEntry) bool { return s.Bound <= 0 }); i >= 0 {
		return fmt.Errorf(`stream %q needs a "bound" above 0, in seconds`, f.Streams[i].Name)
	}
	if i := slices.IndexFunc(f.Overlap, func(o streamsOverlap) bool { return o.P == nil }); i >= 0 {
		return fmt.Errorf(`the overlap of %q with %q needs a "p" from 0 to 1`, f.Overlap[i].Starts, f.Overlap[i].Other)
	}
	return nil
}

// evaluate tests the streams together. The verdict has them in the order of the file.
func (f streamsFile) evaluate() (admission.Verdict, error) {
	if err := f.check(); err != nil {
		return admission.Verdict{}, err
	}
	var w admission.Workload
	if f.Percentile != nil {
		w.Percentile = *f.Percentile
	}
	for _, o := range f.Overlap {
		w.Overlap = append(w.Overlap, admission.Overlap{Starts: o.Starts, Other: o.Other, P: *o.P})
	}
	for _, s := range f.Streams {
		w.Streams = append(w.Streams, admission.Stream{
			Name: s.Name, Rate: s.Rate, On: s.On, Off: s.Off, Burst: s.Burst,
			ServiceMean: s.ServiceMean, ServiceVariance: s.ServiceVariance, Bound: s.Bound,
		})
		for p, others := range [][]string{0: s.NeverWith, 1: s.With} {
			for _, other := range others {
				w.Overlap = append(w.Overlap,
					admission.Overlap{Starts: s.Name, Other: other, P: float64(p)},
					admission.Overlap{Starts: other, Other: s.Name, P: float64(p)})
			}
		}
	}
	return admission.Evaluate(w)
}
