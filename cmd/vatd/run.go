package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/daemon"
)

// stopGrace is how long writes in flight may take to finish at a stop.
const stopGrace = 10 * time.Second

func newRunCommand() *cobra.Command {
	var file configFile
	cmd := &cobra.Command{
		Use:   "vatd",
		Short: "Keep always-full disks holding the most valuable data",
		Long: `vatd runs a storage node. It tells writers where to put new data, deletes what is
worth least to make room, and refuses streams that would break a latency promise.

SIGHUP reloads the configuration; SIGINT and SIGTERM stop it cleanly.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return run(cmd, &file) },
	}
	file.addFlag(cmd)
	return cmd
}

func run(cmd *cobra.Command, file *configFile) error {
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	cfg, err := file.load()
	if err != nil {
		return err
	}
	node, err := daemon.Start(daemon.Options{Config: cfg, Log: slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))})
	if err != nil {
		return err
	}
	for {
		select {
		case <-reloads:
			_ = node.Reload(file.load) // it logs its own failure
		case <-cmd.Context().Done():
			return stop(node)
		}
	}
}

func stop(node *daemon.Node) error {
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	return node.Close(ctx)
}
