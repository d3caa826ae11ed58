package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/daemon/api"
)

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
