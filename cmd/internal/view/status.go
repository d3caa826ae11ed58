// Package view prints the daemon's answers that both vatd and vatctl show.
package view

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

const barWidth = 20

// Bar draws a fraction from 0 to 1.
func Bar(fraction float64) string {
	filled := int(min(max(fraction, 0), 1)*barWidth + 0.5)
	return strings.Repeat("█", filled) + strings.Repeat("░", barWidth-filled)
}

// Value spells a retention value.
func Value(v float64) string {
	if v > 0 && v < 1 {
		return fmt.Sprintf("%.2g", v)
	}
	return fmt.Sprintf("%.1f", v)
}

// Status prints the vats, the classes, and what is wrong.
func Status(w io.Writer, s api.Status) {
	fmt.Fprintf(w, "node %s, epoch %d", cli.Text(s.Node), s.Epoch)
	if s.Leader != s.Node {
		fmt.Fprintf(w, ", leader %s", cli.Text(cmp.Or(s.Leader, "-")))
	}
	fmt.Fprint(w, "\n\n")
	vats(w, s)
	fmt.Fprintln(w)
	classes(w, s)
	for i, note := range notes(s) {
		if i == 0 {
			fmt.Fprintln(w)
		}
		fmt.Fprintln(w, "!", cli.Text(note))
	}
}

func vats(w io.Writer, s api.Status) {
	t := cli.NewTable(w, "VAT", "STATE", "FILL", "USED", "CAPACITY", "FILES", "WATERLINE", "READS", "MEASURED BY")
	for _, v := range s.Vats {
		name, fill, reads := v.Name, float64(v.UsedBytes)/float64(max(v.CapacityBytes, 1)), cli.Rate(v.ReadLoad)
		if v.Node != s.Node {
			name += " (on " + v.Node + ")"
		}
		if v.ReadLimit > 0 {
			reads += fmt.Sprintf(" (%.0f%%)", 100*v.ReadLoad/v.ReadLimit)
		}
		t.Row(name, string(v.State), fmt.Sprintf("%s %3.0f%%", Bar(fill), 100*fill), cli.Bytes(v.UsedBytes), cli.Bytes(v.CapacityBytes),
			humanize.Comma(v.Files), Value(v.Waterline), reads, v.ReadSource)
	}
	t.Flush()
}

func classes(w io.Writer, s api.Status) {
	t := cli.NewTable(w, "CLASS", "FILES", "STORED", "REACHES BACK", "WRITES", "READS")
	for _, c := range s.Classes {
		reach := "-"
		if c.Reach > 0 {
			reach = cli.Seconds(c.Reach)
		}
		t.Row(c.Name, humanize.Comma(c.Files), cli.Bytes(c.Bytes), reach, cli.Rate(c.WriteRate), cli.Rate(c.ReadLoad))
	}
	var files, bytes int64
	for _, v := range s.Vats {
		files, bytes = files+v.UnmanagedFiles, bytes+v.UnmanagedBytes
	}
	if files > 0 {
		t.Row("(no class)", humanize.Comma(files), cli.Bytes(bytes), "never deleted")
	}
	t.Flush()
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
}

// Count spells a number of things.
func Count(n int64, thing string) string {
	return humanize.Comma(n) + " " + english.PluralWord(int(min(n, 2)), thing, "")
}
