// Command vatd runs a storage node: it tells writers where to put new data, and
// deletes what is worth least to make room.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/systemd"
)

// configFile is the value of --config.
type configFile struct{ path string }

func (f *configFile) addFlag(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.path, "config", "c", textfile.DefaultConfig, "the configuration file")
}

func (f *configFile) load() (*config.Config, error) {
	cfg, err := textfile.ReadConfig(f.path, ", or try 'vatd demo', which needs none")
	return cfg, cli.BadInput(err)
}

func noArguments(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unknown command %q; a configuration is named with --config, and a running node is asked with vatctl", args[0])
	}
	return nil
}

// extraCommands holds those that only some builds have.
var extraCommands []*cobra.Command

func newRoot() *cobra.Command {
	root := newRunCommand()
	root.AddCommand(newCertsCommand(), newCheckCommand(), newDemoCommand(), newInitCommand(), newMountCommand())
	root.AddCommand(extraCommands...)
	return root
}

func main() {
	cli.Main(newRoot(), func(error) int { return cli.ExitFailed })
}

// stopGrace is how long writes in flight may take to finish at a stop.
const stopGrace = 10 * time.Second

// gcPercent keeps the scan of a million files under 100 MB, even if they share one directory.
const gcPercent = 70

func newRunCommand() *cobra.Command {
	var file configFile
	cmd := &cobra.Command{
		Use:   "vatd",
		Short: "Keep always-full disks holding the most valuable data",
		Long: `vatd runs a storage node. It tells writers where to put new data, deletes what is
worth least to make room, and refuses streams that would break a latency promise.

SIGHUP reloads the configuration; SIGINT and SIGTERM stop it cleanly. Under systemd
it logs to the journal, and otherwise to standard error.`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error { return run(cmd, &file) },
	}
	file.addFlag(cmd)
	return cmd
}

func run(cmd *cobra.Command, file *configFile) error {
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	// A log pipe whose reader has gone must not end the deleting.
	signal.Ignore(syscall.SIGPIPE)
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	socket, err := systemd.Socket()
	if err != nil {
		return err
	}
	var node *daemon.Node
	cfg, err := file.load()
	if err == nil {
		node, err = daemon.Start(daemon.Options{Config: cfg, Log: systemd.NewLogger(cmd.ErrOrStderr(), cli.Text), Socket: socket, Load: file.load})
	}
	if err != nil {
		if socket != nil {
			tellCallers(socket, err)
		}
		return err
	}
	go systemd.Supervise(cmd.Context(), func() string { return statusLine(node.Status()) }, node.Progressing)
	for {
		select {
		case <-reloads:
			systemd.Reloading(func() { _ = node.Reload(file.load) }) // it logs its own failure
		case <-cmd.Context().Done():
			systemd.Stopping()
			return stop(node)
		}
	}
}

// statusLine is what 'systemctl status' shows.
func statusLine(s api.Status) string {
	const listed = 4
	var ok, used, capacity, deleted int64
	var troubles []string
	for _, v := range s.Vats {
		used, capacity, deleted = used+v.UsedBytes, capacity+v.CapacityBytes, deleted+v.DeletedBytes
		if v.State == api.StateOK {
			ok++
		} else {
			troubles = append(troubles, fmt.Sprintf("%s is %s", v.Name, v.State))
		}
	}
	if len(troubles) > listed {
		troubles = append(troubles[:listed], fmt.Sprintf("%d more", len(troubles)-listed))
	}
	for _, alert := range s.Alerts {
		if alert.Vat == "" {
			troubles = append(troubles, alert.Event)
		}
	}
	line := fmt.Sprintf("%d of %s ok", ok, view.Count(int64(len(s.Vats)), "vat"))
	if len(troubles) > 0 {
		line += " (" + strings.Join(troubles, ", ") + ")"
	}
	return fmt.Sprintf("%s; %s of %s used, %s deleted; epoch %d", line, cli.Bytes(used), cli.Bytes(capacity), cli.Bytes(deleted), s.Epoch)
}

func stop(node *daemon.Node) error {
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	return node.Close(ctx)
}
