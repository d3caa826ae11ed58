// Package view prints the daemon's answers that both vatd and vatctl show.
package view

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

// barWidths are tried in turn, until the table of vats fits.
var barWidths = []int{20, 10, 5, 0}

// fillBar draws a fraction from 0 to 1, and spells it.
func fillBar(fraction float64, width int) string {
	filled := int(min(max(fraction, 0), 1)*float64(width) + 0.5)
	bar := strings.Repeat("█", filled) + strings.Repeat("░", width-filled)
	return strings.TrimPrefix(fmt.Sprintf("%s %3.0f%%", bar, 100*fraction), " ")
}

// Value spells a retention value.
func Value(v float64) string {
	if v > 0 && v < 1 {
		return fmt.Sprintf("%.2g", v)
	}
	return fmt.Sprintf("%.1f", v)
}

// Status prints the vats, the classes, and what is wrong, for a terminal of the given
// width. For 0 it fits 80 columns, but keeps each problem on one line, for grep.
func Status(w io.Writer, s api.Status, terminalWidth int) {
	width := cmp.Or(terminalWidth, plainWidth)
	fmt.Fprintf(w, "node %s, epoch %d", cli.Text(s.Node), s.Epoch)
	if s.Leader != s.Node {
		fmt.Fprintf(w, ", leader %s", cli.Text(cmp.Or(s.Leader, "-")))
	}
	fmt.Fprint(w, "\n\n")
	vats(s, width).print(w, width)
	fmt.Fprintln(w)
	classes(s).print(w, width)
	readSources(w, s, width)
	for i, note := range notes(s) {
		if i == 0 {
			fmt.Fprintln(w)
		}
		fmt.Fprintln(w, cli.Wrap("! "+cli.Text(note), terminalWidth))
	}
}

// vats has the widest bars that fit. If none do, it takes two tables, which leaves room for bars again.
func vats(s api.Status, width int) grid {
	for _, barWidth := range barWidths {
		if g := vatRows(s, barWidth); g.fits(width) {
			return g
		}
	}
	return vatRows(s, barWidths[1])
}

func vatRows(s api.Status, barWidth int) grid {
	g := grid{{"VAT", "STATE", "FILL", "USED", "CAPACITY", "FILES", "WATERLINE", "READS"}}
	for _, v := range s.Vats {
		name, fill, reads := v.Name, float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1)), cli.Rate(v.ReadLoad)
		if v.Node != s.Node {
			name += " (on " + v.Node + ")"
		}
		if v.ReadLimit > 0 {
			reads += fmt.Sprintf(" (%.0f%%)", 100*v.ReadLoad/v.ReadLimit)
		}
		g = append(g, []string{name, string(v.State), fillBar(fill, barWidth), cli.Bytes(v.UsedBytes), cli.Bytes(v.CapacityBytes),
			humanize.Comma(v.Files), Value(v.Waterline), reads})
	}
	return g
}

// readSources says how reads are measured, and names the vats only if they differ in that.
func readSources(w io.Writer, s api.Status, width int) {
	vatsOf := map[string][]string{}
	for _, v := range s.Vats {
		if v.ReadSource != "" {
			words := sourceInWords(v.ReadSource)
			vatsOf[words] = append(vatsOf[words], cli.Text(v.Name))
		}
	}
	for i, words := range slices.Sorted(maps.Keys(vatsOf)) {
		if i == 0 {
			fmt.Fprintln(w)
		}
		subject := "Reads"
		if len(vatsOf) > 1 {
			subject += " on " + english.WordSeries(vatsOf[words], "and")
		}
		fmt.Fprintln(w, cli.Wrap(subject+" are measured by "+words+".", width))
	}
}

// sourceInWords spells out a ReadSource such as "sda+inotify+api".
func sourceInWords(source string) string {
	known := map[string]string{"inotify": "file events", "inotify in part": "file events in some directories", "api": "calls to vatd"}
	parts := strings.Split(source, "+")
	for i, part := range parts {
		parts[i] = cmp.Or(known[part], "the disk's counters")
	}
	return english.WordSeries(parts, "and")
}

func classes(s api.Status) grid {
	g := grid{{"CLASS", "FILES", "STORED", "REACHES BACK", "WRITES", "READS"}}
	for _, c := range s.Classes {
		reach := "-"
		if c.Reach > 0 {
			reach = cli.Seconds(c.Reach)
		}
		g = append(g, []string{c.Name, humanize.Comma(c.Files), cli.Bytes(c.Bytes), reach, cli.Rate(c.WriteRate), cli.Rate(c.ReadLoad)})
	}
	var files, bytes int64
	for _, v := range s.Vats {
		files, bytes = files+v.UnmanagedFiles, bytes+v.UnmanagedBytes
	}
	if files > 0 {
		g = append(g, []string{"(no class)", humanize.Comma(files), cli.Bytes(bytes), "never deleted"})
	}
	return g
}

func notes(s api.Status) (lines []string) {
	told := map[string]bool{}
	for _, v := range s.Vats {
		if v.State != api.StateOK {
			lines = append(lines, fmt.Sprintf("vat %s, %s: %s", v.Name, v.State, v.Detail))
			told[v.Detail] = true
		}
	}
	for _, a := range s.Alerts {
		subject := "node " + a.Node
		if a.Vat != "" {
			subject = "vat " + a.Vat
		}
		if !told[a.Message] {
			lines = append(lines, subject+": "+a.Message)
		}
	}
	if len(s.Missing) > 0 {
		lines = append(lines, "no answer from "+strings.Join(s.Missing, ", "))
	}
	return lines
}

// Deletions prints up to limit of a pass's files, or all for 0, and its sum.
func Deletions(w io.Writer, r api.Reclaimed, verb string, limit int) {
	shown := r.Deleted
	if limit > 0 {
		shown = shown[:min(limit, len(shown))]
	}
	if len(shown) > 0 {
		t := cli.NewTable(w, "VALUE", "SIZE", "AGE", "CLASS", "PATH")
		for _, d := range shown {
			age := cli.Seconds(d.Age)
			if d.Action == api.ActionExpired {
				age += " (max_age)"
			}
			t.Row(Value(d.Value), cli.Bytes(d.Bytes), age, d.Class, string(d.Path))
		}
		t.Flush()
	}
	if more := r.Files - int64(len(shown)); more > 0 {
		fmt.Fprintf(w, "and %s more\n", humanize.Comma(more))
	}
	if r.Files == 0 {
		fmt.Fprintf(w, "%s nothing\n", verb)
		return
	}
	fmt.Fprintf(w, "%s %s (%s)\n", verb, Count(r.Files, "file"), cli.Bytes(r.Bytes))
	prunings(w, r, limit)
}

// prunings lists the directories that go with a pass's files.
func prunings(w io.Writer, r api.Reclaimed, limit int) {
	if r.Directories == 0 {
		return
	}
	fmt.Fprintf(w, "and with them %s:\n", Count(r.Directories, "emptied directory"))
	for i, d := range r.Pruned {
		if limit > 0 && i == limit {
			fmt.Fprintf(w, "  and %s more\n", humanize.Comma(r.Directories-int64(i)))
			break
		}
		fmt.Fprintf(w, "  %s/\n", cli.Text(string(d.Path)))
	}
}

// Count spells a number of things.
func Count(n int64, thing string) string {
	return humanize.Comma(n) + " " + english.PluralWord(int(min(n, 2)), thing, "")
}
