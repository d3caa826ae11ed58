package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/client"
)

func newHealthCommand(a *app) *cobra.Command {
	timeout := spanFlag(5 * time.Second)
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Say whether this node is doing its job, for probes",
		Long: `Say whether this node is doing its job. Any user may ask, and no disk is touched.
The exit code is 0 if it is, 1 if a vat is closed or full, a loop is stuck or the node
has an alert, and 4 if the daemon does not answer in time.`,
		Example: `  vatctl health --timeout 2s || echo "vatd needs attention"`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if timeout <= 0 {
				return cli.BadInputf("--timeout must be more than zero, like 5s")
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), time.Duration(timeout))
			defer cancel()
			health, err := a.client().Health(ctx)
			if errors.Is(err, context.DeadlineExceeded) {
				return fmt.Errorf("%w: it has not answered in %v", client.ErrUnreachable, time.Duration(timeout))
			}
			err = report(a, cmd, health, err, func(w io.Writer) {
				if health.Healthy {
					fmt.Fprintln(w, "healthy")
				}
				for _, problem := range health.Problems {
					fmt.Fprintln(w, cli.Text(problem))
				}
			})
			if err == nil && !health.Healthy {
				return fmt.Errorf("the node has %s", view.Count(int64(len(health.Problems)), "problem"))
			}
			return err
		},
	}
	cmd.Flags().Var(&timeout, "timeout", "how long to wait for the answer")
	return cmd
}
