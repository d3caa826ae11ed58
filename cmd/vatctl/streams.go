package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func newAdmitCommand(a *app) *cobra.Command {
	var req api.AdmitRequest
	var class, vat string
	var keep bool
	lease := time.Hour
	cmd := &cobra.Command{
		Use:   "admit FILE",
		Short: "Declare streams, and have their response time promised or refused",
		Long: `Admit streams on vats that can keep their bounds and every earlier promise. The
file holds one stream, or several as stu reads them and trace writes them:

  {"name": "cam1", "class": "video", "rate": 20, "request_size": 1048576,
   "on": 600, "off": 300, "bound": 0.2, "via": "put", "never_with": ["backup"]}

The rate is requests a second while ON, times are seconds, and the bound is on
the 95th percentile of the response time. Via is how requests reach the disk:
"direct" (the default), "put" or "get". All are admitted or none. A refusal
exits with 3, and names the stream whose bound would break and the rate and the
bound that would pass.

An admission lapses unless 'vatctl renew' or --keep renews it. Pass its name to
place, put and get as --stream.`,
		Example: `  vatctl admit --dry-run cam1.json
  vatctl admit --lease 30d cam1.json
  vatctl trace --json --bound 50ms disk.csv | vatctl admit --class logs -`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if req.Streams, err = readDeclaredStreams(args[0], class, vat); err != nil {
				return cli.BadInput(err)
			} else if lease < time.Second {
				return cli.BadInputf("--lease must be at least 1s")
			}
			req.Lease = lease.Seconds()
			c := a.client()
			out, err := c.Admit(cmd.Context(), req)
			if len(out.Streams) > 0 && errors.Is(err, &api.Error{Code: api.CodeRefused}) {
				return errors.Join(err, show(a, cmd, out, noText))
			}
			if err := report(a, cmd, out, err, func(w io.Writer) { printAdmission(w, out) }); err != nil || !keep {
				return err
			}
			return keepAdmitted(cmd.Context(), c, out.Streams)
		},
	}
	f := cmd.Flags()
	f.BoolVar(&req.DryRun, "dry-run", false, "only ask what would happen")
	f.StringVar(&class, "class", "", "the class of the streams that name none")
	f.StringVar(&vat, "vat", "", "try only this vat, for the streams that name none")
	f.Var((*spanFlag)(&lease), "lease", "how long the admission lasts unless renewed")
	f.BoolVar(&keep, "keep", false, "stay and renew until interrupted, then withdraw")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "keep")
	return cmd
}

func readDeclaredStreams(path, class, vat string) ([]api.Stream, error) {
	text, err := textfile.Read(path, streamsFileLimit)
	if err != nil {
		return nil, err
	}
	var file streamsFile
	var kind struct{ Streams json.RawMessage }
	if json.Unmarshal(text, &kind) == nil && kind.Streams == nil {
		file.Streams = make([]streamEntry, 1)
		file.Streams[0], err = textfile.ParseJSON[streamEntry](path, text)
	} else {
		file, err = textfile.ParseJSON[streamsFile](path, text)
	}
	if err != nil {
		return nil, err
	}
	streams, err := file.declare(class, vat)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return streams, nil
}

func (f streamsFile) declare(class, vat string) (streams []api.Stream, err error) {
	if err := f.check(); err != nil {
		return nil, err
	} else if f.Percentile != nil && *f.Percentile != 0.95 {
		return nil, errors.New("the daemon promises the 95th percentile only; remove the percentile")
	}
	for _, s := range f.Streams {
		if cmp.Or(s.Class, class) == "" {
			return nil, fmt.Errorf(`stream %q has no class; add "class", or give --class`, s.Name)
		} else if f.Format != "" { // a trace's service times are those of an imagined device
			s.ServiceMean, s.ServiceVariance = 0, 0
		}
		streams = append(streams, api.Stream{Name: s.Name, Class: cmp.Or(s.Class, class), Vat: cmp.Or(s.Vat, vat), Via: api.Via(strings.ToLower(strings.TrimSpace(s.Via))),
			Rate: s.Rate, On: s.On, Off: s.Off, Burst: s.Burst, Bound: s.Bound, RequestSize: s.RequestSize, RequestVariance: s.RequestVariance,
			ServiceMean: s.ServiceMean, ServiceVariance: s.ServiceVariance, With: s.With, NeverWith: s.NeverWith, Overlap: map[string]float64{}})
	}
	for _, o := range f.Overlap {
		i := slices.IndexFunc(streams, func(s api.Stream) bool { return s.Name == o.Starts })
		if i < 0 {
			return nil, fmt.Errorf(`an overlap starts with %q, which is not in this file; use "with" or "never_with" for a stream that is admitted already`, o.Starts)
		} else if o.Other != o.Starts {
			streams[i].Overlap[o.Other] = *o.P
		}
	}
	return streams, nil
}

func printAdmission(w io.Writer, out api.Admission) {
	for _, s := range out.Streams {
		outcome := fmt.Sprintf("is admitted on %s until %s", s.Vat, cli.Time(out.Expires))
		if out.DryRun {
			outcome = "would be admitted on " + s.Vat
		}
		fmt.Fprintf(w, "%s %s; its lowest bound there is %s\n", cli.Text(s.Name), cli.Text(outcome), lowestBoundText(s.LowestBound))
	}
}

// keepAdmitted withdraws all the streams if one is lost, as they were admitted together.
func keepAdmitted(ctx context.Context, c *client.Client, streams []api.StreamVerdict) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, s := range streams {
		group.Go(func() error { return c.KeepAdmitted(ctx, s.Name) })
	}
	return group.Wait()
}

func newStreamsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "streams",
		Short: "List the admitted streams, and how their promises stand",
		Long: `List the admitted streams. GOT is the 95th percentile of a stream's recent puts
and gets, with the share that was late, or else the mean response time of its
disk. LOWEST is the bound that could be promised under the load last measured.

A stream is at risk if it is missing its bound, exceeding if its I/O outside
vatd is more than it declared, and throttled if its I/O through vatd has had to
wait.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := a.client().Streams(cmd.Context())
			defer noteMissing(cmd.ErrOrStderr(), list.Missing)
			return report(a, cmd, list, err, func(w io.Writer) { printStreams(w, list.Streams) })
		},
	}
}

func printStreams(w io.Writer, streams []api.StreamStatus) {
	if len(streams) == 0 {
		fmt.Fprintln(w, "no stream is admitted")
		return
	}
	t := cli.NewTable(w, "STREAM", "CLASS", "VAT", "VIA", "RATE", "SIZE", "ON/OFF", "BOUND", "GOT", "LOWEST", "LAPSES", "STATE")
	for _, s := range streams {
		phases, state := "always", []string{}
		if s.Off > 0 {
			phases = cli.Seconds(s.On) + "/" + cli.Seconds(s.Off)
		}
		if s.AtRisk {
			state = append(state, "at risk")
		}
		if s.Exceeding {
			state = append(state, "exceeding")
		}
		if s.Throttled > 0 {
			state = append(state, "throttled for "+cli.Seconds(s.Throttled))
		}
		t.Row(s.Name, s.Class, s.Vat, string(cmp.Or(s.Via, api.ViaDirect)), threeDigits(s.Rate)+"/s", cli.Bytes(int64(s.RequestSize)), phases,
			responseTimeText(s.Bound), measuredText(s), lowestBoundText(s.LowestBound), cli.Time(s.Expires), cmp.Or(strings.Join(state, ", "), "ok"))
	}
	t.Flush()
}

func measuredText(s api.StreamStatus) string {
	if s.MeasuredP95 != nil && s.LateShare != nil {
		return fmt.Sprintf("%s (%.1f%% late)", responseTimeText(*s.MeasuredP95), 100**s.LateShare)
	} else if s.DiskResponse != nil {
		return "disk " + responseTimeText(*s.DiskResponse)
	}
	return "-"
}

func newRenewCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "renew NAME",
		Short: "Start an admitted stream's lease afresh",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := a.client().Renew(cmd.Context(), args[0])
			return report(a, cmd, s, err, say("%s is admitted until %s", cli.Text(s.Name), cli.Time(s.Expires)))
		},
	}
}

func newWithdrawCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "withdraw NAME",
		Short: "End an admitted stream, and free its share of the device",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := a.client().Withdraw(cmd.Context(), args[0])
			return report(a, cmd, s, err, say("%s is withdrawn from %s", cli.Text(s.Name), cli.Text(s.Vat)))
		},
	}
}
