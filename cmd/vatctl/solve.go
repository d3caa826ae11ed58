package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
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

'vatctl plan --state' writes a running node's. docs/input-files.md lists the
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

const (
	solveFileLimit    = 512 << 20
	solveDefaultAlpha = 0.9
)

// solveFile is a STATE.json.
type solveFile struct {
	name  string
	text  []byte
	state placement.State
}

func readSolveFile(path string) (solveFile, error) {
	f := solveFile{name: textfile.Name(path)}
	var err error
	if f.text, err = textfile.Read(path, solveFileLimit); err != nil {
		return f, err
	}
	var ok bool
	if f.state, ok = scanSolveState(f.text); !ok {
		if f.state, err = parseSolveState(f.name, f.text); err != nil {
			return f, err
		}
	}
	if len(f.state.Vats) == 0 {
		return f, fmt.Errorf(`%s: there are no "vats"; list at least one`, f.name)
	}
	return f, nil
}

// parseSolveState is the reference reader, and the one that explains mistakes.
func parseSolveState(name string, text []byte) (placement.State, error) {
	file, err := textfile.ParseJSON[struct {
		placement.State
		Alpha *float64 `json:"alpha"`
	}](name, text)
	if file.State.Alpha = solveDefaultAlpha; file.Alpha != nil {
		file.State.Alpha = *file.Alpha
	}
	return file.State, err
}

// locate adds the file and line to an error about a part of the state.
func (f solveFile) locate(err *placement.StateError) error {
	if len(err.Path) == 0 {
		return fmt.Errorf("%s: %w", f.name, err)
	}
	dec := json.NewDecoder(bytes.NewReader(f.text))
	for _, step := range err.Path {
		if !solveDescend(dec, step) {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	rest := bytes.TrimLeft(f.text[dec.InputOffset():], ",: \t\n")
	return fmt.Errorf("%s:%d: %w", f.name, 1+bytes.Count(f.text[:len(f.text)-len(rest)], []byte("\n")), err)
}

// solveDescend reads on to the start of the next value's member or element that step names.
func solveDescend(dec *json.Decoder, step string) bool {
	open, err := dec.Token()
	for i := 0; err == nil && dec.More(); i++ {
		var key json.Token = strconv.Itoa(i)
		if open == json.Delim('{') {
			key, _ = dec.Token() // an error comes back from Decode
		}
		if key == step {
			return true
		}
		err = dec.Decode(new(json.RawMessage))
	}
	return false
}
