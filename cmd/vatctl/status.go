package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/view"
)

func newStatusCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show how full each vat is, its waterline and load, and how far back each class reaches",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := a.client().Status(cmd.Context())
			return report(a, cmd, status, err, func(w io.Writer) { view.Status(w, status) })
		},
	}
}
