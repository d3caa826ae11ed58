package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

func newHoldCommand(a *app) *cobra.Command {
	var length spanFlag
	var reason string
	cmd := &cobra.Command{
		Use:   "hold PATH",
		Short: "Keep a file or directory from being deleted",
		Long: `Keep a file from being deleted, or all that is and will be in a directory. The
hold is recorded on the vat itself, and follows renames within it. A directory
given by its path within the vats is held on every vat, also on those added later.
A second hold never shortens the first: release that to do so. If a vat or a node
could not be reached, the command names it and fails.

` + pathHelp,
		Example: `  vatctl hold video/cam1/2026-12-19 --for 90d --reason "insurance claim"`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changePins(a, cmd, args[0], func(path api.Path) (api.Pins, error) {
				return a.client().Hold(cmd.Context(), api.HoldRequest{Path: path, For: time.Duration(length).Seconds(), Reason: reason})
			})
		},
	}
	cmd.Flags().Var(&length, "for", "end the hold after this long (default never)")
	cmd.Flags().StringVar(&reason, "reason", "", "a note for explain and holds to show")
	return cmd
}

func newReleaseCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "release PATH",
		Short: "End a hold",
		Long:  "End a hold, on every vat that shares it, or the alert about held data that is gone.\nIf a vat or a node could not be reached, the command names it and fails.\n\n" + pathHelp,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changePins(a, cmd, args[0], func(path api.Path) (api.Pins, error) {
				return a.client().Release(cmd.Context(), api.PathRequest{Path: path})
			})
		},
	}
}

func newReclassCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "reclass PATH CLASS",
		Short: "Give a file or directory another class",
		Long: `Give a file or directory another class. It stays where it is and keeps its age,
so under a shorter max_age it may go at once. A CLASS of "" undoes this.

` + pathHelp,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changePins(a, cmd, args[0], func(path api.Path) (api.Pins, error) {
				return a.client().Reclass(cmd.Context(), api.ReclassRequest{Path: path, Class: args[1]})
			})
		},
	}
}

func newHoldsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "holds",
		Short: "List the holds and reclassifications",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			pins, err := a.client().Pins(cmd.Context())
			defer noteMissing(cmd.ErrOrStderr(), pins.Missing)
			return reportPins(a, cmd, pins, err)
		},
	}
}

func changePins(a *app, cmd *cobra.Command, arg string, change func(api.Path) (api.Pins, error)) error {
	pins, err := withPath(arg, change)
	if err := reportPins(a, cmd, pins, err); err != nil || len(pins.Missing) == 0 {
		return err
	}
	return fmt.Errorf("the %s did not reach %s; run it again when that is back", cmd.Name(), strings.Join(pins.Missing, ", "))
}

func reportPins(a *app, cmd *cobra.Command, pins api.Pins, err error) error {
	return report(a, cmd, pins, err, func(w io.Writer) {
		t := cli.NewTable(w, "VAT", "HELD", "RECLASSED AS", "PATH", "REASON")
		for _, p := range pins.Pins {
			held := "no"
			if p.Held && p.Until.IsZero() {
				held = "for good"
			} else if p.Held {
				held = "until " + cli.Time(p.Until)
			}
			t.Row(p.Vat, held, cmp.Or(p.Class, "-"), string(p.Path), p.Reason)
		}
		t.Flush()
	})
}
