package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func newMovesCommand(a *app) *cobra.Command {
	var cancel api.CancelRequest
	var wait bool
	cmd := &cobra.Command{
		Use:   "moves",
		Short: "Show, wait for or cancel moves",
		Long: `List the migrations, planned moves and drains that are under way, and the last that ended.

A cancelled move leaves each file whole on one vat, and what it has moved stays
moved. A vat whose drain is cancelled stays closed until 'vatctl undrain'.`,
		Example: "  vatctl moves --wait\n  vatctl moves --cancel k3f9a2xq",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			var out api.Moves
			if cmd.Flags().Changed("cancel") || cancel.All {
				out, err = a.client().CancelMoves(cmd.Context(), cancel)
			} else if out, err = a.client().Moves(cmd.Context()); err == nil && wait {
				out.Moves, err = awaitMoves(a, cmd, slices.DeleteFunc(out.Moves, func(m api.Move) bool { return m.State.Ended() }))
			}
			noteMissing(cmd.ErrOrStderr(), out.Missing)
			if err = report(a, cmd, out, err, func(w io.Writer) { printMoves(w, out.Moves) }); err == nil && wait {
				return movesFellShort(out.Moves)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&wait, "wait", false, "wait for those under way; the exit code is 3 if one falls short")
	cmd.Flags().StringVar(&cancel.ID, "cancel", "", "cancel the move with this `id`")
	cmd.Flags().BoolVar(&cancel.All, "cancel-all", false, "cancel every move")
	cmd.MarkFlagsMutuallyExclusive("wait", "cancel", "cancel-all")
	return cmd
}

func printMoves(w io.Writer, moves []api.Move) {
	if len(moves) == 0 {
		fmt.Fprintln(w, "no moves")
		return
	}
	t := cli.NewTable(w, "ID", "KIND", "CLASS", "FROM", "TO", "START", "STATE", "MOVED", "RATE", "DETAIL")
	for _, m := range moves {
		rate := "-"
		if m.Rate > 0 {
			rate = cli.Rate(m.Rate)
		}
		t.Row(m.ID, string(m.Kind), cmp.Or(m.Class, "-"), m.From, cmp.Or(m.To, "-"), cli.Time(m.Start), string(m.State),
			cli.Bytes(m.MovedBytes)+" of "+cli.Bytes(m.Bytes), rate, m.Detail)
	}
	t.Flush()
	for _, m := range moves {
		if m.DeletedFiles > 0 {
			fmt.Fprintf(w, "%s deleted %s (%s) that had no room elsewhere\n", m.ID, view.Count(m.DeletedFiles, "file"), cli.Bytes(m.DeletedBytes))
		}
		for _, s := range m.Stays {
			fmt.Fprintf(w, "%s left %s (%s): %s\n", m.ID, view.Count(s.Files, "file"), cli.Bytes(s.Bytes), cli.Text(s.Reason))
			if s.Example != "" {
				fmt.Fprintf(w, "  such as %s\n", cli.Text(string(s.Example)))
			}
		}
	}
}

// daemonAbsence is how long a wait outlasts a daemon that is being restarted.
const daemonAbsence = 30 * time.Second

// awaitMoves shows the moves' progress until all have ended, and returns them as they are then.
func awaitMoves(a *app, cmd *cobra.Command, moves []api.Move) ([]api.Move, error) {
	bar, c := cli.NewProgress(cmd.ErrOrStderr(), "moving"), a.client()
	defer bar.Done()
	answered, told := time.Now(), ""
	for pause := 20 * time.Millisecond; slices.ContainsFunc(moves, func(m api.Move) bool { return !m.State.Ended() }); pause = min(pause*5/4, time.Second) {
		select {
		case <-cmd.Context().Done():
			return moves, errors.New("stopped waiting, but the move goes on; 'vatctl moves' shows and cancels it")
		case <-time.After(pause):
		}
		now, err := c.Moves(cmd.Context())
		if err != nil && (cmd.Context().Err() != nil || errors.Is(err, client.ErrUnreachable) && time.Since(answered) < daemonAbsence) {
			continue
		} else if err != nil {
			return moves, err
		}
		answered = time.Now()
		var done, total int64
		for i := range moves {
			m := &moves[i]
			if at := slices.IndexFunc(now.Moves, func(other api.Move) bool { return other.ID == m.ID }); at >= 0 {
				*m = now.Moves[at]
			} else if len(now.Missing) == 0 && !m.State.Ended() {
				m.State, m.Detail = api.MoveCancelled, "a newer plan has replaced it"
			}
			if done, total = done+m.MovedBytes, total+m.Bytes; m.State == api.MoveWaiting && m.Detail != "" && m.Detail != told {
				told = m.Detail
				fmt.Fprintln(cmd.ErrOrStderr(), "vatctl: waiting:", cli.Text(told))
			}
		}
		bar.Set(float64(done) / float64(max(total, 1)))
	}
	return moves, nil
}

func movesFellShort(moves []api.Move) error {
	for _, m := range moves {
		if m.State.Ended() && m.State != api.MoveDone {
			return cli.Refusedf("the %s from vat %s is %s: %s", m.Kind, m.From, m.State, m.Detail)
		}
	}
	return nil
}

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
		decimals := max(3-int(math.Log10(cmp.Or(m.Loss, 1))), 0) // as many as the loss of doing nothing has
		loss := func(x float64) string { return fmt.Sprintf("%.*f", decimals, x) }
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
			t.Row(number, strings.Join(moves, " "), cli.Bytes(c.Bytes), loss(c.Loss), cli.Time(c.Start), cli.Seconds(c.Duration), loss(c.ScaledLoss))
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
