package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
)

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
