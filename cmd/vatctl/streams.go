package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

func newStreamsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "streams",
		Short: "List the admitted streams, and how their promises stand",
		Long: `List the admitted streams. LOWEST is the bound that could be promised under the
load last measured. A stream is at risk if that is more than its own bound,
exceeding if its I/O outside vatd is more than it declared, and throttled if its
I/O through vatd has had to wait.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.client().Streams(cmd.Context())
			defer noteMissing(cmd.ErrOrStderr(), list.Missing)
			return report(a, cmd, list, err, func(w io.Writer) { printStreams(w, list.Streams) })
		},
	}
}

func printStreams(w io.Writer, streams []api.StreamStatus) {
	if len(streams) == 0 {
		fmt.Fprintln(w, "no stream is admitted")
		return
	}
	t := cli.NewTable(w, "STREAM", "CLASS", "VAT", "RATE", "SIZE", "ON/OFF", "BOUND", "LOWEST", "LAPSES", "STATE")
	for _, s := range streams {
		phases, state := "always", []string{}
		if s.Off > 0 {
			phases = cli.Seconds(s.On) + "/" + cli.Seconds(s.Off)
		}
		if s.AtRisk {
			state = append(state, "at risk")
		}
		if s.Exceeding {
			state = append(state, "exceeding")
		}
		if s.Throttled > 0 {
			state = append(state, "throttled for "+cli.Seconds(s.Throttled))
		}
		t.Row(s.Name, s.Class, s.Vat, threeDigits(s.Rate)+"/s", cli.Bytes(int64(s.RequestSize)), phases,
			responseTimeText(s.Bound), lowestBoundText(s.LowestBound), cli.Time(s.Expires), cmp.Or(strings.Join(state, ", "), "ok"))
	}
	t.Flush()
}

func newRenewCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "renew NAME",
		Short: "Start an admitted stream's lease afresh",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := a.client().Renew(cmd.Context(), args[0])
			return report(a, cmd, s, err, say("%s is admitted until %s", cli.Text(s.Name), cli.Time(s.Expires)))
		},
	}
}

func newWithdrawCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "withdraw NAME",
		Short: "End an admitted stream, and free its share of the device",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := a.client().Withdraw(cmd.Context(), args[0])
			return report(a, cmd, s, err, say("%s is withdrawn from %s", cli.Text(s.Name), cli.Text(s.Vat)))
		},
	}
}
