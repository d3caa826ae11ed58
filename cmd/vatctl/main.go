// Command vatctl talks to a running vatd, and runs vatd's planners on files.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

// The headings of vatctl's help.
const (
	groupData    = "data"
	groupNode    = "node"
	groupOffline = "offline"
)

// app holds the flags that every command takes.
type app struct {
	socket string
	json   bool
}

// commands is filled by each command's file.
var commands []func(*app) *cobra.Command

func register(command func(*app) *cobra.Command) { commands = append(commands, command) }

func newRoot() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:   "vatctl",
		Short: "Store data through vatd, inspect it, and plan storage",
	}
	root.PersistentFlags().StringVar(&a.socket, "socket", "", "the daemon's socket (default $VATD_SOCKET, else /run/vatd/vatd.sock)")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print JSON")
	root.AddGroup(
		&cobra.Group{ID: groupData, Title: "Storing and finding data:"},
		&cobra.Group{ID: groupNode, Title: "Running a node:"},
		&cobra.Group{ID: groupOffline, Title: "Planning, with no daemon:"},
	)
	for _, command := range commands {
		root.AddCommand(command(a))
	}
	return root
}

// show prints a command's result: as JSON under --json, otherwise through text.
func show[T any](a *app, cmd *cobra.Command, result T, text func(io.Writer) error) error {
	if !a.json {
		return text(cmd.OutOrStdout())
	}
	enc := json.NewEncoder(cmd.OutOrStdout())
	enc.SetEscapeHTML(false)
	if cli.IsTerminal(cmd.OutOrStdout()) {
		enc.SetIndent("", "  ")
	}
	return enc.Encode(result)
}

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
func report[T any](a *app, cmd *cobra.Command, result T, err error, text func(io.Writer) error) error {
	if err == nil {
		return show(a, cmd, result, text)
	}
	if said, ok := errors.AsType[*api.Error](err); ok {
		return errors.Join(err, show(a, cmd, said, func(io.Writer) error { return nil }))
	}
	return err
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// The first signal asks the command to wind up; the second ends the process.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Execute(ctx, newRoot(), exitCode))
}
