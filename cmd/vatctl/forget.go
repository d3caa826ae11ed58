package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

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
