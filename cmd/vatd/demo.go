package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"go/build"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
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

[migration]
spill = false # the plan alone levels the vats, and they stand still once the stream ends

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
	width, _ := cli.Size(w)
	view.Status(w, status, width)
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

const (
	demoMaxFiles = 20_000
	demoBlock    = 4096
)

// demoSource is the files to stream, and a capacity that suits their size.
type demoSource struct {
	dir      string
	files    []string
	capacity int64
}

func findDemoSource(dir string) (*demoSource, error) {
	if dir == "" {
		root := build.Default.GOROOT
		if out, err := exec.Command("go", "env", "GOROOT").Output(); err == nil {
			root = strings.TrimSpace(string(out))
		}
		dir = filepath.Join(root, "src")
		if _, err := os.Stat(dir); root == "" || err != nil {
			return nil, errors.New("there is no Go installation to take files from; name a folder, as in 'vatd demo /usr/share'")
		}
	}
	sizes := map[string]int64{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil && path == "." {
			return fmt.Errorf("read %s: %w", dir, errors.Unwrap(err))
		} else if len(sizes) == demoMaxFiles {
			return fs.SkipAll
		} else if entry.Type().IsRegular() {
			if info, _ := entry.Info(); info != nil && info.Size() > 0 {
				sizes[filepath.Join(dir, path)] = info.Size()
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	s := &demoSource{dir: dir}
	if sorted := slices.Sorted(maps.Values(sizes)); len(sorted) > 0 {
		s.capacity = min(max(512*sorted[len(sorted)/2], 8<<20), 256<<20) >> 20 << 20
	}
	for path, size := range sizes {
		if size <= s.capacity/128 {
			s.files = append(s.files, path)
		}
	}
	if len(s.files) == 0 {
		return nil, fmt.Errorf("%s has no files from 1 byte to 2 MiB; name another folder", dir)
	}
	return s, nil
}

// demoStream is a writer as any program would be: it asks where, and writes there.
type demoStream struct {
	source *demoSource
	client *client.Client
	total  int64
	length time.Duration

	written        atomic.Int64
	files, refused int64
	sources        map[string]string // by object name
}

func (s *demoStream) run(ctx context.Context) error {
	classes := []string{"precious", "ordinary", "scratch"}
	s.sources = map[string]string{}
	began := time.Now()
	// On a slow machine it runs on, but not for ever.
	for n, offered := 0, int64(0); offered < s.total && time.Since(began) < 3*s.length; n++ {
		path := s.source.files[rand.IntN(len(s.source.files))]
		data, err := os.ReadFile(path)
		if err != nil {
			if s.source.files = slices.DeleteFunc(s.source.files, func(p string) bool { return p == path }); len(s.source.files) == 0 {
				return err
			}
			continue
		}
		allocated := (int64(len(data)) + demoBlock - 1) / demoBlock * demoBlock
		offered += allocated
		time.Sleep(time.Until(began.Add(time.Duration(float64(s.length) * float64(offered) / float64(s.total)))))
		at, err := s.client.Place(ctx, api.PlaceRequest{Class: classes[n%len(classes)], Size: int64(len(data))})
		if errors.Is(err, &api.Error{Code: api.CodeRefused}) {
			s.refused++
			continue
		} else if err != nil {
			return err
		}
		name := fmt.Sprintf("%06d-%.50s", n, filepath.Base(path))
		if err := os.WriteFile(filepath.Join(at.Dir, name), data, 0o644); err != nil {
			return err
		}
		s.sources[name] = path
		s.files++
		s.written.Add(allocated)
	}
	return nil
}

// verify reads every survivor back, and returns how many there are.
func (s *demoStream) verify(ctx context.Context) (kept int, err error) {
	for page, err := range s.client.List(ctx, api.ListRequest{}) {
		if err != nil {
			return kept, err
		}
		for _, o := range page.Objects {
			object, err := s.client.Get(ctx, api.GetRequest{Class: o.Class, Name: string(o.Name)})
			if err != nil {
				return kept, err
			}
			got, getErr := io.ReadAll(object)
			want, readErr := os.ReadFile(s.sources[string(o.Name)])
			if err := errors.Join(getErr, readErr, object.Close()); err != nil {
				return kept, err
			} else if !bytes.Equal(got, want) {
				return kept, fmt.Errorf("%s differs from %s", o.Path, s.sources[string(o.Name)])
			}
			kept++
		}
	}
	return kept, nil
}
