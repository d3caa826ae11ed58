package mount

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAFileThatWasJustSetAsideIsNotOpenedForWriting(t *testing.T) {
	dir := t.TempDir()
	root, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err := errors.Join(err, os.WriteFile(dir+"/f", nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	defer closeFD(root)
	err = withPath(root, "f", func(fd int) (err error) {
		at := target{fd: fd, root: root, path: "f"}
		at.stat, err = statAt(fd, "")
		if err := errors.Join(err, os.Rename(dir+"/f", dir+"/aside")); err != nil {
			return err
		}
		_, err = openTarget(at, unix.O_WRONLY)
		return err
	})
	if !errors.Is(err, errMoved) {
		t.Fatalf("the open gave %v", err)
	}
}
