package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

func newMigrateCommand(a *app) *cobra.Command {
	var req api.MigrateRequest
	var wait bool
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Move data off overloaded vats, if that pays",
		Long: `Compare up to five plans for the SLOs that are broken, or forecast to break within a
day, and start the best at its best time. Nothing moves unless a plan saves enough.

A plan's loss is the utility that the classes lose over the day: their priority, for
each half hour in which they miss their SLO. Its scaled loss adds the risk that the
forecast is wrong, and the lowest is chosen.`,
		Example: "  vatctl migrate --dry-run\n  vatctl migrate --now --wait",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			m, err := a.client().Migrate(cmd.Context(), req)
			noteMissing(cmd.ErrOrStderr(), m.Missing)
			if err == nil && !a.json {
				err = cli.Print(cmd.OutOrStdout(), func(w io.Writer) { printMigration(w, m) })
			}
			if err == nil && wait {
				m.Moves, err = awaitMoves(a, cmd, m.Moves)
			}
			err = report(a, cmd, m, err, func(w io.Writer) {
				if len(m.Moves) > 0 {
					fmt.Fprintln(w)
					printMoves(w, m.Moves)
				}
			})
			return cmp.Or(err, movesFellShort(m.Moves))
		},
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "show the plans, and move nothing")
	cmd.Flags().BoolVar(&req.Now, "now", false, "start at once, and not at the best time")
	cmd.Flags().BoolVar(&wait, "wait", false, "show the progress until the moves end")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "wait")
	return cmd
}

func printMigration(w io.Writer, m api.Migration) {
	if m.Loss > 0 {
		fmt.Fprintf(w, "If nothing moves, the loss over the next %s is %.4g (%.0f%% of the utility).\n", cli.Seconds(m.Window), m.Loss, 100*m.Loss/m.MaxUtility)
	}
	if len(m.Candidates) > 0 {
		t := cli.NewTable(w, "#", "MOVES", "SIZE", "LOSS", "START", "TAKES", "SCALED LOSS")
		for i, c := range m.Candidates {
			var moves []string
			for _, move := range c.Moves[:min(len(c.Moves), 4)] {
				moves = append(moves, fmt.Sprintf("(%s: %s → %s)", move.Class, move.From, move.To))
			}
			if more := len(c.Moves) - len(moves); more > 0 {
				moves = append(moves, fmt.Sprintf("and %d more", more))
			}
			number := fmt.Sprint(i + 1)
			if i+1 == m.Chosen {
				number += "*"
			}
			t.Row(number, strings.Join(moves, " "), cli.Bytes(c.Bytes), fmt.Sprintf("%.4g", c.Loss), cli.Time(c.Start), cli.Seconds(c.Duration), fmt.Sprintf("%.4g", c.ScaledLoss))
		}
		t.Flush()
	}
	if m.Chosen > 0 {
		fmt.Fprintf(w, "Chosen: %s.\n", cli.Text(m.Reason))
	} else {
		fmt.Fprintf(w, "Nothing moves: %s.\n", cli.Text(m.Reason))
	}
	for _, r := range m.Rates {
		fmt.Fprintf(w, "While it runs, slow the reads of class %s on vat %s from %s to %s if you can.\n", cli.Text(r.Class), cli.Text(r.Vat), cli.Rate(r.Demand), cli.Rate(r.Suggested))
	}
	if len(m.Unmodelled) > 0 {
		fmt.Fprintf(w, "Left out for want of a device model: %s. Run 'vatctl calibrate' on each, or give it a device or a read_limit.\n", cli.Text(strings.Join(m.Unmodelled, ", ")))
	}
}
