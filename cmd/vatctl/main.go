// Command vatctl talks to a running vatd, and runs vatd's planners on files.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

// app holds the flags that every command takes.
type app struct {
	socket string
	json   bool
}

// extraCommands holds those that only some builds have.
var extraCommands []*cobra.Command

func newRoot() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:   "vatctl",
		Short: "Store data through vatd, inspect it, and plan storage",
	}
	root.PersistentFlags().StringVar(&a.socket, "socket", "", "the daemon's socket (default $VATD_SOCKET, else /run/vatd/vatd.sock)")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print JSON")
	addGroup(root, "data", "Storing and finding data:",
		newAdmitCommand(a), newCatCommand(a), newExplainCommand(a), newGetCommand(a), newHoldCommand(a),
		newReleaseCommand(a), newReclassCommand(a), newHoldsCommand(a), newListCommand(a),
		newPlaceCommand(a), newPutCommand(a), newStreamsCommand(a), newRenewCommand(a),
		newWithdrawCommand(a))
	addGroup(root, "node", "Running a node:",
		newCalibrateCommand(a), newCheckCommand(a), newConfirmCommand(a), newDoctorCommand(a),
		newDrainCommand(a), newUndrainCommand(a), newForgetCommand(a), newHealthCommand(a),
		newHistoryCommand(a), newLogCommand(a), newMigrateCommand(a), newMovesCommand(a),
		newEpochCommand(a), newPlanCommand(a), newReclaimCommand(a), newReloadCommand(a),
		newRescanCommand(a), newStatusCommand(a), newTopCommand(a))
	addGroup(root, "offline", "Planning, with no daemon:",
		newForecastCommand(a), newSimulateCommand(a), newSizeCommand(a), newSolveCommand(a),
		newSTUCommand(a), newTraceCommand(a))
	root.AddCommand(extraCommands...)
	return root
}

// addGroup adds commands under one heading of the help.
func addGroup(root *cobra.Command, id, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: id, Title: title})
	for _, command := range commands {
		command.GroupID = id
	}
	root.AddCommand(commands...)
}

// show prints a command's result: as JSON under --json, otherwise through text.
func show[T any](a *app, cmd *cobra.Command, result T, text func(io.Writer)) error {
	if !a.json {
		return cli.Print(cmd.OutOrStdout(), text)
	}
	enc := json.NewEncoder(cmd.OutOrStdout())
	enc.SetEscapeHTML(false)
	if cli.IsTerminal(cmd.OutOrStdout()) {
		enc.SetIndent("", "  ")
	}
	return enc.Encode(result)
}

// say is the text of a result that takes one line.
func say(format string, args ...any) func(io.Writer) {
	return func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) }
}

// warn prints a line on standard error.
func warn(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintln(cmd.ErrOrStderr(), "vatctl:", cli.Text(fmt.Sprintf(format, args...)))
}

// noText is for a result that only --json shows.
func noText(io.Writer) {}

// client returns a client of the daemon that the flags name.
func (a *app) client() *client.Client { return client.New(a.socket) }

// exitCode maps what the daemon said to an exit code.
func exitCode(err error) int {
	said, _ := errors.AsType[*api.Error](err)
	switch {
	case errors.Is(err, client.ErrUnreachable):
		return cli.ExitUnreachable
	case said != nil && said.Code == api.CodeBadRequest:
		return cli.ExitUsage
	case said != nil && said.Code == api.CodeRefused:
		return cli.ExitRefused
	}
	return cli.ExitFailed
}

// report prints the outcome of a call to the daemon. Under --json its error is printed as JSON too.
func report[T any](a *app, cmd *cobra.Command, result T, err error, text func(io.Writer)) error {
	if err == nil {
		return show(a, cmd, result, text)
	}
	if said, ok := errors.AsType[*api.Error](err); ok {
		return errors.Join(err, show(a, cmd, said, noText))
	}
	return err
}

func main() {
	cli.Main(newRoot(), exitCode, syscall.SIGHUP)
}

func newSimulateCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Rerun the experiment behind one of vatd's methods",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return cli.BadInputf("name an experiment: placement, admission or migration")
		},
	}
	cmd.AddCommand(newSimulateAdmissionCommand(a), newSimulateMigrationCommand(a), newSimulatePlacementCommand(a))
	return cmd
}
