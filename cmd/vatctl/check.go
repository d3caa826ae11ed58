package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
)

func newCheckCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Check the index, in itself and against the disks",
		Long:  "Check the index, in itself and against the disks. It looks at every file, and\ncorrects nothing. The exit code is 1 if anything differs.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			checked, err := a.client().Check(cmd.Context())
			err = report(a, cmd, checked, err, func(w io.Writer) {
				for _, finding := range checked.Findings {
					fmt.Fprintln(w, cli.Text(finding))
				}
				fmt.Fprintf(w, "checked %s: %s\n", view.Count(checked.Files, "file"), view.Count(int64(len(checked.Findings)), "problem"))
			})
			if err == nil && len(checked.Findings) > 0 {
				return errors.New("the index is not right; 'vatctl rescan --rebuild' builds it anew")
			}
			return err
		},
	}
}
