package main

import (
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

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
