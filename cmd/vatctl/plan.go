package main

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

func newEpochCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "epoch",
		Short: "Run an epoch now, and show its plan",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := a.client().RunEpoch(cmd.Context())
			return report(a, cmd, plan, err, func(w io.Writer) { printEpochPlan(w, plan) })
		},
	}
}

func newPlanCommand(a *app) *cobra.Command {
	var stateFile string
	cmd := &cobra.Command{
		Use:     "plan",
		Short:   "Show each class's shares in the plan in force",
		Example: "  vatctl plan --state state.json && vatctl solve state.json",
		// A flag whose value is optional does not take the next word, so that comes as an argument.
		Args: func(cmd *cobra.Command, args []string) error {
			if stateFile == "-" && len(args) == 1 {
				stateFile = args[0]
				return nil
			}
			return cobra.NoArgs(cmd, args)
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			c := a.client()
			if stateFile != "" {
				state, err := c.PlanState(cmd.Context())
				state = append(bytes.TrimSpace(state), '\n')
				if err != nil {
					return report(a, cmd, state, err, noText)
				} else if stateFile == "-" {
					_, err = cmd.OutOrStdout().Write(state)
					return err
				} else if _, err := saveWhole(stateFile, bytes.NewReader(state)); err != nil {
					return err
				}
			}
			plan, err := c.Plan(cmd.Context())
			return report(a, cmd, plan, err, func(w io.Writer) { printEpochPlan(w, plan) })
		},
	}
	cmd.Flags().StringVar(&stateFile, "state", "", "write what the plan was solved from to this file, or to standard output")
	cmd.Flags().Lookup("state").NoOptDefVal = "-"
	return cmd
}

func printEpochPlan(w io.Writer, p api.Plan) {
	if p.Epoch == 0 {
		fmt.Fprintln(w, "there is no plan yet, so vats are used by their size and room")
		return
	}
	fmt.Fprintf(w, "epoch %d, solved by %s at %s in %s; highest read load %.0f%% of its limit\n\n",
		p.Epoch, cli.Text(p.Leader), cli.Time(p.Time), cli.Seconds(p.SolveTime), 100*p.Gamma)
	t := cli.NewTable(w, "CLASS", "SHARES")
	for _, class := range slices.Sorted(maps.Keys(p.Shares)) {
		var parts []string
		for _, vat := range slices.Sorted(maps.Keys(p.Shares[class])) {
			parts = append(parts, fmt.Sprintf("%s %.1f%%", vat, 100*p.Shares[class][vat]))
		}
		if len(parts) == 0 {
			parts = []string{"no open vat accepts it"}
		}
		t.Row(class, strings.Join(parts, ", "))
	}
	t.Flush()
	for _, m := range p.Moves {
		fmt.Fprintln(w, cli.Text(fmt.Sprintf("move %s of %s from %s to %s", cli.Bytes(m.Bytes), m.Class, m.From, m.To)))
	}
	if len(p.Late) > 0 {
		fmt.Fprintln(w, "planned by the previous report of", cli.Text(strings.Join(p.Late, ", ")))
	}
	if len(p.Missing) > 0 {
		fmt.Fprintln(w, "planned without", cli.Text(strings.Join(p.Missing, ", ")))
	}
}
