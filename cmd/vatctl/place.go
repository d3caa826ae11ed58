package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

func newPlaceCommand(a *app) *cobra.Command {
	var req api.PlaceRequest
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "place CLASS",
		Short: "Pick a vat for new data, make room, and print the directory to write in",
		Long: `Pick a vat for new data, make room, and print the directory to write in.

The room stays reserved until the class's files on that vat have grown by --size,
or have not grown for reservation_ttl. Without --size nothing is reserved, and
the write has to fit in the vat's headroom.`,
		Example: `  dir=$(vatctl place video --size 500MiB) && cp clip.mp4 "$dir/"`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			// A bare directory is of use only if this machine can reach it.
			req.Class, req.Local = args[0], req.Local || !a.json
			if dryRun {
				return preview(a, cmd, api.PreviewRequest{Class: req.Class, Subdir: req.Subdir, Size: req.Size, Stream: req.Stream, Local: req.Local})
			}
			at, err := a.client().Place(cmd.Context(), req)
			if !a.json && cli.IsTerminal(cmd.OutOrStdout()) {
				at.Dir = cli.Text(at.Dir)
			}
			return report(a, cmd, at, err, say("%s", at.Dir))
		},
	}
	cmd.Flags().Var((*bytesFlag)(&req.Size), "size", "the bytes that will be written")
	cmd.Flags().StringVar(&req.Subdir, "subdir", "", "make this directory under the class's, and print it instead")
	cmd.Flags().StringVar(&req.Stream, "stream", "", "use only the vats where this stream is admitted")
	cmd.Flags().BoolVar(&req.Local, "local", false, "with --json, use only the vats that this node can reach as directories")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say where it would go and what would be deleted, and change nothing")
	return cmd
}
