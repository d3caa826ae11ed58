package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newListCommand(a *app) *cobra.Command {
	var req api.ListRequest
	cmd := &cobra.Command{
		Use:   "ls [CLASS [PREFIX]]",
		Short: "List objects by class and name, whichever vats hold them",
		Args:  cobra.MaximumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			args = append(args, "", "")
			req.Class, req.Prefix = args[0], api.Path(args[1])
			all := api.Listing{Objects: []api.Object{}}
			for page, err := range a.client().List(cmd.Context(), req) {
				if err != nil {
					return report(a, cmd, all, err, noText)
				}
				all.Objects, all.Missing = append(all.Objects, page.Objects...), append(all.Missing, page.Missing...)
				if req.Limit > 0 && len(all.Objects) >= req.Limit {
					all.Objects = all.Objects[:req.Limit]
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
	cmd.Flags().IntVar(&req.Limit, "limit", 0, "stop after this many files")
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

type getResult struct {
	Path  api.Path `json:"path"`
	Bytes int64    `json:"bytes"`
}

func newGetCommand(a *app) *cobra.Command {
	var req api.GetRequest
	var output string
	cmd := &cobra.Command{
		Use:     "get CLASS NAME",
		Short:   "Write an object to standard output, whichever vat holds it",
		Example: "  vatctl get video cam1/0001.mp4 -o clip.mp4",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Class, req.Name = args[0], args[1]
			object, err := a.client().Get(cmd.Context(), req)
			if err != nil {
				return report(a, cmd, getResult{}, err, noText)
			}
			defer object.Close()
			if output == "" || output == "-" {
				_, err = io.CopyBuffer(struct{ io.Writer }{cmd.OutOrStdout()}, object, make([]byte, 1<<20))
				return err
			}
			n, err := saveWhole(output, object)
			return report(a, cmd, getResult{api.Path(output), n}, err, say("wrote %s to %s", cli.Bytes(n), cli.Text(output)))
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "write to this file, which appears only when it is whole")
	cmd.Flags().StringVar(&req.Vat, "vat", "", "look first on this vat, as put named it, so that no other node is asked")
	cmd.Flags().BoolVar(&req.AllowStale, "allow-stale", false, "accept a copy that may be an older version; with --vat, read only that vat's")
	cmd.Flags().StringVar(&req.Stream, "stream", "", "count the read towards this admitted stream")
	return cmd
}

// saveWhole writes a file under another name first, so that a failure leaves
// what was there. A device or a FIFO is written as it is.
func saveWhole(path string, data io.Reader) (int64, error) {
	temp, flags := filepath.Join(filepath.Dir(path), fmt.Sprint(".vatctl-", os.Getpid())), os.O_WRONLY|os.O_CREATE|os.O_EXCL
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		temp, flags = path, os.O_WRONLY|os.O_TRUNC
	}
	file, err := os.OpenFile(temp, flags, 0o666)
	if err != nil {
		return 0, fmt.Errorf("write %s: %w", path, errors.Unwrap(err))
	}
	n, err := io.Copy(file, data)
	err = errors.Join(err, file.Close())
	if temp == path {
		return n, err
	} else if err != nil {
		return n, errors.Join(err, os.Remove(temp))
	}
	return n, os.Rename(temp, path)
}
