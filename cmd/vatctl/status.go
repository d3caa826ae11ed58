package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/segment"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func newStatusCommand(a *app) *cobra.Command {
	var sources bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show how full each vat is, its waterline and load, and how far back each class reaches",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if sources {
				return showSources(a, cmd)
			}
			status, err := a.client().Status(cmd.Context())
			return report(a, cmd, status, err, statusText(cmd, status))
		},
	}
	cmd.Flags().BoolVar(&sources, "sources", false, "show instead how much each source has, and how far back it reaches")
	return cmd
}

// statusText fits the status to the command's output.
func statusText(cmd *cobra.Command, status api.Status) func(io.Writer) {
	width, _ := cli.Size(cmd.OutOrStdout())
	return func(w io.Writer) { view.Status(w, status, width) }
}

// quitOnQ calls quit when q is typed.
func quitOnQ(ctx context.Context, quit func()) {
	keys := bufio.NewReader(segment.Interruptible(ctx, os.Stdin))
	for key, err := keys.ReadByte(); err == nil; key, err = keys.ReadByte() {
		if key == 'q' || key == 'Q' {
			quit()
		}
	}
}

func newTopCommand(a *app) *cobra.Command {
	interval, count := spanFlag(time.Second), 0
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show the status live",
		Long:  "Show the status live, until q or Ctrl-C. With --json it prints one line each time.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if time.Duration(interval) < 100*time.Millisecond {
				return cli.BadInputf("--interval must be at least 100ms")
			}
			c := a.client()
			ctx, quit := context.WithCancel(cmd.Context())
			defer quit()
			if cli.IsTerminal(cmd.OutOrStdout()) { // in a pipeline the keys are for the pager
				if restore := cli.SingleKeys(os.Stdin); restore != nil {
					defer restore()
					go quitOnQ(ctx, quit)
				}
			}
			ticker := time.NewTicker(time.Duration(interval))
			defer ticker.Stop()
			for shown := 1; ; shown++ {
				status, err := c.Status(ctx)
				if ctx.Err() != nil {
					return nil
				} else if a.json || err != nil && shown == 1 {
					err = report(a, cmd, status, err, noText)
				} else if err != nil { // wait out a restart
					err = topFrame(cmd.OutOrStdout(), say("%s", cli.Lines(err.Error())))
				} else {
					err = topFrame(cmd.OutOrStdout(), statusText(cmd, status))
				}
				if err != nil || shown == count {
					return err
				}
				select {
				case <-ticker.C:
				case <-ctx.Done():
					return nil
				}
			}
		},
	}
	cmd.Flags().Var(&interval, "interval", "time between updates")
	cmd.Flags().IntVarP(&count, "count", "n", 0, "stop after this many updates")
	return cmd
}

// topFrame draws over the last frame on a terminal, and below it elsewhere.
func topFrame(w io.Writer, draw func(io.Writer)) error {
	var frame bytes.Buffer
	fmt.Fprint(&frame, cli.Time(time.Now()), "  ")
	draw(&frame)
	text := frame.String() + "\n"
	if cli.IsTerminal(w) {
		lines := strings.Split(frame.String(), "\n")
		if _, height := cli.Size(w); height > 0 {
			lines = lines[:min(height, len(lines))]
		}
		// Clearing comes first: after a line as wide as the terminal, it would take the last character.
		const home, clearBelow = "\x1b[H", "\x1b[J"
		text = home + clearBelow + strings.Join(lines, "\n")
	}
	_, err := io.WriteString(w, text)
	return err
}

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
