package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/doctor"
	"github.com/vatd-project/vatd/systemd"
	"github.com/vatd-project/vatd/vat"
)

type initOptions struct {
	file        configFile
	dryRun, all bool
}

func newInitCommand() *cobra.Command {
	var o initOptions
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Mark the configured vats, and say what the first pass would delete",
		Long: `Mark the configured vats, and say what the first pass would delete. init itself
deletes nothing, and may be run again. vatd touches only marked directories, but
one that is already running starts on a vat as soon as it is marked; look first
with --dry-run.

It warns of patterns that take no file. Where it finds HLS streams, Prometheus
blocks, Parquet partitions or thumbnails beside videos, it prints the lines that
the configuration needs to keep them whole.

Where the package is installed, and the file is the service's, init also lets the
service write to the vats, and has it start after their mounts.`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := o.file.load()
			if err != nil {
				return err
			}
			var failures []error
			for _, conf := range cfg.Vats {
				if err := initVat(cmd, cfg, conf, o); err != nil {
					failures = append(failures, fmt.Errorf("vat %s: %w", conf.Name, err))
				}
			}
			warnings, advice := doctor.Survey(cmd.Context(), cfg)
			warn(cmd, warnings)
			for _, line := range advice {
				fmt.Fprintln(cmd.OutOrStdout(), cli.Text(line))
			}
			if !o.dryRun {
				failures = append(failures, grantService(cmd.OutOrStdout(), o.file.path, cfg))
			}
			return errors.Join(failures...)
		},
	}
	o.file.addFlag(cmd)
	cmd.Flags().BoolVar(&o.dryRun, "dry-run", false, "mark nothing")
	cmd.Flags().BoolVar(&o.all, "all", false, "list every file that would be deleted, not only the first 20")
	return cmd
}

func initVat(cmd *cobra.Command, cfg *config.Config, conf config.Vat, o initOptions) error {
	w := cmd.OutOrStdout()
	if point := unmountedAbove(conf.Path); point != "" {
		return fmt.Errorf("%s is in /etc/fstab but is not mounted; mount it first, or the vat would fill the disk beneath", point)
	}
	done := "left as it is"
	_, err := os.Stat(conf.Path)
	absent := errors.Is(err, fs.ErrNotExist)
	if absent && o.dryRun {
		fmt.Fprintf(w, "vat %s: %s would be made\n", conf.Name, cli.Text(conf.Path))
		return nil
	} else if !o.dryRun {
		if err := os.MkdirAll(conf.Path, 0o777); err != nil {
			return err
		}
		marked, err := vat.Mark(conf.Path, conf.Name)
		if err != nil {
			return err
		}
		if done = "already marked"; absent {
			done = "made and marked"
		} else if marked {
			done = "marked"
		}
	}
	s, doomed, err := daemon.Preview(cmd.Context(), cfg, conf.Name)
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "vat %s: %s %s; %s of %s used; %s, %d of no class\n", conf.Name, cli.Text(conf.Path), done,
		cli.Bytes(s.UsedBytes), cli.Bytes(s.CapacityBytes), view.Count(s.Files, "file"), s.UnmanagedFiles)
	var root, here syscall.Stat_t
	if conf.Capacity == 0 && syscall.Stat("/", &root) == nil && syscall.Stat(conf.Path, &here) == nil && root.Dev == here.Dev {
		fmt.Fprintln(w, "! it is on the system's own file system, and will fill that; mount its disk first, or give it a capacity")
	}
	for _, problem := range doomed.Problems {
		fmt.Fprintln(w, "!", cli.Text(problem))
	}
	limit := 20
	if o.all {
		limit = 0
	}
	return cli.Print(w, func(w io.Writer) { view.Deletions(w, doomed, "  the first pass would delete", limit) })
}

// unmountedAbove returns a mount point in /etc/fstab, at or above path, that has nothing on it.
func unmountedAbove(path string) string {
	fstab, _ := os.ReadFile("/etc/fstab") // a system need not have one
	for line := range strings.Lines(string(fstab)) {
		fields := strings.Fields(line)
		if len(fields) < 4 || strings.HasPrefix(fields[0], "#") || strings.Contains(fields[3], "bind") {
			continue
		}
		point := filepath.Clean(strings.ReplaceAll(fields[1], `\040`, " "))
		var here, above syscall.Stat_t
		if point != "/" && vat.Within(path, point) && (syscall.Stat(point+"/.", &here) != nil || syscall.Stat(point+"/..", &above) == nil && here.Dev == above.Dev) {
			return point
		}
	}
	return ""
}

// grantService opens the vats to the packaged service, if the configuration is the service's.
func grantService(w io.Writer, path string, cfg *config.Config) error {
	service := systemd.Installed(path)
	if service == nil {
		return nil
	}
	needs := systemd.Needs{StateDir: cfg.Node.StateDir, Socket: cfg.Node.Socket, Network: cfg.Cluster != nil || cfg.Node.MetricsListen != ""}
	for _, v := range cfg.Vats {
		needs.Vats = append(needs.Vats, v.Path)
	}
	changed, err := service.Grant(needs)
	if err == nil && len(changed) > 0 {
		fmt.Fprintf(w, "the service may write to these vats from its next start: run 'systemctl enable --now vatd', or if it is running 'systemctl restart %s'\n",
			strings.Join(changed, " "))
	}
	return err
}
