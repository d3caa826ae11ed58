package main

import (
	"encoding/csv"
	"io"
	"iter"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/tracefile"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/trace"
)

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
		return cli.BadInputf("%s: %w", path, err)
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
		for o := range rows {
			out.Objects = append(out.Objects, o)
		}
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
