// Package vat does the file system work on one vat: its marker, listing,
// watching, free space, safe writing and safe unlinking. It decides nothing.
//
// Every path is relative to the vat and is resolved one component at a time,
// through no symbolic link and onto no other mount. That is stricter than
// os.Root, which follows links that stay inside and crosses mounts; either would
// let one file be deleted under another's name.
package vat

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"
)

// ownDir holds the marker and vatd's other files. It is not part of the data.
const ownDir = ".vatd"

const dirFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC

// A Vat is an open directory whose marker has been checked. It keeps the disk
// from being unmounted, so hold it for one piece of work only. It is for one
// goroutine; Clone makes another.
type Vat struct {
	path  string
	id    string
	inode uint64
	resolver
}

// Open opens the vat at path, if it carries the marker of the vat with that name.
func Open(path, name string) (*Vat, error) {
	v, err := openRoot(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %s does not exist; mount the disk, or run 'vatd init' if the vat is new", ErrUnmarked, path)
	} else if err != nil {
		return nil, err
	}
	if v.id, err = v.readMarker(name); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// Survey opens a directory that need not be marked, to be read only.
func Survey(path string) (*Vat, error) { return openRoot(path) }

func openRoot(path string) (*Vat, error) {
	fd, err := openat(unix.AT_FDCWD, path, dirFlags&^unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	v := &Vat{path: path, resolver: resolver{dirs: []openDir{{"", fd}}}}
	var st unix.Statx_t
	if err := statx(fd, "", &st); err != nil {
		v.Close()
		return nil, v.fail("stat", "", err)
	}
	v.device, v.inode = unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino
	return v, nil
}

// Clone opens the same directory again.
func (v *Vat) Clone() (*Vat, error) {
	fd, err := openat(v.root(), ".", dirFlags, 0)
	if err != nil {
		return nil, v.fail("open", "", err)
	}
	return &Vat{path: v.path, id: v.id, inode: v.inode, resolver: resolver{device: v.device, dirs: []openDir{{"", fd}}}}, nil
}

// Close lets go of the vat.
func (v *Vat) Close() { v.keepDirs(0) }

// Forget drops the open directories, so that the next use finds them anew and
// does not follow one that has been renamed.
func (v *Vat) Forget() { v.keepDirs(1) }

// ID is the random identity in the marker.
func (v *Vat) ID() string { return v.id }

// Device is the number of the file system's device.
func (v *Vat) Device() uint64 { return v.device }

// Inode is that of the vat's directory.
func (v *Vat) Inode() uint64 { return v.inode }

func (v *Vat) fail(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: strings.TrimSuffix(v.path+"/"+path, "/"), Err: err}
}

// retryInterrupted repeats a call that a signal interrupted, as happens on FUSE and CIFS.
func retryInterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openat(dir int, name string, flags int, mode uint32) (fd int, err error) {
	err = retryInterrupted(func() error {
		fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, mode)
		return err
	})
	return fd, err
}

// statxCall is replaced by tests that stand in for an older kernel.
var statxCall = unix.Statx

func statx(dir int, name string, st *unix.Statx_t) error {
	return retryInterrupted(func() error {
		return statxCall(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT|unix.AT_EMPTY_PATH, unix.STATX_BASIC_STATS|unix.STATX_BTIME, st)
	})
}
