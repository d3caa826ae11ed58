package vat

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

// ErrSpecial says that a tree has something besides regular files and directories.
var ErrSpecial = errors.New("a symbolic link, mount or special file is in it")

// makePrivateDir makes a directory for files that have left the protection of those above them.
func makePrivateDir(v *Vat, dir string) error {
	parent, name, err := v.parent(dir)
	if err == nil {
		err = unix.Mkdirat(parent, name, 0o700)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return v.fail("make directory", dir, err)
}

// move renames a file or directory, or fails with EEXIST.
func move(v *Vat, from, to string) error {
	source, name, err := v.parent(from)
	if err == nil { // a copy outlasts the next call of parent
		source, err = unix.FcntlInt(uintptr(source), unix.F_DUPFD_CLOEXEC, 0)
	}
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(source) }()
	target, newName, err := v.parent(to)
	if err != nil {
		return err
	}
	return rename(source, name, target, newName, false)
}

func emptyDir(v *Vat, dir string, progress func()) error {
	names, err := allNames(v, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		err = errors.Join(err, removeTree(v, dir+"/"+name, progress))
	}
	return err
}

// removeTree is for vatd's own directory only.
func removeTree(v *Vat, path string, progress func()) error {
	remove := func(flags int) error {
		parent, name, err := v.parent(path)
		if err != nil {
			return err
		}
		return unix.Unlinkat(parent, name, flags)
	}
	progress()
	err := remove(unix.AT_REMOVEDIR)
	if errors.Is(err, unix.ENOTDIR) {
		return remove(0)
	} else if !errors.Is(err, fs.ErrExist) { // which stands for ENOTEMPTY too
		return err
	} else if err := emptyDir(v, path, progress); err != nil {
		return err
	}
	return remove(unix.AT_REMOVEDIR)
}

// allNames lists a directory's entries of every kind.
func allNames(v *Vat, dir string) (names []string, err error) {
	fd, err := v.dir(dir)
	if err == nil {
		_, err = unix.Seek(fd, 0, 0)
	}
	buf := direntBuffers.Get().(*[64 << 10]byte)
	defer direntBuffers.Put(buf)
	for n := 1; err == nil && n > 0; {
		err = retryInterrupted(func() (err error) { n, err = unix.Getdents(fd, buf[:]); return err })
		_, _, names = unix.ParseDirent(buf[:max(n, 0)], -1, names)
	}
	return names, err
}

// WalkTree visits all below dir, each directory before what is in it, until visit fails. It gives
// ErrSpecial if there is anything that vatd does not manage.
func WalkTree(v *Vat, dir string, visit func(path string, info Info) error) error {
	names, err := allNames(v, dir)
	if err != nil {
		return v.fail("list", dir, err)
	}
	for _, name := range names {
		path := dir + "/" + name
		info, err := v.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			return whyUnseen(v, path)
		} else if err == nil {
			err = visit(path, info)
		}
		if err == nil && info.Dir {
			err = WalkTree(v, path, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// whyUnseen tells an entry that Stat does not show from one that has just gone.
func whyUnseen(v *Vat, path string) error {
	var st unix.Statx_t
	dir, name, err := v.parent(path)
	if err != nil || statx(dir, name, &st) != nil {
		return ErrChanged
	}
	return fmt.Errorf("%w: %q", ErrSpecial, name)
}
