package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

// reloaded is the JSON of reload.
type reloaded struct {
	// Waiting has this node's vats that need a yes, or cannot tell yet.
	Waiting []api.VatStatus `json:"waiting,omitempty"`
}

func newReloadCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its configuration again",
		Long: `Have the daemon read its configuration again, as SIGHUP does, and wait for the outcome.
If the file will not do, the old configuration stays in force and the exit code is 2.
If the change would cost a vat or a class much of its data, that vat deletes nothing until
'vatctl confirm', and reload says so.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := a.client().Reload(cmd.Context()); err != nil {
				return report(a, cmd, api.Empty{}, err, nil)
			}
			status, err := a.client().Status(cmd.Context())
			out := reloaded{Waiting: slices.DeleteFunc(status.Vats, func(v api.VatStatus) bool {
				return v.Node != status.Node || v.State != api.StateNeedsConfirm && v.State != api.StateScanning
			})}
			return report(a, cmd, out, err, func(w io.Writer) {
				fmt.Fprintln(w, "the new configuration is in force")
				for _, v := range out.Waiting {
					if v.State == api.StateScanning {
						fmt.Fprintf(w, "vat %s is still being scanned; 'vatctl status' will say if it needs a yes\n", cli.Text(v.Name))
					} else {
						fmt.Fprintf(w, "vat %s is %s, and deletes nothing until you say yes: %s\n", cli.Text(v.Name), v.State, cli.Text(v.Detail))
					}
				}
			})
		},
	}
}
