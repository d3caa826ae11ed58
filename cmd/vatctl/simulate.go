package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

func newSimulateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Rerun the experiment behind one of vatd's methods",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return cli.BadInputf("name an experiment: placement, admission or migration")
		},
	}
	cmd.AddCommand(newSimulateAdmissionCommand(a), newSimulateMigrationCommand(a), newSimulatePlacementCommand(a))
	return cmd
}
