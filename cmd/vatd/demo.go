package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/vat"
)

// demoConfig takes the folder, three capacities, and one turnover in seconds.
// Data ages in seconds here as it would in days.
const demoConfig = `[node]
name = "demo"
state_dir = "%[1]s/state"
socket = "%[1]s/vatd.sock"
epoch = "1s"

[[vat]]
name = "small"
path = "%[1]s/small"
capacity = %[2]d

[[vat]]
name = "medium"
path = "%[1]s/medium"
capacity = %[3]d

[[vat]]
name = "large"
path = "%[1]s/large"
capacity = %[4]d

[[class]]
name = "precious"
curve = { shape = "arctan", initial = 90, plateau = "%.2[5]fs", decline = "%.2[6]fs" }

[[class]]
name = "ordinary"
curve = { shape = "exponential", initial = 80, half_life = "%.2[7]fs" }

[[class]]
name = "scratch"
vats = ["small", "medium"]
curve = { points = [["0s", 70], ["%.2[7]fs", 1]] }
`

func newDemoCommand() *cobra.Command {
	var keep bool
	var length time.Duration
	cmd := &cobra.Command{
		Use:   "demo [FOLDER]",
		Short: "Run a node on three small vats in a temporary folder, and stream files through it",
		Long: `Run a node on three small vats in a temporary folder, and stream copies of
FOLDER's files through it until the vats have turned over several times. FOLDER is
only read; by default it is the Go installation's source tree. This needs no root
and no configuration, and removes what it made.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if length < time.Second {
				return cli.BadInputf("--duration must be at least 1s")
			}
			source, err := findDemoSource(append(args, "")[0])
			if err != nil {
				return cli.BadInput(err)
			}
			parent := os.TempDir()
			if len(parent) > 60 || !filepath.IsAbs(parent) { // a socket's path has to be short
				parent = "/tmp"
			}
			dir, err := os.MkdirTemp(parent, "vatd-demo-")
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
			return runDemo(cmd.Context(), cmd.OutOrStdout(), dir, source, length, keep)
		},
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "leave the node running for vatctl, until Ctrl-C")
	cmd.Flags().DurationVar(&length, "duration", 15*time.Second, "how long to stream")
	return cmd
}

func runDemo(ctx context.Context, w io.Writer, dir string, source *demoSource, length time.Duration, keep bool) (err error) {
	const turnovers = 6
	unit, turnover := source.capacity/16, length.Seconds()/turnovers
	text := fmt.Sprintf(demoConfig, dir, 3*unit, 5*unit, 8*unit, 1.5*turnover, turnover/2, turnover)
	cfg, err := config.Parse("vatd.toml", []byte(text))
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "vatd.toml"), []byte(text), 0o644); err != nil {
		return err
	}
	for _, v := range cfg.Vats {
		if err := os.Mkdir(v.Path, 0o755); err != nil {
			return err
		} else if _, err := vat.Mark(v.Path, v.Name); err != nil {
			return err
		}
	}
	node, err := daemon.Start(daemon.Options{Config: cfg})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop(node)) }()
	c := client.New(cfg.Node.Socket)
	defer c.Close()

	fmt.Fprintf(w, "Streaming %s from %s into three vats that hold %s.\n", cli.Bytes(turnovers*source.capacity), cli.Text(source.dir), cli.Bytes(source.capacity))
	fmt.Fprint(w, "Files are dealt to three classes: precious data keeps its value longest, scratch least.\n")
	fmt.Fprint(w, "A vat's waterline is the value of the next file that it would delete.\n\n")
	stream := &demoStream{source: source, client: c, total: turnovers * source.capacity, length: length}
	if err := watchDemo(ctx, w, c, stream); err != nil || ctx.Err() != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if err := summarizeDemo(ctx, w, c, stream); err != nil || !keep {
		return err
	}
	fmt.Fprintf(w, "\nThe node stays up until Ctrl-C. In another terminal:\n\n  export VATD_SOCKET=%s\n  vatctl status        # in a checkout: go run ./cmd/vatctl status\n", cfg.Node.Socket)
	<-ctx.Done()
	return nil
}

// watchDemo runs the stream, and prints the waterlines as it goes.
func watchDemo(ctx context.Context, w io.Writer, c *client.Client, stream *demoStream) error {
	done := make(chan error, 1)
	go func() { done <- stream.run(ctx) }()
	fmt.Fprintf(w, "%9s   %-17s%-17s%s\n", "WRITTEN", "SMALL", "MEDIUM", "LARGE (full, waterline)")
	ticker := time.NewTicker(stream.length / 15)
	defer ticker.Stop()
	for {
		select {
		case err := <-done:
			return err
		case <-ticker.C:
		}
		if status, err := c.Status(ctx); err == nil { // the stream meets the same error
			line := fmt.Sprintf("%9s ", cli.Bytes(stream.written.Load()))
			for _, v := range status.Vats {
				line += fmt.Sprintf("  %3.0f%% %5s     ", 100*float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1)), view.Value(v.Waterline))
			}
			fmt.Fprintln(w, strings.TrimRight(line, " "))
		}
	}
}

func summarizeDemo(ctx context.Context, w io.Writer, c *client.Client, stream *demoStream) error {
	if _, err := c.Reclaim(ctx, api.ReclaimRequest{}); err != nil {
		return err
	}
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintln(w)
	view.Status(w, status)
	kept, err := stream.verify(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "\nOf %s written, %d were kept, each identical to its source", view.Count(stream.files, "file"), kept)
	if stream.refused > 0 {
		fmt.Fprintf(w, "; %d more were refused as worth too little", stream.refused)
	}
	_, err = fmt.Fprintln(w, ".")
	return err
}
