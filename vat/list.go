package vat

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"iter"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Info describes a regular file or a directory. Times are Unix nanoseconds.
type Info struct {
	Dir      bool
	Locked   bool // immutable or append-only
	Links    uint32
	Inode    uint64
	Size     int64
	Bytes    int64 // allocated
	Modified int64
	Changed  int64
	Born     int64 // 0 where the file system does not say
}

// nanos keeps dates that an int64 cannot hold from wrapping round.
func nanos(t unix.StatxTimestamp) int64 {
	const limit = 9e9
	return min(max(t.Sec, -limit), limit)*1e9 + int64(t.Nsec)
}

func (v *Vat) statAt(dir int, name string) (Info, error) {
	var st unix.Statx_t
	if err := statx(dir, name, &st); err != nil {
		return Info{}, err
	}
	kind := st.Mode & unix.S_IFMT
	if kind != unix.S_IFREG && kind != unix.S_IFDIR {
		return Info{}, unix.ENOENT
	}
	if dir != v.root() || name != "" { // the root may well be a mount
		if err := v.checkSameMount(dir, name, &st); err != nil {
			return Info{}, err
		}
	}
	info := Info{
		Dir:    kind == unix.S_IFDIR,
		Locked: st.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0,
		Links:  st.Nlink, Inode: st.Ino, Size: int64(st.Size), Bytes: int64(st.Blocks) * 512,
		Modified: nanos(st.Mtime), Changed: nanos(st.Ctime),
	}
	if st.Mask&unix.STATX_BTIME != 0 {
		info.Born = nanos(st.Btime)
	}
	return info, nil
}

// Stat describes the file or directory at path. Anything else, such as a
// symbolic link, a FIFO or a nested mount, gives fs.ErrNotExist.
func (v *Vat) Stat(path string) (Info, error) {
	dir, name, err := v.parent(path)
	if err != nil {
		return Info{}, v.fail("stat", path, err)
	}
	info, err := v.statAt(dir, name)
	return info, v.fail("stat", path, err)
}

// StatRoot describes the vat's own directory.
func (v *Vat) StatRoot() (Info, error) {
	info, err := v.statAt(v.root(), "")
	return info, v.fail("stat", "", err)
}

// OpenFile opens a regular file for reading. If another program has a write lease
// on it, as Samba and NFS servers take, it waits until that has given way.
func (v *Vat) OpenFile(path string) (*os.File, error) {
	dir, name, err := v.parent(path)
	if err != nil {
		return nil, v.fail("open", path, err)
	}
	// Look first: merely opening a device or a FIFO can have effects.
	if info, err := v.statAt(dir, name); err != nil {
		return nil, v.fail("open", path, err)
	} else if info.Dir {
		return nil, v.fail("open", path, unix.ENOENT)
	}
	fd, err := openPastLease(dir, name)
	if err != nil {
		return nil, v.fail("open", path, err)
	}
	if _, err = v.statAt(fd, ""); err == nil {
		// Or Go would poll it, in a call that stops every goroutine if a FUSE server hangs.
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, v.fail("open", path, err)
	}
	return os.NewFile(uintptr(fd), v.path+"/"+path), nil
}

const readFlags = unix.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY

const (
	// leaseWait outlasts the 45 s after which the kernel, by default, takes a lease away.
	leaseWait = 50 * time.Second
	leasePoll = 100 * time.Millisecond
)

// openPastLease tries again while the kernel asks a lease's holder to let go. An open
// that blocks would wait by itself, but for ever on a FIFO that has taken the file's place.
func openPastLease(dir int, name string) (int, error) {
	began := time.Now()
	for pause := time.Millisecond; ; pause = min(2*pause, leasePoll) {
		fd, err := openat(dir, name, readFlags, 0)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return fd, err
		} else if time.Since(began) > leaseWait {
			return -1, ErrBusy
		}
		time.Sleep(pause)
	}
}

// A Listing is the contents of a directory, sorted by name.
type Listing struct {
	Info  Info
	Files Names
	Dirs  []string
}

var direntBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// List reads a directory. It leaves out vatd's own, and lost+found.
func (v *Vat) List(dir string) (Listing, error) {
	l, err := v.list(dir)
	if dir == "" {
		l.Dirs = slices.DeleteFunc(l.Dirs, notData)
	}
	slices.Sort(l.Dirs)
	return l, v.fail("list", dir, err)
}

// Walk lists every directory of the vat, nearest the root first, and yields its
// path with the listing. One that cannot be read gives what was read of it.
func (v *Vat) Walk() iter.Seq2[string, Listing] {
	return func(yield func(string, Listing) bool) {
		for todo := []string{""}; len(todo) > 0; todo = todo[1:] {
			l, _ := v.List(todo[0])
			for _, name := range l.Dirs {
				todo = append(todo, Join(todo[0], name))
			}
			if !yield(todo[0], l) {
				return
			}
		}
	}
}

func notData(path string) bool { return Within(path, ownDir) || Within(path, "lost+found") }

// list reads raw directory entries: os.File.ReadDir costs three allocations a
// name, and looks up by path where the file system gives no type.
func (v *Vat) list(dir string) (l Listing, err error) {
	fd, err := v.dir(dir)
	if err != nil {
		return l, err
	}
	if l.Info, err = v.statAt(fd, ""); err != nil {
		return l, err
	}
	if _, err := unix.Seek(fd, 0, 0); err != nil {
		return l, err
	}
	buf := direntBuffers.Get().(*[64 << 10]byte)
	defer direntBuffers.Put(buf)
	var files []string
	for {
		var n int
		if err := retryInterrupted(func() (err error) { n, err = unix.Getdents(fd, buf[:]); return err }); err != nil || n == 0 {
			l.Files.add(files)
			return l, err
		} else if len(files) >= runLength {
			l.Files.add(files)
			files = files[:0]
		}
		var names strings.Builder // the names of one read share its memory
		names.Grow(n / 2)
		for rest := buf[:n]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[16:]):] {
			kind, raw := rest[18], rest[19:] // struct linux_dirent64
			start := names.Len()
			names.Write(raw[:bytes.IndexByte(raw, 0)])
			name := names.String()[start:]
			if kind == unix.DT_UNKNOWN && plainName(name) {
				if info, err := v.statAt(fd, name); info.Dir {
					kind = unix.DT_DIR
				} else if !errors.Is(err, fs.ErrNotExist) {
					kind = unix.DT_REG
				}
			}
			if kind == unix.DT_REG {
				files = append(files, name)
			} else if kind == unix.DT_DIR && plainName(name) {
				l.Dirs = append(l.Dirs, strings.Clone(name))
			}
		}
	}
}
