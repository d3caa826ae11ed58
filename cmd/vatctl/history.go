package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/daemon/api"
)

func newHistoryCommand(a *app) *cobra.Command {
	var req api.HistoryRequest
	var plot string
	cmd := &cobra.Command{
		Use:   "history",
		Short: "Show this node's waterlines and loads in past epochs",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := chart.Check(plot); err != nil {
				return err
			}
			if !cmd.Flags().Changed("limit") && !a.json && plot == "" {
				req.Limit = 20
			}
			h, err := a.client().History(cmd.Context(), req)
			if err == nil && plot != "" {
				err = chart.Save(plot,
					historyPanel(h, "Waterline", "value", func(v api.EpochVat) float64 { return v.Waterline }),
					reachPanel(h),
					historyPanel(h, "Read load", "MB/s", func(v api.EpochVat) float64 { return v.ReadLoad / 1e6 }))
			}
			if plot != "" {
				return report(a, cmd, h, err, say("drew %s into %s", view.Count(int64(len(h.Epochs)), "epoch"), cli.Text(plot)))
			}
			return report(a, cmd, h, err, func(w io.Writer) { printHistory(w, h) })
		},
	}
	cmd.Flags().IntVarP(&req.Limit, "limit", "n", 0, "the last so many epochs (default 20; all with --json or --plot)")
	cmd.Flags().StringVar(&plot, "plot", "", "draw them into this .svg or .png file, instead of listing them")
	return cmd
}

func printHistory(w io.Writer, h api.History) {
	t := cli.NewTable(w, "EPOCH", "ENDED", "ARRIVED", "VAT", "STATE", "FULL", "WATERLINE", "DELETED", "READS")
	for _, e := range h.Epochs {
		arrived := int64(0)
		for _, c := range e.Classes {
			arrived += c.ArrivedBytes
		}
		lead := []string{fmt.Sprint(e.Epoch), cli.Time(e.Time), cli.Bytes(arrived)}
		for _, v := range e.Vats {
			t.Row(append(lead, v.Name, string(v.State), fmt.Sprintf("%.0f%%", 100*float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1))),
				view.Value(v.Waterline), cli.Bytes(v.DeletedBytes), cli.Rate(v.ReadLoad))...)
			lead = []string{"", "", ""}
		}
	}
	t.Flush()
}

func historyPanel(h api.History, title, unit string, figure func(api.EpochVat) float64) chart.Panel {
	p := chart.Panel{Title: title, X: chart.Axis{Scale: chart.Time}, Y: chart.Axis{Label: unit, FromZero: true}}
	for _, e := range h.Epochs {
		for _, v := range e.Vats {
			i := slices.IndexFunc(p.Series, func(s chart.Series) bool { return s.Name == v.Name })
			if i < 0 {
				i, p.Series = len(p.Series), append(p.Series, chart.Series{Name: v.Name})
			}
			p.Series[i].X, p.Series[i].Y = append(p.Series[i].X, chart.Seconds(e.Time)), append(p.Series[i].Y, figure(v))
		}
	}
	return p
}
