package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newDrainCommand(a *app) *cobra.Command {
	var req api.DrainRequest
	var wait bool
	cmd := &cobra.Command{
		Use:   "drain VAT",
		Short: "Close a vat, and move its data to the others",
		Long: `Say what will not fit elsewhere, close the vat to new data, and move its files to
other vats, the most valuable first. The drain goes on after a restart, and the vat
stays closed until 'vatctl undrain'. Files of no class are never touched.

Nothing is deleted to make room, so full vats take nothing. With --delete, the least
valuable data is deleted, here or on the other vats, until the vat is empty. Held
files, and those younger than min_age, are never deleted.

The exit code is 3 if some data stays, or without --wait is expected to.`,
		Example: "  vatctl drain disk1 --dry-run --delete\n  vatctl drain disk1 --wait",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Vat = args[0]
			d, err := a.client().Drain(cmd.Context(), req)
			noteMissing(cmd.ErrOrStderr(), d.Missing)
			text := func(w io.Writer) { printDrain(w, d, req, wait) }
			if err == nil && wait {
				if !a.json {
					err = cli.Print(cmd.OutOrStdout(), text)
				}
				moves, waitErr := awaitMoves(a, cmd, []api.Move{*d.Move})
				d.Move, err = &moves[0], cmp.Or(err, waitErr)
				text = func(w io.Writer) { printMoves(w, moves) }
			}
			err = report(a, cmd, d, err, text)
			switch {
			case err != nil:
				return err
			case wait:
				return movesFellShort([]api.Move{*d.Move})
			case d.NoRoomBytes > 0 && !req.Delete:
				return cli.Refusedf("%s will not fit elsewhere, and stays; add room, or let --delete remove the least valuable data", cli.Bytes(d.NoRoomBytes))
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "only say what would happen")
	cmd.Flags().BoolVar(&req.Delete, "delete", false, "delete the least valuable data where there is not room for all")
	cmd.Flags().BoolVar(&wait, "wait", false, "show the progress until the drain ends")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "wait")
	return cmd
}

func printDrain(w io.Writer, d api.Drain, req api.DrainRequest, waiting bool) {
	vat := cli.Text(d.Vat)
	switch {
	case d.NoRoomBytes == 0:
		fmt.Fprintf(w, "vat %s has %s to move, and all of it fits elsewhere\n", vat, cli.Bytes(d.Bytes))
	case req.Delete:
		fmt.Fprintf(w, "vat %s has %s to move; %s will not fit elsewhere, and is deleted unless it is protected\n", vat, cli.Bytes(d.Bytes), cli.Bytes(d.NoRoomBytes))
	default:
		fmt.Fprintf(w, "vat %s has %s to move; %s will not fit elsewhere, and stays\n", vat, cli.Bytes(d.Bytes), cli.Bytes(d.NoRoomBytes))
	}
	if d.DisplacedBytes > 0 {
		fmt.Fprintf(w, "%s of cheaper data on other vats is deleted to make room\n", cli.Bytes(d.DisplacedBytes))
	}
	if d.UnmanagedFiles > 0 {
		fmt.Fprintf(w, "of no class, and so left where they are: %s (%s)\n", view.Count(d.UnmanagedFiles, "file"), cli.Bytes(d.UnmanagedBytes))
	}
	if len(d.Classes) > 0 {
		t := cli.NewTable(w, "CLASS", "SIZE", "WILL NOT FIT", "MAY GO TO")
		for _, c := range d.Classes {
			t.Row(c.Class, cli.Bytes(c.Bytes), cli.Bytes(c.NoRoomBytes), cmp.Or(strings.Join(c.Targets, ", "), "no open vat accepts it"))
		}
		t.Flush()
	}
	if d.Move != nil && !waiting {
		fmt.Fprintf(w, "drain %s has started; 'vatctl moves' shows its progress\n", d.Move.ID)
	}
}

func newUndrainCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "undrain VAT",
		Short: "Stop a drain, and open the vat again",
		Long:  "Stop the vat's drain, and let it take new data again. What has moved does not come back.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req := api.UndrainRequest{Vat: args[0]}
			return report(a, cmd, req, a.client().Undrain(cmd.Context(), req), say("vat %s is open, and not draining any more", cli.Text(req.Vat)))
		},
	}
}
