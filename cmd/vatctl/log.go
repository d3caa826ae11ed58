package main

import (
	"cmp"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newLogCommand(a *app) *cobra.Command {
	var req api.DecisionsRequest
	cmd := &cobra.Command{
		Use:   "log",
		Short: "List this node's latest deletions, moves and refusals",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !slices.Contains([]api.Action{"", api.ActionDeleted, api.ActionExpired, api.ActionMoved, api.ActionRefused}, req.Action) {
				return cli.BadInputf("--action takes deleted, expired, moved or refused")
			}
			log, err := a.client().Decisions(cmd.Context(), req)
			return report(a, cmd, log, err, func(w io.Writer) {
				t := cli.NewTable(w, "TIME", "ACTION", "CLASS", "VALUE", "SIZE", "WHAT")
				for _, d := range slices.Backward(log.Decisions) {
					t.Row(cli.Time(d.Time), string(d.Action), d.Class, view.Value(d.Value), cli.Bytes(d.Bytes), cmp.Or(string(d.Path), d.Reason))
				}
				t.Flush()
			})
		},
	}
	cmd.Flags().IntVarP(&req.Limit, "limit", "n", 50, "how many")
	cmd.Flags().StringVar(&req.Vat, "vat", "", "only this vat")
	cmd.Flags().StringVar(&req.Class, "class", "", "only this class")
	cmd.Flags().StringVar((*string)(&req.Action), "action", "", "only deleted, expired, moved or refused")
	return cmd
}
