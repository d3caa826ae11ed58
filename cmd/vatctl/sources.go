package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/daemon/api"
)

func showSources(a *app, cmd *cobra.Command) error {
	s, err := a.client().Sources(cmd.Context())
	defer noteMissing(cmd.ErrOrStderr(), s.Missing)
	return report(a, cmd, s, err, func(w io.Writer) {
		printSources(w, s.Sources, `no source has any files; a class names its sources with, say, sources = ["video/*"]`)
	})
}

func printSources(w io.Writer, sources []api.SourceStatus, ifNone string) {
	if len(sources) == 0 {
		fmt.Fprintln(w, ifNone)
		return
	}
	row := func(node string, cells ...string) []string { return append([]string{node}, cells...) }
	if !slices.ContainsFunc(sources, func(s api.SourceStatus) bool { return s.Node != sources[0].Node }) {
		row = func(_ string, cells ...string) []string { return cells }
	}
	size := func(bytes int64) string {
		if bytes == 0 {
			return "-"
		}
		return cli.Bytes(bytes)
	}
	t := cli.NewTable(w, row("NODE", "SOURCE", "CLASS", "FILES", "SIZE", "CAP", "HELD", "NEWEST", "REACH")...)
	for _, s := range sources {
		t.Row(row(s.Node, string(s.Dir), cmp.Or(s.Class, "none"), fmt.Sprint(s.Files), cli.Bytes(s.Bytes), size(s.MaxBytes), size(s.HeldBytes),
			cli.Seconds(s.Newest), cli.Seconds(s.Reach))...)
	}
	t.Flush()
}

// reachPanel draws how far back each class has reached, in the largest unit of which the longest reach has two.
func reachPanel(h api.History) chart.Panel {
	longest, classes := 0.0, map[string]bool{}
	for _, e := range h.Epochs {
		for class, reach := range e.Reach {
			longest, classes[class] = max(longest, reach), true
		}
	}
	unit, seconds := "seconds", 1.0
	for name, length := range map[string]float64{"minutes": 60, "hours": 60 * 60, "days": 24 * 60 * 60} {
		if longest >= 2*length && length > seconds {
			unit, seconds = name, length
		}
	}
	p := chart.Panel{Title: "Reach", X: chart.Axis{Scale: chart.Time}, Y: chart.Axis{Label: unit, FromZero: true}}
	for _, class := range slices.Sorted(maps.Keys(classes)) {
		line := chart.Series{Name: class}
		for _, e := range h.Epochs {
			if _, has := e.Reach[class]; has || len(line.X) > 0 { // a class that has lost its last file reaches nowhere
				line.X, line.Y = append(line.X, chart.Seconds(e.Time)), append(line.Y, e.Reach[class]/seconds)
			}
		}
		p.Series = append(p.Series, line)
	}
	return p
}
