package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

// simulations is filled by each experiment's file.
var simulations []func(*app) *cobra.Command

func registerSimulation(command func(*app) *cobra.Command) {
	simulations = append(simulations, command)
}

func init() { register(newSimulateCommand) }

func newSimulateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "simulate",
		GroupID: groupOffline,
		Short:   "Rerun the experiment behind one of vatd's methods",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return cli.BadInputf("name an experiment: placement, admission or migration")
		},
	}
	for _, command := range simulations {
		cmd.AddCommand(command(a))
	}
	return cmd
}
