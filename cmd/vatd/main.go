// Command vatd runs a storage node: it tells writers where to put new data, and
// deletes what is worth least to make room.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/daemon/config"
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
	root.AddCommand(newCertsCommand(), newCheckCommand(), newDemoCommand(), newInitCommand())
	root.AddCommand(extraCommands...)
	return root
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for a clean stop; the second ends the process.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Execute(ctx, newRoot(), func(error) int { return cli.ExitFailed }))
}
