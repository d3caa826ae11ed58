package main

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newExplainCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "explain PATH",
		Short: "Say what a file is worth and when it will go, or when and why it went",
		Long:  "Say what a file is worth and when it will go, or when and why it went.\nFor a directory, say how much each source in it has, and how far back that reaches.\n\n" + pathHelp,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			e, err := withPath(args[0], func(path api.Path) (api.Explanation, error) {
				return a.client().Explain(cmd.Context(), api.PathRequest{Path: path})
			})
			defer noteMissing(cmd.ErrOrStderr(), e.Missing)
			return report(a, cmd, e, err, func(w io.Writer) { printExplanation(w, e) })
		},
	}
}

func printExplanation(w io.Writer, e api.Explanation) {
	if e.Dir {
		printSources(w, e.Sources, cli.Text(string(e.Path))+" has no files")
		return
	}
	t := cli.NewTable(w)
	t.Row("path", string(e.Path))
	t.Row("vat", e.Vat+" on "+e.Node)
	t.Row("class", cmp.Or(e.Class, "none"))
	if d := e.Decision; !e.Present && d != nil {
		t.Row(string(d.Action), cli.Time(d.Time)+": "+d.Reason)
		if d.Action != api.ActionPruned {
			t.Row("it was", fmt.Sprintf("%s, %s old, worth %s", cli.Bytes(d.Bytes), cli.Seconds(d.Age), view.Value(d.Value)))
		}
		t.Flush()
		return
	}
	t.Row("size", fmt.Sprintf("%s, taking up %s", cli.Bytes(e.Bytes), cli.Bytes(e.Allocated)))
	if e.Members > 0 {
		t.Row("object", fmt.Sprintf("%s, with %s in all", e.PartOf, english.Plural(e.Members, "file", "")))
	}
	t.Row("age", fmt.Sprintf("%s (written %s)", cli.Seconds(e.Age), cli.Time(e.Written)))
	if e.Class != "" {
		t.Row("value", fmt.Sprintf("%s; the vat's waterline is %s", view.Value(e.Value), view.Value(e.Waterline)))
	}
	if d := e.Decision; d != nil {
		t.Row(string(d.Action), cli.Time(d.Time)+": "+d.Reason)
	}
	for _, why := range e.Protected {
		t.Row("protected", why)
	}
	switch left := time.Until(e.Expected); {
	case e.PastCap != "":
		t.Row("goes", "as soon as nothing protects it; the log will say: "+e.PastCap)
	case e.Expected.IsZero() && len(e.Protected) > 0 && e.Waterline > e.Value && !e.Paused,
		e.Expected.IsZero() && (e.Held || e.Class == ""):
		t.Row("goes", "not while that is so")
	case e.Expected.IsZero() && e.Paused:
		t.Row("goes", "not while its vat deletes nothing")
	case e.Expected.IsZero() && e.Waterline == 0:
		t.Row("goes", "not while the vat has room")
	case e.Expected.IsZero():
		t.Row("goes", "only if the waterline rises")
	case left <= 0 && e.Expired:
		t.Row("goes", "as soon as nothing protects it: it is past its class's max_age")
	case left <= 0:
		t.Row("goes", "as soon as room is needed")
	default:
		t.Row("goes", fmt.Sprintf("in about %s (%s), if the waterline stays", cli.Seconds(left.Seconds()), cli.Time(e.Expected)))
	}
	t.Flush()
}
