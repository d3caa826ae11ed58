package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/policy/placement"
)

func newSolveCommand(a *app) *cobra.Command {
	var mpsPath string
	cmd := &cobra.Command{
		Use:   "solve STATE.json",
		Short: "Solve one epoch's placement problem",
		Long: `Find the shares of new data, and the moves, that lose the least value and keep
read load level. STATE.json ("-" for standard input) looks like this:

  {"alpha": 0.9,
   "vats":    [{"name": "v0", "capacity": 1e12, "read_limit": 1e8}],
   "classes": [{"name": "c0", "incoming": 1e9, "value": 80, "read_rate": 1e-4, "vats": ["v0"]}],
   "stored":  [{"vat": "v0", "class": "c0", "value": 37, "bytes": 1e9}]}

'vatctl plan --state' writes a running node's. docs/placement.md lists the
optional fields. The gap is the proven relative distance from the optimum.`,
		Example: `  vatctl solve state.json
  vatctl solve state.json --mps state.mps && clp state.mps -dualsimplex`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer debug.SetGCPercent(debug.SetGCPercent(400)) // nearly all that is allocated lives to the end
			file, err := readSolveFile(args[0])
			if err != nil {
				return cli.BadInput(err)
			}
			plan, err := placement.Solve(cmd.Context(), file.state)
			if invalid, ok := errors.AsType[*placement.StateError](err); ok {
				return cli.BadInput(file.locate(invalid))
			} else if err != nil {
				return err
			}
			if mpsPath != "" {
				if err := writeSolveMPS(mpsPath, args[0], file.state); err != nil {
					return err
				}
			}
			return show(a, cmd, plan, func(w io.Writer) { printSolved(w, file.state, plan) })
		},
	}
	cmd.Flags().StringVar(&mpsPath, "mps", "", "also write the whole linear program to this `file`, for another solver")
	return cmd
}

func writeSolveMPS(path, statePath string, s placement.State) error {
	existing, _ := os.Stat(path) // SameFile is false if either is missing
	if input, _ := os.Stat(statePath); os.SameFile(existing, input) {
		return cli.BadInputf("--mps %s would overwrite the state; name another file", path)
	}
	f, err := os.Create(path)
	if err != nil {
		return cli.BadInputf("--mps: %w", err)
	}
	return errors.Join(placement.WriteMPS(f, s), f.Close())
}

func printSolved(w io.Writer, s placement.State, plan placement.Plan) {
	size := func(bytes float64) string { return cli.Bytes(int64(min(bytes, 1<<62))) }
	fmt.Fprintf(w, "Objective %.9g (gap %.1g), highest read load %.3g of its limit\n\n", plan.Objective, plan.Gap, plan.Gamma)
	table := cli.NewTable(w, "CLASS", "INCOMING", "UNPLACED", "SHARES")
	for _, c := range s.Classes {
		var shares []string
		left := plan.Shares[c.Name]
		for _, vat := range c.Vats {
			if share, ok := left[vat]; ok {
				shares = append(shares, fmt.Sprintf("%s %.3g%%", vat, 100*share))
				delete(left, vat) // a class may name a vat twice
			}
		}
		if shares == nil {
			shares = []string{"no acceptable vat"}
		}
		table.Row(c.Name, size(c.Incoming), size(plan.Unplaced[c.Name]), strings.Join(shares, ", "))
	}
	table.Flush()
	if len(plan.Moves) > 0 {
		fmt.Fprintln(w)
		table = cli.NewTable(w, "MOVE", "FROM", "TO", "BYTES", "VALUES")
		for _, m := range plan.Moves {
			table.Row(m.Class, m.From, m.To, size(m.Bytes), fmt.Sprintf("%.4g to %.4g", m.MinValue, m.MaxValue))
		}
		table.Flush()
	}
}
