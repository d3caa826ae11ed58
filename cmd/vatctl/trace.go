package main

import (
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/tracefile"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/trace"
)

// traceSummary describes a whole trace. Times are seconds.
type traceSummary struct {
	Format      string   `json:"format"`
	Requests    int64    `json:"requests"`
	Reads       int64    `json:"reads"`
	Duration    float64  `json:"duration"`
	ResponseP95 *float64 `json:"response_p95,omitempty"` // as the trace recorded it
}

// streamReplay sets what would be promised beside what the replay gave.
type streamReplay struct {
	PaperBound  *float64 `json:"paper_bound"`
	LowestBound *float64 `json:"lowest_bound"`
	P95         float64  `json:"p95"`
}

// traceInput holds the flags that say how to read a trace.
type traceInput struct {
	timeUnit string
	columns  map[string]string
}

func (in *traceInput) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&in.timeUnit, "time-unit", "", "unit of a CSV or DiskSim trace's times, such as ms or 100ns (default: from the column's name or the clock's size, else s; for DiskSim, ms)")
	cmd.Flags().StringToStringVar(&in.columns, "column", nil, "a CSV trace's own name for a column, as `ROLE=NAME`; roles: time, size, op, offset, sector, host, volume, file, response")
}

// read streams the trace at path into take, under a progress bar.
func (in *traceInput) read(cmd *cobra.Command, path string, options tracefile.Options, take func(trace.Request) error) (format string, err error) {
	if unit := in.timeUnit; unit != "" {
		if unit[0] > '9' {
			unit = "1" + unit
		}
		if options.TimeUnit, err = config.ParseDuration(unit); err != nil || options.TimeUnit <= 0 {
			return "", cli.BadInputf("--time-unit %q is not a unit; give s, ms, us, ns, or a length such as 100ns", in.timeUnit)
		}
	}
	bar := cli.NewProgress(cmd.ErrOrStderr(), "reading")
	defer bar.Done()
	options.Columns, options.Progress = in.columns, bar.Set
	options.Notice = func(text string) { fmt.Fprintln(cmd.ErrOrStderr(), cli.Text(text)) }
	if format, err = tracefile.Read(cmd.Context(), path, options, take); errors.Is(err, context.Canceled) {
		return "", errors.New("interrupted")
	}
	return format, cli.BadInput(err)
}

type traceFlags struct {
	traceInput
	objects, replay                    bool
	by, extent, seek, bandwidth, bound string
}

func newTraceCommand(a *app) *cobra.Command {
	var f traceFlags
	cmd := &cobra.Command{
		Use:   "trace FILE",
		Short: "Fit streams, or a table of objects, to an I/O trace",
		Long: `Read an I/O trace in one pass and fit a stream to each volume: its rate, ON and
OFF phases, bursts, request sizes, and overlaps with the others. With --json the
result is what stu and admit read. Service times are those of the device that
--seek and --bandwidth describe.

With --objects, write the CSV table of objects that size reads instead.

The format is detected: MSR Cambridge, SPC, DiskSim, blkparse text, fio iolog 2
or 3, or CSV with a header that names at least a time and a size. The file may be
gzipped, and "-" reads standard input. The requests of blkparse are counted as
the disk saw them, after the kernel merged them.`,
		Example: `  vatctl trace --seek 100us --bandwidth 500MB/s --replay web.spc.gz
  vatctl trace --json --bound 50ms disk.csv > streams.json
  vatctl trace --objects --by extent --extent 256MiB disk.csv > objects.csv`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("extent") && !cmd.Flags().Changed("by") {
				f.by = "extent"
			}
			by, known := map[string]tracefile.Grouping{
				"volume": tracefile.ByVolume, "extent": tracefile.ByVolume, "file": tracefile.ByFile, "all": tracefile.Whole,
			}[f.by]
			switch {
			case !known:
				return cli.BadInputf("--by %q is not known; give volume, file, extent or all", f.by)
			case cmd.Flags().Changed("extent") && f.by != "extent":
				return cli.BadInputf("--extent goes with --by extent; drop one of them")
			case f.objects:
				return f.runObjects(a, cmd, args[0], by)
			case f.by == "extent":
				return cli.BadInputf("extents are for the table of objects; add --objects")
			}
			return f.runStreams(a, cmd, args[0], by)
		},
	}
	f.addFlags(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&f.objects, "objects", false, "write a table of objects for the size command")
	flags.StringVar(&f.by, "by", "volume", "one stream or object for each volume, file or extent, or one for all")
	flags.StringVar(&f.extent, "extent", "1GiB", "size of an extent")
	flags.StringVar(&f.seek, "seek", "8ms", "the device's time per request")
	flags.StringVar(&f.bandwidth, "bandwidth", "175MB/s", "the device's transfer rate")
	flags.StringVar(&f.bound, "bound", "100ms", "the response-time bound to give each stream")
	flags.BoolVar(&f.replay, "replay", false, "also replay the trace through a simulated queue, and compare with the lowest bound")
	cmd.MarkFlagsMutuallyExclusive("objects", "replay")
	return cmd
}

func (f *traceFlags) runStreams(a *app, cmd *cobra.Command, path string, by tracefile.Grouping) error {
	seek, badSeek := config.ParseDuration(f.seek)
	bandwidth, badBandwidth := config.ParseRate(f.bandwidth)
	bound, badBound := config.ParseDuration(f.bound)
	if err := cmp.Or(badSeek, badBandwidth, badBound); err != nil {
		return cli.BadInput(err)
	} else if bandwidth <= 0 || bound <= 0 {
		return cli.BadInputf("--bandwidth and --bound must be above 0")
	}
	model := device.Model{Seek: seek.Seconds(), Bandwidth: bandwidth}
	var fitter trace.Fitter
	var replay trace.Replay
	format, err := f.read(cmd, path, tracefile.Options{By: by}, func(r trace.Request) error {
		if err := fitter.Add(r); err != nil || !f.replay {
			return err
		}
		return replay.Add(r)
	})
	if err != nil {
		return err
	}
	fit, err := fitter.Fit(model)
	if err != nil {
		return cli.BadInputf("%s: %w", textfile.Name(path), err)
	}
	out := streamsFile{traceSummary: traceSummary{format, fit.Requests, fit.Reads, fit.Duration().Seconds(), finiteOrNil(fit.Response)}}
	for _, s := range fit.Streams {
		out.Streams = append(out.Streams, streamEntry{
			Name: s.Name, Rate: s.Rate, On: s.On, Off: s.Off, Burst: s.Burst,
			RequestSize: s.RequestSize, RequestVariance: s.RequestVariance,
			ServiceMean: s.ServiceMean, ServiceVariance: s.ServiceVariance,
			Bound: bound.Seconds(), Requests: s.Requests, Reads: s.Reads,
		})
	}
	for _, o := range fit.Overlap {
		out.Overlap = append(out.Overlap, streamsOverlap{o.Starts, o.Other, &o.P})
	}
	if f.replay {
		if err := out.compare(replay.Percentiles(model, 0.95)); err != nil {
			return cli.BadInputf("%s: %w", textfile.Name(path), err)
		}
	}
	return show(a, cmd, out, out.print)
}

// compare adds to each stream its lowest bound and its replayed percentile.
func (f streamsFile) compare(replayed map[string]float64) error {
	verdict, err := f.evaluate()
	for i, o := range verdict.Streams {
		f.Streams[i].Replay = &streamReplay{finiteOrNil(verdict.PaperBound), finiteOrNil(o.LowestBound), replayed[f.Streams[i].Name]}
	}
	return err
}

func (f streamsFile) print(w io.Writer) {
	fmt.Fprintf(w, "%s trace: %d requests, %d reads, over %.2fs\n", f.Format, f.Requests, f.Reads, f.Duration)
	if f.ResponseP95 != nil {
		fmt.Fprintf(w, "recorded 95th percentile response: %.5gms\n", *f.ResponseP95*1e3)
	}
	fmt.Fprintln(w)
	heading := []string{"STREAM", "REQUESTS", "RATE", "ON", "OFF", "BURST", "SIZE", "SERVICE"}
	if f.Streams[0].Replay != nil {
		heading = append(heading, "PAPER", "PROMISED", "REPLAYED")
	}
	t := cli.NewTable(w, heading...)
	for _, s := range f.Streams {
		on, off := "always", "-"
		if s.Off > 0 {
			on, off = cli.Seconds(s.On), cli.Seconds(s.Off)
		}
		row := []string{
			s.Name, strconv.FormatInt(s.Requests, 10), threeDigits(s.Rate) + "/s", on, off, threeDigits(s.Burst),
			cli.Bytes(int64(s.RequestSize)), responseTimeText(s.ServiceMean),
		}
		if r := s.Replay; r != nil {
			row = append(row, lowestBoundText(r.PaperBound), lowestBoundText(r.LowestBound), responseTimeText(r.P95))
		}
		t.Row(row...)
	}
	t.Flush()
	if len(f.Overlap) == 0 {
		return
	}
	fmt.Fprintln(w)
	t = cli.NewTable(w, "WHEN THIS STARTS", "THIS IS ON", "CHANCE")
	for _, o := range f.Overlap {
		t.Row(o.Starts, o.Other, threeDigits(*o.P))
	}
	t.Flush()
}

type traceObjects struct {
	traceSummary
	Objects []traceObject `json:"objects"`
}

type traceObject struct {
	Name            string  `json:"name"`
	Size            int64   `json:"size"`
	Rate            float64 `json:"rate"`
	RequestSize     float64 `json:"request_size"`
	RequestVariance float64 `json:"request_variance"`
}

func (f *traceFlags) runObjects(a *app, cmd *cobra.Command, path string, by tracefile.Grouping) (err error) {
	var objects trace.Objects
	if f.by == "extent" {
		if objects.Extent, err = config.ParseSize(f.extent); err != nil {
			return cli.BadInput(err)
		} else if objects.Extent < 512 {
			return cli.BadInputf("--extent %s is less than a sector; give a size such as 1GiB", f.extent)
		}
	}
	// Without offsets nothing says how large a volume is. A file's requests do hint at its size.
	format, err := f.read(cmd, path, tracefile.Options{By: by, NeedOffsets: f.by != "file"}, objects.Add)
	if err != nil {
		return err
	}
	totals, table, err := objects.Table()
	if err != nil {
		return cli.BadInputf("%s: %w", textfile.Name(path), err)
	}
	rows := func(yield func(traceObject) bool) {
		for o := range table {
			name := o.Source
			if objects.Extent > 0 {
				name += ":" + strconv.FormatInt(o.Extent, 10)
			}
			if !yield(traceObject{name, o.Size, o.Rate, o.RequestSize, o.RequestVariance}) {
				return
			}
		}
	}
	out := traceObjects{traceSummary{format, totals.Requests, totals.Reads, totals.Duration().Seconds(), nil}, []traceObject{}}
	if a.json {
		out.Objects = slices.AppendSeq(out.Objects, rows)
	}
	return show(a, cmd, out, func(w io.Writer) { writeTraceObjects(w, rows) })
}

func writeTraceObjects(w io.Writer, objects iter.Seq[traceObject]) {
	number := func(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }
	out := csv.NewWriter(w)
	_ = out.Write([]string{"name", "size", "rate", "request_size", "request_variance"}) // the next write fails too
	for o := range objects {
		name := cli.Text(o.Name)
		if strings.ContainsAny(name[:1], "=+-@#") { // it would read as a formula, or as a comment
			name = "'" + name
		}
		if err := out.Write([]string{name, strconv.FormatInt(o.Size, 10), number(o.Rate), number(o.RequestSize), number(o.RequestVariance)}); err != nil {
			return // w keeps the error
		}
	}
	out.Flush()
}
