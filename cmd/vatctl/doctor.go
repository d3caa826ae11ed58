package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/doctor"
)

// doctorPingWait is how long a daemon may take to show that it is there.
const doctorPingWait = 5 * time.Second

func newDoctorCommand(a *app) *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this node's set-up, and say how to mend it",
		Long: `Check this node's set-up, and say how to mend what is wrong: each vat's marker, mount
and leases, vats that share a file system, inotify's limits, the clock, the state
directory and the index.

A running daemon makes the checks itself, with its own rights. If it is down, they are
made from its configuration file, with yours, and nothing is changed.

The exit code is 0 if there are warnings at most, 1 if there is a problem, and 4 if the
daemon is down.`,
		Example: "  sudo vatctl doctor\n  vatctl doctor --config ./vatd.toml --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, unread := textfile.ReadConfig(file, "")
			if unread != nil && cmd.Flags().Changed("config") {
				return cli.BadInput(unread)
			} else if unread == nil {
				a.socket = cmp.Or(a.socket, os.Getenv("VATD_SOCKET"), cfg.Node.Socket)
			}
			d, err := doctorDiagnose(cmd.Context(), a.client(), cfg, unread)
			if err := report(a, cmd, d, err, func(w io.Writer) { printDiagnosis(w, d) }); err != nil {
				return err
			}
			problems, warnings := doctorCount(d, api.LevelProblem), doctorCount(d, api.LevelWarning)
			summary := fmt.Errorf("found %s and %s", view.Count(problems, "problem"), view.Count(warnings, "warning"))
			if !d.Running {
				return cli.WithCode(cli.ExitUnreachable, summary)
			} else if problems > 0 {
				return summary
			}
			return nil
		},
	}
	cmd.Flags().StringVarP(&file, "config", "c", textfile.DefaultConfig, "the daemon's configuration, which also names its socket")
	return cmd
}

// doctorDiagnose asks the daemon, or else looks by itself. unread is why there is no cfg.
func doctorDiagnose(ctx context.Context, c *client.Client, cfg *config.Config, unread error) (d api.Diagnosis, err error) {
	ping, cancel := context.WithTimeout(ctx, doctorPingWait)
	defer cancel()
	first := []api.Finding{{Check: "daemon", Level: api.LevelOK, Message: "it is running, and made these checks"}}
	switch down := c.Ping(ping); {
	case down == nil:
		d, err = c.Doctor(ctx)
	case ctx.Err() != nil:
		return d, ctx.Err()
	default:
		if ping.Err() != nil {
			down = fmt.Errorf("vatd has not answered in %v", doctorPingWait)
		}
		first[0] = api.Finding{Check: "daemon", Level: api.LevelProblem, Message: down.Error(), Remedy: "see 'journalctl -u vatd' for why, mend what follows, and start it again"}
		if unread != nil {
			first = append(first, api.Finding{Check: "daemon", Level: api.LevelProblem, Message: unread.Error(), Remedy: "without its configuration, nothing else can be checked"})
		} else {
			d = doctor.Examine(ctx, cfg, nil)
		}
	}
	d.Findings = slices.Concat(first, d.Findings, []api.Finding{doctor.TimeSync()})
	return d, cmp.Or(err, ctx.Err())
}

func doctorCount(d api.Diagnosis, level api.Level) (n int64) {
	for _, f := range d.Findings {
		if f.Level == level {
			n++
		}
	}
	return n
}

func printDiagnosis(w io.Writer, d api.Diagnosis) {
	t := cli.NewTable(w, "RESULT", "CHECK", "VAT", "FINDING")
	for _, f := range d.Findings {
		text := strings.TrimSpace(f.Message)
		if f.Remedy != "" {
			text += "\n→ " + f.Remedy
		}
		lead := []string{string(f.Level), f.Check, cmp.Or(f.Vat, "-")}
		for line := range strings.SplitSeq(text, "\n") {
			t.Row(append(lead, line)...)
			lead = []string{"", "", ""}
		}
	}
	t.Flush()
}
