// Package permit works out what the kernel would let a caller do with a path:
// by owner, mode, ACL, the sticky bit, and the right to search each directory
// from the root down. It only looks.
//
// Taking on the caller's ids and letting the kernel answer would need
// CAP_SETUID, with which the daemon could become root and leave its sandbox.
package permit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/server"
)

// The rights, as in a mode.
const (
	read   = 4
	write  = 2
	search = 1
)

// A Denial says what the caller may not do.
type Denial struct {
	UID        uint32
	Verb, Path string
}

func (d *Denial) Error() string { return fmt.Sprintf("uid %d may not %s %q", d.UID, d.Verb, d.Path) }

// A walker goes down a path through no symbolic link. Each inode is judged
// through a descriptor, so none can be swapped between the look and the step.
type walker struct {
	caller server.Caller
	fd     int
	path   string
	stat   unix.Stat_t
}

func start(caller server.Caller, path string) (*walker, error) {
	w := &walker{caller: caller, path: path}
	var err error
	if w.fd, err = unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return nil, w.fail(err)
	}
	if err := unix.Fstat(w.fd, &w.stat); err != nil {
		w.close()
		return nil, w.fail(err)
	}
	return w, nil
}

func (w *walker) close() { _ = unix.Close(w.fd) }

func (w *walker) fail(err error) error {
	return &fs.PathError{Op: "check the rights to", Path: w.path, Err: err}
}

// step moves to an entry of the directory, or stays where it is.
func (w *walker) step(name string) error {
	fd, err := unix.Openat(w.fd, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTDIR) {
		err = unix.ENOENT
	}
	if err != nil {
		return w.fail(err)
	}
	w.close()
	w.fd, w.path = fd, filepath.Join(w.path, name)
	if err := unix.Fstat(fd, &w.stat); err != nil {
		return w.fail(err)
	}
	return nil
}

func (w *walker) isDir() bool { return w.stat.Mode&unix.S_IFMT == unix.S_IFDIR }

// need returns a Denial unless the caller has all the wanted rights here.
func (w *walker) need(want uint32, verb string) error {
	if allowed, err := w.allows(want); err != nil {
		return w.fail(err)
	} else if !allowed {
		return &Denial{w.caller.UID, verb, w.path}
	}
	return nil
}

// Read returns a *Denial if the caller could not itself have opened file, which
// lies at path under root.
func Read(caller server.Caller, root, path string, file *os.File) error {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	w, err := start(caller, "/")
	if err != nil {
		return err
	}
	defer w.close()
	for name := range strings.SplitSeq(root[1:]+"/"+path, "/") {
		if err := w.need(search, "enter"); err != nil {
			return err
		} else if err := w.step(name); err != nil {
			return err
		}
	}
	var opened unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &opened); err != nil {
		return w.fail(err)
	} else if opened.Dev != w.stat.Dev || opened.Ino != w.stat.Ino {
		return w.fail(unix.ENOENT) // it has just been replaced
	}
	return w.need(read, "read")
}

// Add returns a *Denial if the caller may not have something made in dir, which
// lies under root and need not exist yet. The class's own directory, which comes
// first in dir, is open to all who may use the class. Below it the caller must be
// able to enter each directory, and to write in the last if that is another user's.
func Add(caller server.Caller, root, dir string) error {
	w, _, err := descend(caller, root, dir)
	if err == nil {
		w.close()
	}
	return err
}

// descend makes Add's checks, and returns a walker on the last directory that exists.
func descend(caller server.Caller, root, dir string) (w *walker, reached bool, err error) {
	if w, err = start(caller, root); err != nil {
		return nil, false, err
	}
	depth := 0
	for name := range strings.SplitSeq(dir, "/") {
		if err = w.step(name); err == nil && depth > 0 && w.isDir() {
			err = w.need(search, "enter")
		}
		if err != nil {
			break
		}
		depth++
	}
	if reached = err == nil; errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err == nil && depth > 1 && w.isDir() && w.stat.Uid != 0 && int(w.stat.Uid) != os.Geteuid() {
		err = w.need(write|search, "write in")
	}
	if err != nil {
		w.close()
		return nil, false, err
	}
	return w, reached, nil
}

// Replace is Add for a file that may exist. If it does, the caller must be able
// to write it, or to rename another over it.
func Replace(caller server.Caller, root, path string) error {
	w, reached, err := descend(caller, root, filepath.Dir(path))
	if err != nil {
		return err
	}
	defer w.close()
	if !reached {
		return nil
	}
	dir := w.stat
	mayRename, err := w.allows(write | search)
	if err != nil {
		return w.fail(err)
	}
	if err := w.step(filepath.Base(path)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if mayRename && (dir.Mode&unix.S_ISVTX == 0 || dir.Uid == caller.UID || w.stat.Uid == caller.UID) {
		return nil
	} else if w.stat.Mode&unix.S_IFMT == unix.S_IFLNK { // whose mode means nothing
		return &Denial{caller.UID, "replace", w.path}
	}
	return w.need(write, "replace")
}

// Privileged reports whether this process can read files regardless of their modes.
func Privileged() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<unix.CAP_DAC_OVERRIDE|1<<unix.CAP_DAC_READ_SEARCH) != 0
}
