package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

// preview is the dry run of put and place.
func preview(a *app, cmd *cobra.Command, req api.PreviewRequest) error {
	p, err := a.client().Preview(cmd.Context(), req)
	return report(a, cmd, p, err, func(w io.Writer) {
		verb := "would go to"
		if p.Replaces {
			verb = "would overwrite the object on"
		}
		fmt.Fprintf(w, "%s %s: %s\n", verb, cli.Text(p.Vat), cli.Text(string(p.Path)))
		view.Deletions(w, p.Reclaimed, "would delete", 0)
		if req.Size == 0 {
			fmt.Fprintln(w, "its size is not known, so more may go as it is written")
		}
	})
}
