package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/doctor"
	"github.com/vatd-project/vatd/vat"
)

func newCheckCommand() *cobra.Command {
	var file configFile
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check a configuration file, and show what it means",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := file.load()
			if err != nil {
				return err
			}
			if err := checkFloors(file.path, cfg, roomOf); err != nil {
				return err
			}
			w := cmd.OutOrStdout()
			fmt.Fprintf(w, "the configuration is valid: %s, %s\n\n", view.Count(int64(len(cfg.Vats)), "vat"), view.Count(int64(len(cfg.Classes)), "class"))
			if err := cli.Print(w, func(w io.Writer) { printClasses(w, cfg) }); err != nil {
				return err
			}
			ofTrees, _ := doctor.Survey(cmd.Context(), cfg)
			warn(cmd, append(warnings(cfg), ofTrees...))
			return nil
		},
	}
	file.addFlag(cmd)
	return cmd
}

func warn(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", cli.Text(warning))
	}
}

func acceptingVats(cfg *config.Config, class *config.Class) (names []string) {
	for _, v := range cfg.Vats {
		if class.Accepts(v.Name, v.Labels) {
			names = append(names, v.Name)
		}
	}
	return names
}

func printClasses(w io.Writer, cfg *config.Config) {
	const day = 24 * time.Hour
	t := cli.NewTable(w, "CLASS", "NEW", "1h", "1d", "7d", "30d", "1y", "VATS")
	for i := range cfg.Classes {
		class := &cfg.Classes[i]
		row := []string{class.Name}
		for _, age := range []time.Duration{0, time.Hour, day, 7 * day, 30 * day, 365 * day} {
			if class.Expired(age) {
				row = append(row, "gone")
			} else {
				row = append(row, view.Value(class.Curve.Value(age)))
			}
		}
		t.Row(append(row, strings.Join(acceptingVats(cfg, class), ", "))...)
	}
	t.Flush()
}

// emptyTiers warns of the tiers that a lone node has no vat for.
func emptyTiers(cfg *config.Config, class *config.Class) (lines []string) {
	for tier := range class.Tiers {
		in := func(v config.Vat) bool { return class.Accepts(v.Name, v.Labels) && class.TierOf(v.Labels) == tier }
		if cfg.Cluster == nil && !slices.ContainsFunc(cfg.Vats, in) {
			lines = append(lines, fmt.Sprintf("no vat is in tier %d of class %s, so its data passes that tier by; check its requires and the vats' labels", tier+1, class.Name))
		}
	}
	return lines
}

// warnings lists what is allowed but is probably not meant.
func warnings(cfg *config.Config) (lines []string) {
	for i := range cfg.Classes {
		if class := &cfg.Classes[i]; cfg.Cluster == nil && len(acceptingVats(cfg, class)) == 0 {
			lines = append(lines, fmt.Sprintf("no vat is acceptable to class %s, so its writers will be refused; check its requires and the vats' labels", class.Name))
		}
		lines = append(lines, emptyTiers(cfg, &cfg.Classes[i])...)
	}
	if cfg.Cluster != nil {
		identity, err := cluster.LoadIdentity(cfg.Cluster.Certs, cfg.Node.Name)
		if err != nil {
			lines = append(lines, fmt.Sprintf("the node will not start: %v", err))
		} else if err := identity.CheckDates(time.Now()); err != nil {
			lines = append(lines, fmt.Sprintf("the node will run alone: %v", err))
		}
	}
	devices := map[uint64][]config.Vat{}
	for _, conf := range cfg.Vats {
		v, err := vat.Open(conf.Path, conf.Name)
		if err != nil {
			lines = append(lines, fmt.Sprintf("vat %s: %v", conf.Name, err))
			continue
		}
		others := devices[v.Device()]
		if len(others) > 0 && (conf.Capacity == 0 || slices.ContainsFunc(others, func(o config.Vat) bool { return o.Capacity == 0 })) {
			lines = append(lines, fmt.Sprintf("vats %s and %s share a file system, and will crowd each other out; give each a capacity", others[0].Name, conf.Name))
		}
		devices[v.Device()] = append(others, conf)
		v.Close()
	}
	return lines
}
