package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newCheckCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Check the index, in itself and against the disks",
		Long:  "Check the index, in itself and against the disks. It looks at every file, and\ncorrects nothing. The exit code is 1 if anything differs.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			checked, err := a.client().Check(cmd.Context())
			err = report(a, cmd, checked, err, func(w io.Writer) {
				for _, finding := range checked.Findings {
					fmt.Fprintln(w, cli.Text(finding))
				}
				fmt.Fprintf(w, "checked %s: %s\n", view.Count(checked.Files, "file"), view.Count(int64(len(checked.Findings)), "problem"))
			})
			if err == nil && len(checked.Findings) > 0 {
				return errors.New("the index is not right; 'vatctl rescan --rebuild' builds it anew")
			}
			return err
		},
	}
}

func newRescanCommand(a *app) *cobra.Command {
	var req api.RescanRequest
	cmd := &cobra.Command{
		Use:   "rescan [VAT]",
		Short: "Correct the index from the disks, and wait for that",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Vat = append(args, "")[0]
			status, err := a.client().Rescan(cmd.Context(), req)
			return report(a, cmd, status, err, statusText(cmd, status))
		},
	}
	cmd.Flags().BoolVar(&req.Rebuild, "rebuild", false, "throw the index away first; holds and history stay")
	return cmd
}

func newReclaimCommand(a *app) *cobra.Command {
	var req api.ReclaimRequest
	cmd := &cobra.Command{
		Use:   "reclaim",
		Short: "Run a pass of deletion now, or preview one",
		Long: `Run a pass of deletion on this node now, and wait for it.

The daemon deletes by itself as soon as a vat's headroom is eaten into, so there is
seldom anything left to do. --free makes more room than that, and with --dry-run
shows which files are next. The exit code is 3 if a vat falls short.`,
		Example: "  vatctl reclaim --dry-run --vat disk1 --free 10GiB",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			verb := "deleted"
			if req.DryRun {
				verb = "would delete"
			}
			r, err := a.client().Reclaim(cmd.Context(), req)
			if err = report(a, cmd, r, err, func(w io.Writer) { view.Deletions(w, r, verb, 0) }); err == nil && len(r.Problems) > 0 {
				return cli.Refusedf("%s", strings.Join(r.Problems, "\n"))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "name the files, and delete none")
	cmd.Flags().StringVar(&req.Vat, "vat", "", "only this vat")
	cmd.Flags().Var((*bytesFlag)(&req.Free), "free", "room to make on each vat beyond its headroom")
	return cmd
}

func newConfirmCommand(a *app) *cobra.Command {
	var req api.ConfirmRequest
	cmd := &cobra.Command{
		Use:   "confirm {VAT | --clock}",
		Short: "Say yes to what vatd will not do unasked",
		Long: `Say yes to what vatd will not do unasked. For a vat, by its state:

  needs-confirm   delete what a changed configuration asks for
  wrong-disk      adopt the disk that now carries the vat's name
  not-freeing     go on deleting, though that has returned no space

With --clock, age files by the date that the system has jumped to.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Vat = append(args, "")[0]
			return report(a, cmd, req, a.client().Confirm(cmd.Context(), req), say("confirmed"))
		},
	}
	cmd.Flags().BoolVar(&req.Clock, "clock", false, "accept a jump of the date")
	return cmd
}

func newForgetCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "forget NODE",
		Short: "Remove a stopped node from the cluster",
		Long: `Remove a stopped node from the cluster, so that answers no longer say that it is
missing. Nothing on its disks is touched, and it joins again if it is started.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req := api.ForgetRequest{Node: args[0]}
			return report(a, cmd, req, a.client().Forget(cmd.Context(), req), say("forgot node %s", cli.Text(req.Node)))
		},
	}
}
