package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
)

func newTopCommand(a *app) *cobra.Command {
	interval, count := spanFlag(time.Second), 0
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show the status live",
		Long:  "Show the status live, until Ctrl-C. With --json it prints one line each time.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if time.Duration(interval) < 100*time.Millisecond {
				return cli.BadInputf("--interval must be at least 100ms")
			}
			c, ctx := a.client(), cmd.Context()
			ticker := time.NewTicker(time.Duration(interval))
			defer ticker.Stop()
			for shown := 1; ; shown++ {
				status, err := c.Status(ctx)
				if ctx.Err() != nil {
					return nil
				} else if a.json || err != nil && shown == 1 {
					err = report(a, cmd, status, err, noText)
				} else if err != nil { // wait out a restart
					err = topFrame(cmd.OutOrStdout(), say("%s", cli.Text(err.Error())))
				} else {
					err = topFrame(cmd.OutOrStdout(), func(w io.Writer) { view.Status(w, status) })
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
		if _, height, err := term.GetSize(int(w.(*os.File).Fd())); err == nil && height > 0 {
			lines = lines[:min(height, len(lines))]
		}
		const home, clearLine, clearBelow = "\x1b[H", "\x1b[K", "\x1b[J"
		text = home + strings.Join(lines, clearLine+"\n") + clearBelow
	}
	_, err := io.WriteString(w, text)
	return err
}
