package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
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

// threeDigits spells a number to three digits, without an exponent.
func threeDigits(x float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64) // it parses what it has just printed
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
