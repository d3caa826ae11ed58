package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/policy/simulate"
)

type migrationExperiment struct {
	Config simulate.MigrationConfig `json:"config"`
	simulate.MigrationResult
}

func newSimulateMigrationCommand(a *app) *cobra.Command {
	config := simulate.MigrationDefaults()
	var plot string
	cmd := &cobra.Command{
		Use:   "migration",
		Short: "Measure how much utility loss SMARTMIG's plans remove",
		Long: `Rerun the experiment of Yin, Uttamchandani and Katz, "SMARTMIG: risk-modulated
proactive data migration": 10 to 100 workloads on four vats, most of them on one.

Each scenario is planned once. The plan is then carried out in a world that
matches the planner's model, and in worlds whose latencies or demands differ from
it by a random error.`,
		Example: "  vatctl simulate migration --plot savings.svg\n  vatctl simulate migration --days 7 --seed 2 --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cmp.Or(cli.BadInput(config.Check()), chart.Check(plot)); err != nil {
				return err
			}
			bar := cli.NewProgress(cmd.ErrOrStderr(), "simulating")
			result, err := simulate.Migration(config, func(done float64) error {
				bar.Set(done)
				return cmd.Context().Err()
			})
			bar.Done()
			if err != nil {
				return err
			}
			report := migrationExperiment{config, result}
			if err := chart.Save(plot, report.panels()...); err != nil {
				return err
			}
			return show(a, cmd, report, report.print)
		},
	}
	cmd.Flags().Uint64Var(&config.Seed, "seed", config.Seed, "seed of the random numbers")
	cmd.Flags().IntVar(&config.Scenarios, "scenarios", config.Scenarios, "number of scenarios")
	cmd.Flags().IntVar(&config.Days, "days", config.Days, "length of the planning window")
	cmd.Flags().StringVar(&plot, "plot", "", "draw the losses and savings into this .svg or .png `file`")
	return cmd
}

// percentages gives, in rising order, those of the scenarios that lose utility.
func (e migrationExperiment) percentages() (without, with, saved []float64) {
	for _, run := range e.Runs {
		if run.LossWithout > 0 {
			without, with, saved = append(without, 100*run.LossWithout), append(with, 100*run.LossWith), append(saved, 100*run.Saving())
		}
	}
	slices.Sort(without)
	slices.Sort(with)
	slices.Sort(saved)
	return without, with, saved
}

func (e migrationExperiment) print(w io.Writer) {
	without, with, _ := e.percentages()
	n := len(without)
	fmt.Fprintf(w, "%d of %d scenarios lose utility if nothing moves.\n", n, len(e.Runs))
	if n > 0 {
		fmt.Fprintf(w, "Migration removes at least 80%% of the loss in %d of them (%.0f%%).\n", e.Scores[0].MostlySaved, 100*float64(e.Scores[0].MostlySaved)/float64(n))
		fmt.Fprintf(w, "The median loss falls from %.1f%% to %.1f%% of the utility, and the largest from %.1f%% to %.1f%%.\n", without[n/2], with[n/2], without[n-1], with[n-1])
	}
	fmt.Fprintln(w)
	t := cli.NewTable(w, "MODEL ERROR", "FORECAST ERROR", "80% REMOVED IN", "MADE WORSE", "ALL LOSS REMOVED", "LOSS LEFT", "PREDICTED")
	for _, s := range e.Scores {
		t.Row(fmt.Sprintf("%.0f%%", 100*s.ModelError), fmt.Sprintf("%.0f%%", 100*s.ForecastError), fmt.Sprintf("%d of %d", s.MostlySaved, s.WithLoss),
			fmt.Sprint(s.Worse), fmt.Sprintf("%.1f%%", 100*s.Saving), fmt.Sprintf("%.2f%%", 100*s.LossWith), fmt.Sprintf("%.2f%%", 100*s.PredictedLoss))
	}
	t.Flush()
}

func (e migrationExperiment) panels() []chart.Panel {
	without, with, saved := e.percentages()
	var share []float64
	for i := range without {
		share = append(share, 100*float64(i+1)/float64(len(without)))
	}
	model := chart.Series{Name: "latency model", Style: chart.LinePoints}
	forecast := chart.Series{Name: "forecast", Style: chart.LinePoints}
	for _, s := range e.Scores {
		if s.ForecastError == 0 {
			model.X, model.Y = append(model.X, 100*s.ModelError), append(model.Y, 100*s.Saving)
		}
		if s.ModelError == 0 {
			forecast.X, forecast.Y = append(forecast.X, 100*s.ForecastError), append(forecast.Y, 100*s.Saving)
		}
	}
	scenarios := chart.Axis{Label: "scenarios at or below (%)", FromZero: true}
	return []chart.Panel{
		{Title: "Utility loss", X: chart.Axis{Label: "loss (% of the utility)"}, Y: scenarios,
			Series: []chart.Series{{Name: "nothing moves", X: without, Y: share}, {Name: "with migration", X: with, Y: share}}},
		{Title: "Saving", X: chart.Axis{Label: "loss removed (%)", FromZero: true}, Y: scenarios, Series: []chart.Series{{X: saved, Y: share}}},
		{Title: "Sensitivity", X: chart.Axis{Label: "error (%)"}, Y: chart.Axis{Label: "all loss removed (%)", FromZero: true}, Series: []chart.Series{model, forecast}},
	}
}
