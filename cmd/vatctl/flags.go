package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/mount"
)

// bytesFlag is a flag such as --size 64MiB.
type bytesFlag int64

func (f *bytesFlag) Type() string   { return "size" }
func (f *bytesFlag) String() string { return fmt.Sprint(int64(*f)) }

func (f *bytesFlag) Set(text string) error {
	n, err := config.ParseSize(text)
	*f = bytesFlag(n)
	return err
}

// spanFlag is a flag such as --for 30d.
type spanFlag time.Duration

func (f *spanFlag) Type() string { return "duration" }

func (f *spanFlag) String() string {
	if *f == 0 {
		return "0"
	}
	return cli.Seconds(time.Duration(*f).Seconds())
}

func (f *spanFlag) Set(text string) error {
	d, err := config.ParseDuration(text)
	*f = spanFlag(d)
	return err
}

const pathHelp = `PATH is a file system path, or a path within the vats such as video/cam1, which
means that path on every vat that has it. For an object that is CLASS/NAME.
A path under 'vatd mount' means the same as its path within the vats.`

// withPath calls the daemon with a PATH argument. One that names something in
// the working directory is taken as that, unless it lies in no vat.
func withPath[T any](arg string, call func(api.Path) (T, error)) (T, error) {
	absolute, err := filepath.Abs(arg)
	if err != nil {
		return call(api.Path(arg))
	}
	onDisk := func(path string) (none T, _ error) {
		inVats, mounted := mount.PathInVats(absolute)
		if mounted && inVats == "" {
			return none, api.Errorf(api.CodeBadRequest, "%q is the whole mount; name a file or directory in it", arg)
		}
		return call(api.Path(cmp.Or(inVats, path)))
	}
	if filepath.IsAbs(arg) {
		return onDisk(arg)
	}
	explicit := arg == "." || arg == ".." || strings.HasPrefix(arg, "./") || strings.HasPrefix(arg, "../")
	if _, err := os.Lstat(arg); err == nil || explicit {
		if result, err := onDisk(absolute); explicit || !errors.Is(err, &api.Error{Code: api.CodeNotFound}) {
			return result, err
		}
	}
	return call(api.Path(arg))
}

// noteMissing says that an answer is partial.
func noteMissing(w io.Writer, missing []string) {
	if len(missing) > 0 {
		fmt.Fprintln(w, "vatctl: this leaves out", cli.Text(strings.Join(missing, ", "))+", which did not answer")
	}
}
