package main

import (
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/tracefile"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/trace"
)

func newCalibrateCommand(a *app) *cobra.Command {
	var req api.CalibrateRequest
	var input traceInput
	var tracePath string
	duration := 15 * time.Second
	cmd := &cobra.Command{
		Use:   "calibrate VAT",
		Short: "Measure a vat's device, for admission and migration to plan with",
		Long: `Replay random reads of many sizes, or segments of a trace, with direct I/O on a
scratch file in the vat, and fit the model: time = seek + size / bandwidth. Then
time large writes, and the syncs that make a new file durable.

The result is stored, and used unless the vat has a device in the configuration.
The suggested read_limit is for you to put there. The device is saturated
meanwhile, and should be otherwise idle. No file is deleted for the scratch file
without --make-room.`,
		Example: "  vatctl calibrate disk1\n  vatctl calibrate disk1 --scratch 16GiB --duration 1m --trace disk.csv",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			req.Vat, req.Duration = args[0], duration.Seconds()
			if tracePath != "" {
				if req.Segments, err = sampleSegments(cmd, &input, tracePath); err != nil {
					return err
				}
			}
			bar := cli.NewProgress(cmd.ErrOrStderr(), "calibrating")
			c, err := a.client().Calibrate(cmd.Context(), req, bar.Set)
			bar.Done()
			return report(a, cmd, c, err, func(w io.Writer) { printCalibration(w, c) })
		},
	}
	f := cmd.Flags()
	f.Var((*bytesFlag)(&req.Scratch), "scratch", "size of the scratch file; make it larger than the device's cache (default 1GiB, or half the room)")
	f.Var((*spanFlag)(&duration), "duration", "how long to measure, once the scratch file is written")
	f.IntVar(&req.Depth, "depth", 1, "requests in flight; more measures throughput, and understates a request's own time")
	f.StringVar(&tracePath, "trace", "", "replay segments of this trace `file`, reads and writes")
	f.BoolVar(&req.MakeRoom, "make-room", false, "let the least valuable files be deleted for the scratch file")
	f.BoolVar(&req.Force, "force", false, "go ahead although streams are admitted on the device")
	input.addFlags(cmd)
	return cmd
}

// sampleSegments picks runs of consecutive requests evenly from a whole trace.
func sampleSegments(cmd *cobra.Command, input *traceInput, path string) ([][]api.IO, error) {
	const count, length = 21, 400
	var segments [][]api.IO
	var current []api.IO
	random, seen := rand.New(rand.NewPCG(1, 1)), 0
	_, err := input.read(cmd, path, tracefile.Options{NeedOffsets: true}, func(r trace.Request) error {
		// Volumes lie apart, or their requests would seem to follow one another.
		base := int64(crc32.ChecksumIEEE([]byte(r.Source))) << 12
		if current = append(current, api.IO{Offset: base + r.Offset, Size: r.Size, Write: !r.Read}); len(current) < length {
			return nil
		}
		if seen++; seen <= count {
			segments = append(segments, current)
		} else if i := random.IntN(seen); i < count {
			segments[i] = current
		}
		current = nil
		return nil
	})
	if len(segments) < count && len(current) > 0 {
		segments = append(segments, current)
	}
	if err == nil && len(segments) == 0 {
		err = cli.BadInputf("%s: the trace holds no reads or writes; check that it is the right file", textfile.Name(path))
	}
	return segments, err
}

func printCalibration(w io.Writer, c api.Calibration) {
	megabytes := func(rate float64) string { return threeDigits(rate/1e6) + "MB/s" }
	off := func(e api.FitError) string {
		return fmt.Sprintf("%.1f%% at most, %.1f%% on average", 100*e.Max, 100*e.Mean)
	}
	t := cli.NewTable(w)
	t.Row("seek", responseTimeText(c.Seek))
	t.Row("bandwidth (B)", megabytes(c.Bandwidth))
	t.Row("seek in bytes (δ)", cli.Bytes(int64(c.Delta)))
	t.Row("write bandwidth", megabytes(c.WriteBandwidth))
	t.Row("sync", responseTimeText(c.Sync))
	t.Row("training error", off(c.Training))
	t.Row("held-out error", off(c.HeldOut))
	t.Row("scratch file", cli.Bytes(c.Scratch))
	t.Flush()
	fmt.Fprintf(w, "\nSuggested for vat %s, with reads of %s:\n  read_limit = %q\n", cli.Text(c.Vat), cli.Bytes(int64(c.RequestSize)), megabytes(c.ReadLimit))
	if c.Overridden {
		fmt.Fprintln(w, "\nThe device in the configuration is used instead of this one; remove it to use this.")
	}
	if c.HeldOut.Max > 0.25 {
		fmt.Fprintln(w, "\nThe fit is poor. Try again while the device is idle, or with a longer --duration.")
	}
}
