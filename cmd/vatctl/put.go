package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/segment"
	"github.com/vatd-project/vatd/daemon/api"
)

type putOptions struct {
	request     api.PutRequest
	segmentSize bytesFlag
	segmentTime spanFlag
	lines       bool
	dryRun      bool
	retry       spanFlag
	spool       string
	spoolMax    bytesFlag
}

func newPutCommand(a *app) *cobra.Command {
	o := putOptions{retry: spanFlag(5 * time.Minute)}
	cmd := &cobra.Command{
		Use:   "put CLASS NAME [FILE]",
		Short: "Store a file or standard input",
		Long: `Store a file or standard input. The object appears whole or not at all, and once
put has succeeded it survives a power cut.

With --segment-size or --segment-time an endless stream is cut into objects whose
names sort in order: NAME-TIME-NUMBER, before NAME's extension if it has one. Each
segment is kept in a spool file until the daemon has it, so a restart of the
daemon loses nothing. On SIGINT, SIGTERM or SIGHUP, put reads what is left in the
pipe and stores it. If put itself is killed or gives up, the next put of the same
CLASS and NAME stores what it left.

While segments are refused, put reads on, so that the program in front of it keeps
running. Once more than --spool-max, or 10,000 segments, wait, it drops the oldest,
names each on standard error, and in the end exits with an error. If the daemon is
away, a full spool first holds the writer up for --retry. Nothing is dropped from a
regular file. A segment that is too large to store stays in the spool, and later
ones go ahead of it.`,
		Example: `  vatctl put video cam1/0001.mp4 clip.mp4
  tail -F app.log | vatctl put logs app --segment-size 64MiB --lines`,
		Args: cobra.RangeArgs(2, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.request.Class, o.request.Name = args[0], args[1]
			if args[1] == "" {
				return cli.BadInputf("the object's name is empty; give one")
			}
			input := os.Stdin
			if len(args) == 3 && args[2] != "-" {
				file, err := os.Open(args[2])
				if err != nil {
					return cli.BadInput(err)
				}
				defer file.Close()
				input = file
			}
			if info, err := input.Stat(); err == nil && info.IsDir() {
				return cli.BadInputf("%s is a directory; put stores one file, so pipe tar into it", input.Name())
			} else if _, here := os.Stat(args[1]); err == nil && here == nil && len(args) == 2 && info.Mode()&os.ModeCharDevice != 0 {
				// Otherwise a script would store nothing, succeed, and remove the file.
				return cli.BadInputf("%q is taken as the object's name, and nothing is piped in; to store that file, run: vatctl put CLASS NAME FILE", args[1])
			}
			if r := o.request; o.dryRun {
				return preview(a, cmd, api.PreviewRequest{Class: r.Class, Name: api.Path(r.Name), Size: cmp.Or(int64(o.segmentSize), remainingBytes(input)),
					Overwrite: r.Overwrite, Stream: r.Stream, Local: r.Local})
			} else if o.segmentSize > 0 || o.segmentTime > 0 {
				return putSegments(a, cmd, o, input)
			} else if cmd.Flags().Changed("segment-size") || cmd.Flags().Changed("segment-time") {
				return cli.BadInput(errors.New("a segment of 0 holds nothing; give a size or a time above 0, or leave the flag out to store one object"))
			} else if o.lines {
				return cli.BadInput(errors.New("--lines needs --segment-size or --segment-time"))
			}
			o.request.Size = remainingBytes(input)
			stored, err := a.client().Put(cmd.Context(), o.request, segment.Interruptible(cmd.Context(), input))
			return reportStored(a, cmd, stored, err)
		},
	}
	f := cmd.Flags()
	f.BoolVar(&o.request.Overwrite, "overwrite", false, "replace an object of that name")
	f.BoolVar(&o.request.Unique, "unique", false, "promise that the name is new, so that no other node is asked for it (segments always do)")
	f.StringVar(&o.request.Stream, "stream", "", "use only the vats where this stream is admitted")
	f.BoolVar(&o.request.Local, "local", false, "use only this node's vats")
	f.BoolVar(&o.dryRun, "dry-run", false, "say where it would go and what would be deleted, and store nothing")
	f.Var(&o.segmentSize, "segment-size", "start a new object at this size")
	f.Var(&o.segmentTime, "segment-time", "start a new object this long after the first byte of the last")
	f.BoolVar(&o.lines, "lines", false, "cut segments only at the ends of lines")
	f.Var(&o.retry, "retry", "how long segments may fail before put gives up, once the input has ended")
	f.Var(&o.spoolMax, "spool-max", "the most that may wait, besides the segment being written (default 1GiB or 4 segments, within half the free space)")
	f.StringVar(&o.spool, "spool", "", "where segments wait (default $TMPDIR or /var/tmp, in vatctl-UID)")
	return cmd
}

// remainingBytes is what is left to read of a regular file, or 0 if that is not
// known. Files in /proc and /sys state a size, up to a page, that they do not have.
func remainingBytes(file *os.File) int64 {
	info, err := file.Stat()
	offset, seekErr := file.Seek(0, io.SeekCurrent)
	if err != nil || seekErr != nil || !info.Mode().IsRegular() || info.Size() <= 4096 {
		return 0
	}
	return max(info.Size()-offset, 0)
}

func reportStored(a *app, cmd *cobra.Command, stored api.Stored, err error) error {
	if err == nil && len(stored.Missing) > 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "vatctl: could not ask", cli.Text(strings.Join(stored.Missing, ", ")), "whether the name is in use there")
	}
	return report(a, cmd, stored, err, say("stored %s on %s: %s", cli.Bytes(stored.Bytes), cli.Text(stored.Vat), cli.Text(string(stored.Path))))
}
