package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/policy/admission"
)

type stuResult struct {
	Feasible bool `json:"feasible"`
	// PaperBound is the lowest bound that the STU test alone would accept.
	PaperBound *float64           `json:"paper_bound"`
	Streams    []stuStreamOutlook `json:"streams"`
}

type stuStreamOutlook struct {
	Name        string   `json:"name"`
	STU         float64  `json:"stu"`
	Bound       float64  `json:"bound"`
	LowestBound *float64 `json:"lowest_bound"`
	Holds       bool     `json:"holds"`
}

func newSTUCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "stu STREAMS.json",
		Short: "Ask whether one device can keep its streams' response-time bounds",
		Long: `Test a set of ON/OFF streams on one device, and show the lowest bound that vatd
would promise each. Times are seconds, and rates are requests a second while ON:

  {"percentile": 0.95,
   "streams": [{"name": "a", "rate": 20, "on": 5, "off": 3, "bound": 0.1,
                "service_mean": 0.005, "service_variance": 2.5e-5}],
   "overlap": [{"starts": "a", "other": "b", "p": 0}]}

An overlap gives the chance that "other" is ON when "starts" comes ON. Pairs not
listed are independent. "-" reads standard input. The exit code is 3 if a bound
cannot be kept.`,
		Example: "  vatctl stu streams.json\n  vatctl trace --json --bound 50ms disk.csv | vatctl stu -",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := textfile.ReadJSON[streamsFile](args[0], streamsFileLimit)
			if err != nil {
				return cli.BadInput(err)
			}
			verdict, err := file.evaluate()
			if err != nil {
				return cli.BadInputf("%s: %w", args[0], err)
			}
			result := stuResult{Feasible: verdict.Feasible, PaperBound: finiteOrNil(verdict.PaperBound)}
			var refusal error
			for i, o := range verdict.Streams {
				s := file.Streams[i]
				result.Streams = append(result.Streams, stuStreamOutlook{s.Name, o.STU, s.Bound, finiteOrNil(o.LowestBound), o.Holds})
				if !o.Holds {
					refusal = cmp.Or(refusal, cli.Refusedf("not feasible: the bound of stream %q cannot be kept", s.Name))
				}
			}
			return cmp.Or(show(a, cmd, result, result.print), refusal)
		},
	}
}

func (r stuResult) print(w io.Writer) {
	t := cli.NewTable(w, "STREAM", "STU", "BOUND", "LOWEST BOUND", "VERDICT")
	for _, s := range r.Streams {
		verdict := "holds"
		if !s.Holds {
			verdict = "breaks"
		}
		t.Row(s.Name, fmt.Sprintf("%.3f", s.STU), responseTimeText(s.Bound), lowestBoundText(s.LowestBound), verdict)
	}
	t.Flush()
}

// finiteOrNil returns nil, which JSON prints as null, in place of an infinity or NaN.
func finiteOrNil(x float64) *float64 {
	if math.IsInf(x, 0) || math.IsNaN(x) {
		return nil
	}
	return &x
}

// lowestBoundText spells a lowest bound, rounded up so that asking for it succeeds.
func lowestBoundText(seconds *float64) string {
	if seconds == nil {
		return "none"
	}
	unit := math.Pow10(int(math.Floor(math.Log10(*seconds))) - 2)
	return responseTimeText(math.Ceil(*seconds/unit) * unit)
}

// responseTimeText spells a response time to three digits.
func responseTimeText(seconds float64) string {
	if seconds < 1 {
		return threeDigits(seconds*1e3) + "ms"
	}
	return threeDigits(seconds) + "s"
}

func threeDigits(x float64) string { return toDigits(x, 3) }

// toDigits spells a number to so many digits, without an exponent.
func toDigits(x float64, digits int) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', digits, 64), 64) // it parses what it has just printed
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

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
	Via             string   `json:"via,omitempty"`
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
