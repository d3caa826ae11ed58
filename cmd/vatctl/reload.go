package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/daemon/api"
)

func newReloadCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its configuration again",
		Long: `Have the daemon read its configuration again, as SIGHUP does, and wait for the outcome.
If the file will not do, the old configuration stays in force and the exit code is 2.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return report(a, cmd, api.Empty{}, a.client().Reload(cmd.Context()), say("the new configuration is in force"))
		},
	}
}
