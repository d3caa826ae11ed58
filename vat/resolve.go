package vat

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"
)

// A resolver turns paths within a vat into open directories, one component at a time.
type resolver struct {
	device uint64
	mount  *int // its number, once an old kernel has made it necessary
	// dirs are the open directories from the root down to the one used last.
	dirs []openDir
}

type openDir struct {
	path string
	fd   int
}

func (r *resolver) root() int { return r.dirs[0].fd }

func (r *resolver) keepDirs(n int) {
	for _, d := range r.dirs[min(n, len(r.dirs)):] {
		_ = unix.Close(d.fd) // nothing was written through it
	}
	r.dirs = r.dirs[:min(n, len(r.dirs))]
}

// maxOpenDirs keeps a very deep tree from using up descriptors.
const maxOpenDirs = 32

// dir opens a directory. The descriptor is good until the next call. Whatever
// is not a plain directory of this file system does not exist.
func (r *resolver) dir(path string) (int, error) {
	depth := len(r.dirs)
	for depth > 1 && !Within(path, r.dirs[depth-1].path) {
		depth--
	}
	r.keepDirs(depth)
	for at := r.dirs[depth-1]; at.path != path; at = r.dirs[len(r.dirs)-1] {
		rest := strings.TrimPrefix(path[len(at.path):], "/")
		name, _, _ := strings.Cut(rest, "/")
		fd, err := r.child(at.fd, name)
		if err != nil {
			return -1, err
		}
		r.keepDirs(maxOpenDirs - 1)
		r.dirs = append(r.dirs, openDir{path[:len(path)-len(rest)+len(name)], fd})
	}
	return r.dirs[len(r.dirs)-1].fd, nil
}

func (r *resolver) child(parent int, name string) (int, error) {
	if !plainName(name) {
		return -1, unix.ENOENT
	}
	fd, err := openat(parent, name, dirFlags, 0)
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return -1, unix.ENOENT
	} else if err != nil {
		return -1, err
	}
	var st unix.Statx_t
	if err = statx(fd, "", &st); err == nil {
		err = r.checkSameMount(fd, "", &st)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// parent opens the directory that holds path.
func (r *resolver) parent(path string) (fd int, name string, err error) {
	dir, name := Split(path)
	if !plainName(name) {
		return -1, "", unix.ENOENT
	}
	fd, err = r.dir(dir)
	return fd, name, err
}
