package main

import (
	"cmp"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newListCommand(a *app) *cobra.Command {
	var req api.ListRequest
	var limit int
	cmd := &cobra.Command{
		Use:   "ls [CLASS [PREFIX]]",
		Short: "List objects by class and name, whichever vats hold them",
		Args:  cobra.MaximumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			args = append(args, "", "")
			req.Class, req.Prefix, req.Limit = args[0], api.Path(args[1]), limit
			all := api.Listing{Objects: []api.Object{}}
			for page, err := range a.client().List(cmd.Context(), req) {
				if err != nil {
					return report(a, cmd, all, err, noText)
				}
				all.Objects, all.Missing = append(all.Objects, page.Objects...), append(all.Missing, page.Missing...)
				if limit > 0 && len(all.Objects) >= limit {
					all.Objects = all.Objects[:limit]
					break
				}
			}
			slices.SortFunc(all.Objects, func(x, y api.Object) int {
				return cmp.Or(cmp.Compare(x.Class, y.Class), cmp.Compare(x.Name, y.Name), cmp.Compare(x.Vat, y.Vat))
			})
			slices.Sort(all.Missing)
			all.Missing = slices.Compact(all.Missing)
			defer noteMissing(cmd.ErrOrStderr(), all.Missing)
			return show(a, cmd, all, func(w io.Writer) { printObjects(w, all.Objects) })
		},
	}
	cmd.Flags().StringVar(&req.Vat, "vat", "", "list only this vat")
	cmd.Flags().BoolVar(&req.Unmanaged, "unmanaged", false, "list only the files of no class")
	cmd.Flags().IntVar(&limit, "limit", 0, "stop after this many files")
	return cmd
}

func printObjects(w io.Writer, objects []api.Object) {
	t := cli.NewTable(w, "CLASS", "VAT", "SIZE", "WRITTEN", "VALUE", "NAME")
	for _, o := range objects {
		value := view.Value(o.Value)
		if o.Class == "" {
			value = "-"
		}
		if o.Held {
			value += " held"
		}
		t.Row(cmp.Or(o.Class, "-"), o.Vat, cli.Bytes(o.Bytes), cli.Time(o.Written), value, string(o.Name))
	}
	t.Flush()
}
