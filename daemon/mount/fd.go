package mount

import (
	"errors"
	"strconv"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

// A sharedFD is a descriptor that is closed when its last user drops it.
type sharedFD struct {
	fd    int
	users atomic.Int32
}

func share(fd int) *sharedFD { return (&sharedFD{fd: fd}).use() }

// use adds a user. The caller must know that there still is one.
func (s *sharedFD) use() *sharedFD {
	s.users.Add(1)
	return s
}

func (s *sharedFD) drop() {
	if s != nil && s.users.Add(-1) == 0 {
		closeFD(s.fd)
	}
}

// closeFD has nobody to tell of an error: the kernel does not wait for a release, and fsync reports for itself.
func closeFD(fd int) { _ = unix.Close(fd) }

const resolveBelow = unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV

// openBelow opens a path through no symbolic link and onto no other mount, as the daemon does.
func openBelow(root int, path string, flags int, mode uint32) (int, error) {
	if path == "" {
		path = "."
	}
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC | unix.O_NOFOLLOW), Mode: uint64(mode), Resolve: resolveBelow}
	for {
		fd, err := unix.Openat2(root, path, &how)
		switch {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.ELOOP), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.EXDEV):
			return -1, unix.ENOENT // this vat has something else where the tree has a directory
		default:
			return fd, err
		}
	}
}

// withPath runs fn on a descriptor that only names the file at path.
func withPath(root int, path string, fn func(fd int) error) error {
	fd, err := openBelow(root, path, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	return fn(fd)
}

// withParent runs fn on the directory that holds path.
func withParent(root int, path string, fn func(dir int, name string) error) error {
	dir, name := vat.Split(path)
	return withPath(root, dir, func(fd int) error { return fn(fd, name) })
}

// procPath names an open file for the calls that take no descriptor, or none opened with O_PATH.
func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func reopen(fd, flags int) (int, error) {
	for {
		opened, err := unix.Open(procPath(fd), flags|unix.O_CLOEXEC, 0)
		if !errors.Is(err, unix.EINTR) {
			return opened, err
		}
	}
}

func syncPath(root int, path string) error {
	fd, err := openBelow(root, path, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	return unix.Fsync(fd)
}

// A stat describes a file on one vat.
type stat struct {
	fuse.Attr
	born int64 // 0 where the file system does not say
}

// A version is what a move keeps of a file, and a write does not.
type version struct {
	Size     uint64 `json:"size"`
	Modified int64  `json:"modified"`
}

func (s *stat) version() version { return version{s.Size, s.ModTime().UnixNano()} }

// statAt describes a name in a directory, or with "" the descriptor's own file.
func statAt(dir int, name string) (stat, error) {
	var x unix.Statx_t
	err := unix.Statx(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT|unix.AT_EMPTY_PATH, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &x)
	s := stat{Attr: fuse.Attr{Ino: x.Ino, Size: x.Size, Blocks: x.Blocks, Blksize: x.Blksize, Mode: uint32(x.Mode), Nlink: x.Nlink,
		Atime: uint64(x.Atime.Sec), Atimensec: x.Atime.Nsec, Mtime: uint64(x.Mtime.Sec), Mtimensec: x.Mtime.Nsec,
		Ctime: uint64(x.Ctime.Sec), Ctimensec: x.Ctime.Nsec,
		Owner: fuse.Owner{Uid: x.Uid, Gid: x.Gid}, Rdev: uint32(unix.Mkdev(x.Rdev_major, x.Rdev_minor))}}
	if x.Mask&unix.STATX_BTIME != 0 {
		s.born = x.Btime.Sec*1e9 + int64(x.Btime.Nsec)
	}
	return s, err
}

func statPath(root int, path string) (s stat, err error) {
	if path == "" {
		return statAt(root, "")
	}
	err = withPath(root, path, func(fd int) error {
		s, err = statAt(fd, "")
		return err
	})
	return s, err
}

// status is an error as the kernel takes it. A vat that is away gives EIO.
func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	} else if errno, ok := errors.AsType[unix.Errno](err); ok {
		return fuse.Status(errno)
	}
	return fuse.EIO
}

func absent(err error) bool { return errors.Is(err, unix.ENOENT) }
