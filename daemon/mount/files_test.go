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

func TestAMovedFileKeepsItsNumberWhileItsOriginalIsOpen(t *testing.T) {
	nodes := newTable()
	at, original, moved := link{nodes.root, "f"}, found{on: &branch{seed: 1 << 20}}, found{on: &branch{seed: 2 << 20}}
	old := nodes.bind(at, "", &original)
	nodes.attach(&handle{node: old, file: original.id()}, &original)
	if !nodes.follow(old, &moved) || nodes.attach(&handle{node: old, file: moved.id()}, &moved) != nil {
		t.Fatal("the copy was opened as the original's node")
	}
	// The kernel looks the name up, forgets what it got, and looks again.
	nodes.forget(nodes.bind(at, "", &moved).id, 1)
	heir := nodes.bind(at, "", &moved)
	if heir == old || heir.number != old.number {
		t.Errorf("node %d has number %d, and node %d had %d", heir.id, heir.number, old.id, old.number)
	}
	nodes.forget(heir.id, 1)
	nodes.forget(old.id, 1)
	if len(nodes.byID) != 1 || len(nodes.carried) > 0 {
		t.Errorf("%d nodes and %d numbers are left", len(nodes.byID), len(nodes.carried))
	}
}
