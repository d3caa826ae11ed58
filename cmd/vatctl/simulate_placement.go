package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/policy/simulate"
)

// placementReport is the JSON of "simulate placement".
type placementReport struct {
	Config  simulate.PlacementConfig   `json:"config"`
	Results []simulate.PlacementResult `json:"results"`
}

func newSimulatePlacementCommand(a *app) *cobra.Command {
	config := simulate.PlacementDefaults()
	var plotPath, statePath string
	cmd := &cobra.Command{
		Use:   "placement",
		Short: "Compare the placement optimiser with rules of thumb",
		Long: `Fill simulated vats with streams under each policy, and compare how level the
waterlines stay, how loaded the busiest vat is, and how much value is held
beside one pooled vat. Figures are means over the last quarter of the epochs.

Policies:
  even               in proportion to capacity
  min-low            the lowest waterline; ties go to the first vat
  min-even           the same; ties are shared
  min-access         the same; ties are shared by read load
  min-intermediate   min-even, with fresh waterlines after each placement
  lp                 the optimiser, with no movement and estimated arrivals
  lp-limited         the optimiser, moving up to --move-limit an epoch
  lp-free            the optimiser, moving without cost or limit
  lp-exact, lp-limited-exact, lp-free-exact
                     the same three, told the true arrivals
  pooled             one vat as large as all: the ceiling

With one alpha, --plot draws each policy epoch by epoch. With several, it draws
the trade-off between waterlines and load.`,
		Example: `  vatctl simulate placement --policy min-intermediate,lp --seeds 5
  vatctl simulate placement --policy lp,lp-free --alpha 0.5,0.7,0.9,1 --plot alpha.svg`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cmp.Or(cli.BadInput(config.Check()), chart.Check(plotPath)); err != nil {
				return err
			}
			progress := cli.NewProgress(cmd.ErrOrStderr(), "simulating")
			results, err := simulate.Placement(cmd.Context(), config, progress.Set)
			progress.Done()
			if err != nil {
				return err
			}
			report := placementReport{config, results}
			if err := show(a, cmd, report, report.print); err != nil {
				return err
			}
			if statePath != "" {
				text, err := json.Marshal(results[0].LastState)
				if err != nil {
					return err
				}
				if err := os.WriteFile(statePath, append(text, '\n'), 0o666); err != nil {
					return fmt.Errorf("write the state: %w", err)
				}
			}
			return chart.Save(plotPath, report.panels()...)
		},
	}
	f := cmd.Flags()
	f.IntVar(&config.Vats, "vats", config.Vats, "number of vats")
	f.IntVar(&config.Classes, "classes", config.Classes, "number of classes")
	f.IntVar(&config.Epochs, "epochs", config.Epochs, "length of a run; the vats fill in about 60")
	f.Float64Var(&config.ThetaArrive, "theta-arrive", config.ThetaArrive, "skew of the classes' arrivals, from 0 (Zipf) to 1 (none)")
	f.Float64Var(&config.ThetaAccept, "theta-accept", config.ThetaAccept, "skew of how many vats the classes accept, from 0 (Zipf) to 1 (all accept all)")
	f.StringSliceVar(&config.Policies, "policy", config.Policies, "policies to run, separated by commas")
	f.Lookup("policy").DefValue = "all"
	f.Float64SliceVar(&config.Alphas, "alpha", config.Alphas, "weight of value against read load, from 0 to 1; a list makes a sweep")
	f.Lookup("alpha").DefValue = fmt.Sprint(config.Alphas[0])
	f.Float64Var(&config.MoveLimit, "move-limit", config.MoveLimit, "part of all capacity that lp-limited may move in an epoch")
	f.Float64Var(&config.Hedge, "hedge", config.Hedge, "part by which the highest load may rise so that classes are spread; 0 is the paper's LP")
	f.Float64Var(&config.MaxShareChange, "max-share-change", config.MaxShareChange, "most that the optimiser may change a share in an epoch")
	f.Uint64Var(&config.Seed, "seed", config.Seed, "first seed")
	f.IntVar(&config.Seeds, "seeds", config.Seeds, "number of seeds to average over")
	f.StringVar(&plotPath, "plot", "", "draw the results into this .svg or .png `file`")
	f.StringVar(&statePath, "state", "", "write the first policy's last epoch to this `file`, as input for 'vatctl solve'")
	return cmd
}

func (r placementReport) print(w io.Writer) {
	table := cli.NewTable(w, "POLICY", "ALPHA", "WATERLINE SPREAD", "RELATIVE LOAD", "VALUE HELD", "MOVED")
	for _, p := range r.Results {
		alpha := "-"
		if p.Alpha != nil {
			alpha = fmt.Sprint(*p.Alpha)
		}
		table.Row(p.Policy, alpha, fmt.Sprintf("%.1f", p.WaterlineSpread), fmt.Sprintf("%.2f", p.RelativeLoad),
			fmt.Sprintf("%.2f%%", 100*p.ValueHeld), fmt.Sprintf("%.1f%%", 100*p.Moved))
	}
	table.Flush()
	fmt.Fprintln(w, "\nValue held is beside one pooled vat's; bytes moved are beside those that arrive.")
}

// panels draws the paper's figure 3 for a sweep of alpha, and otherwise its figures 4 to 6.
func (r placementReport) panels() []chart.Panel {
	spread := chart.Panel{Title: "Waterline spread (lower is better)", Y: chart.Axis{Label: "highest − lowest", FromZero: true}}
	load := chart.Panel{Title: "Read load of the busiest vat (lower is better)", Y: chart.Axis{Label: "share of its limit"}}
	spread.X.Label, load.X.Label = "epoch", "epoch"
	if len(r.Config.Alphas) > 1 {
		spread.X.Label, load.X.Label = "alpha", "alpha"
	}
	for _, policy := range r.Config.Policies {
		results := slices.DeleteFunc(slices.Clone(r.Results), func(p simulate.PlacementResult) bool { return p.Policy != policy })
		if len(r.Config.Alphas) == 1 {
			spread.Series = append(spread.Series, placementByEpoch(policy, results[0].SpreadByEpoch))
			load.Series = append(load.Series, placementByEpoch(policy, results[0].LoadByEpoch))
			continue
		}
		spread.Series = append(spread.Series, r.byAlpha(results, func(p simulate.PlacementResult) float64 { return p.WaterlineSpread }))
		load.Series = append(load.Series, r.byAlpha(results, func(p simulate.PlacementResult) float64 { return p.RelativeLoad }))
	}
	return []chart.Panel{spread, load}
}

// placementByEpoch is the second half of a run, when the vats have filled,
// averaged over ten epochs as in the paper.
func placementByEpoch(policy string, values []float64) chart.Series {
	s := chart.Series{Name: policy}
	for epoch := len(values)/2 + 1; epoch <= len(values); epoch++ {
		s.X, s.Y = append(s.X, float64(epoch)), append(s.Y, stat.Mean(values[max(epoch-10, 0):epoch], nil))
	}
	return s
}

// byAlpha is one policy's sweep; a policy that has no alpha is a level line.
func (r placementReport) byAlpha(results []simulate.PlacementResult, figure func(simulate.PlacementResult) float64) chart.Series {
	first := results[0]
	if first.Alpha == nil {
		return chart.Series{
			Name: first.Policy, Style: chart.Dashed,
			X: []float64{slices.Min(r.Config.Alphas), slices.Max(r.Config.Alphas)}, Y: []float64{figure(first), figure(first)},
		}
	}
	slices.SortFunc(results, func(a, b simulate.PlacementResult) int { return cmp.Compare(*a.Alpha, *b.Alpha) })
	s := chart.Series{Name: first.Policy, Style: chart.LinePoints}
	for _, p := range results {
		s.X, s.Y = append(s.X, *p.Alpha), append(s.Y, figure(p))
	}
	return s
}
