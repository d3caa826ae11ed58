package main

import (
	"fmt"
	"io"
	"math"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/policy/simulate"
)

type admissionReport struct {
	Seed        uint64                `json:"seed"`
	Experiments []admissionExperiment `json:"experiments,omitempty"`
	Sweep       []admissionBand       `json:"sweep,omitempty"`
}

type admissionExperiment struct {
	Name      string         `json:"name"`
	Parameter string         `json:"parameter"`
	Runs      []admissionRun `json:"runs"`
}

type admissionRun struct {
	Value float64 `json:"value"`
	Load  float64 `json:"load"`
	admissionScores
	Streams []admissionOutcome `json:"streams"`
}

type admissionOutcome struct {
	Name        string   `json:"name"`
	PaperBound  *float64 `json:"paper_bound"`
	LowestBound *float64 `json:"lowest_bound"`
	P95         float64  `json:"p95"`
}

type admissionBand struct {
	LoadFrom float64 `json:"load_from"`
	LoadTo   float64 `json:"load_to"`
	admissionScores
}

type admissionScores struct {
	Paper admissionScore `json:"paper"`
	Vatd  admissionScore `json:"vatd"`
}

type admissionScore struct {
	Admitted  int     `json:"admitted"`
	Met       int     `json:"met"`
	Tightness float64 `json:"median_tightness,omitempty"`
}

func scoreAdmission(runs []simulate.AdmissionRun, low, high float64) admissionScores {
	paper, ours := simulate.ScoreAdmission(runs, low, high)
	return admissionScores{admissionScore(paper), admissionScore(ours)}
}

func newSimulateAdmissionCommand(a *app) *cobra.Command {
	var seed uint64
	var requests, sweep int
	var plot string
	cmd := &cobra.Command{
		Use:   "admission",
		Short: "Test the promised response times against a simulated queue",
		Long: `Rerun the baseline and the three sensitivity experiments of Borowsky et al.,
"Capacity planning with phased workloads", or with --sweep try random workloads.

Every stream gets the lowest bound that a test accepts: the paper's test alone,
and vatd's. Tightness is that bound over the simulated 95th percentile, so under
1 the promise is broken.`,
		Example: "  vatctl simulate admission --plot tightness.svg\n  vatctl simulate admission --sweep 1000",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if requests < 1000 || requests > 1e7 || sweep < 0 || sweep > 1e5 {
				return cli.BadInputf("--requests takes 1000 to 10000000, and --sweep at most 100000")
			}
			if err := chart.Check(plot); err != nil {
				return err
			}
			bar := cli.NewProgress(cmd.ErrOrStderr(), "simulating")
			report, panels, err := runAdmission(seed, sweep, requests, func(done float64) error {
				bar.Set(done)
				return cmd.Context().Err()
			})
			bar.Done()
			if err != nil {
				return err
			}
			if err := chart.Save(plot, panels...); err != nil {
				return err
			}
			return show(a, cmd, report, report.print)
		},
	}
	cmd.Flags().Uint64Var(&seed, "seed", 1, "seed of the random numbers")
	cmd.Flags().IntVar(&requests, "requests", 100_000, "requests to simulate in each configuration")
	cmd.Flags().IntVar(&sweep, "sweep", 0, "try this many random configurations in place of the paper's")
	cmd.Flags().StringVar(&plot, "plot", "", "draw the tightness into this .svg or .png `file`")
	return cmd
}

func runAdmission(seed uint64, sweep, requests int, progress func(float64) error) (admissionReport, []chart.Panel, error) {
	report := admissionReport{Seed: seed}
	if sweep > 0 {
		runs, err := simulate.AdmissionSweep(seed, sweep, requests, progress)
		for _, band := range [][2]float64{{0, 0.3}, {0.3, 0.6}, {0.6, 1}, {1, 1.2}, {0, 1.2}} {
			report.Sweep = append(report.Sweep, admissionBand{band[0], band[1], scoreAdmission(runs, band[0], band[1])})
		}
		for i := range runs {
			runs[i].Value = runs[i].Load
		}
		panel := admissionPanel("random workloads", "load", runs)
		panel.Y.Scale = chart.Log
		return report, []chart.Panel{panel}, err
	}
	experiments, err := simulate.AdmissionExperiments(seed, requests, progress)
	var panels []chart.Panel
	for n, e := range experiments {
		out := admissionExperiment{Name: e.Name, Parameter: e.Parameter}
		for i, run := range e.Runs {
			r := admissionRun{Value: run.Value, Load: run.Load, admissionScores: scoreAdmission(e.Runs[i:i+1], 0, math.Inf(1))}
			for _, o := range run.Streams {
				r.Streams = append(r.Streams, admissionOutcome{o.Stream, finiteOrNil(o.Paper), finiteOrNil(o.Promised), o.Simulated})
			}
			out.Runs = append(out.Runs, r)
		}
		report.Experiments = append(report.Experiments, out)
		if n > 0 {
			panels = append(panels, admissionPanel(e.Name, e.Parameter, e.Runs))
		}
	}
	return report, panels, err
}

func admissionPanel(title, parameter string, runs []simulate.AdmissionRun) chart.Panel {
	paper, ours := chart.Series{Name: "paper's test alone", Style: chart.Points}, chart.Series{Name: "vatd", Style: chart.Points}
	exact := chart.Series{Name: "exact", Style: chart.Dashed, X: []float64{math.Inf(1), 0}, Y: []float64{1, 1}}
	for _, run := range runs {
		exact.X[0], exact.X[1] = min(exact.X[0], run.Value), max(exact.X[1], run.Value)
		for _, o := range run.Streams {
			paper.X, paper.Y = append(paper.X, run.Value), append(paper.Y, o.Paper/o.Simulated)
			ours.X, ours.Y = append(ours.X, run.Value), append(ours.Y, o.Promised/o.Simulated)
		}
	}
	return chart.Panel{
		Title: "Tightness: " + title, X: chart.Axis{Label: parameter},
		Y:      chart.Axis{Label: "bound / simulated p95", FromZero: true},
		Series: []chart.Series{paper, ours, exact},
	}
}

var admissionScoreHeading = []string{"PAPER: BOUNDS MET", "TIGHTNESS", "VATD: BOUNDS MET", "TIGHTNESS"}

func (s admissionScores) cells(first ...string) []string {
	for _, score := range []admissionScore{s.Paper, s.Vatd} {
		if score.Admitted == 0 {
			first = append(first, "refused", "-")
		} else {
			first = append(first, fmt.Sprintf("%d of %d", score.Met, score.Admitted), fmt.Sprintf("%.2f", score.Tightness))
		}
	}
	return first
}

func (r admissionReport) print(w io.Writer) {
	if r.Sweep != nil {
		t := cli.NewTable(w, append([]string{"LOAD"}, admissionScoreHeading...)...)
		for _, band := range r.Sweep {
			t.Row(band.cells(fmt.Sprintf("%.0f%% to %.0f%%", 100*band.LoadFrom, 100*band.LoadTo))...)
		}
		t.Flush()
		return
	}
	t := cli.NewTable(w, "BASELINE", "PAPER", "PROMISED", "SIMULATED")
	for _, s := range r.Experiments[0].Runs[0].Streams {
		t.Row(s.Name, lowestBoundText(s.PaperBound), lowestBoundText(s.LowestBound), responseTimeText(s.P95))
	}
	for _, e := range r.Experiments {
		t.Flush()
		fmt.Fprintf(w, "\n%s, by %s\n", e.Name, e.Parameter)
		t = cli.NewTable(w, append([]string{"VALUE", "LOAD"}, admissionScoreHeading...)...)
		for _, run := range e.Runs {
			t.Row(run.cells(threeDigits(run.Value), fmt.Sprintf("%.0f%%", 100*run.Load))...)
		}
	}
	t.Flush()
}
