package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newRescanCommand(a *app) *cobra.Command {
	var req api.RescanRequest
	cmd := &cobra.Command{
		Use:   "rescan [VAT]",
		Short: "Correct the index from the disks, and wait for that",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Vat = append(args, "")[0]
			status, err := a.client().Rescan(cmd.Context(), req)
			return report(a, cmd, status, err, func(w io.Writer) { view.Status(w, status) })
		},
	}
	cmd.Flags().BoolVar(&req.Rebuild, "rebuild", false, "throw the index away first; holds and history stay")
	return cmd
}
