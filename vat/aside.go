package vat

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strings"

	"golang.org/x/sys/unix"
)

// Files that must go together are first set aside, under names that say where they
// came from. Whatever is there after a crash is put back. One rename of that whole
// directory into the trash then dooms them all.
const (
	asideDir = ownDir + "/aside"
	trashDir = ownDir + "/trash"
	// asidePart is how much of an escaped path goes into one name, which can have 255 bytes.
	asidePart = 200
)

// ErrSpecial says that a tree has something besides regular files and directories.
var ErrSpecial = errors.New("a symbolic link, mount or special file is in it")

// AsidePath is where SetAside puts what is at path.
func AsidePath(path string) string {
	at, rest := asideDir, url.PathEscape(path)
	for ; len(rest) > asidePart; rest = rest[asidePart:] {
		at += "/+" + rest[:asidePart]
	}
	return at + "/=" + rest
}

// SetAside takes a file or a whole directory out of sight in one step.
func (v *Vat) SetAside(path string) error {
	dir, _ := Split(AsidePath(path))
	if err := v.makePrivateDir(asideDir); err != nil {
		return err
	} else if err := v.MakeDir(dir, nil); err != nil {
		return err
	}
	return v.fail("set aside", path, v.move(path, AsidePath(path)))
}

// makePrivateDir makes a directory for files that have left the protection of those above them.
func (v *Vat) makePrivateDir(dir string) error {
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
func (v *Vat) move(from, to string) error {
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

// PutBack undoes SetAside. If a writer has made the directory anew, the old files
// join the new ones; one whose name it has used counts as overwritten.
func (v *Vat) PutBack(path string) error {
	v.Forget()
	dir, _ := Split(path)
	if err := v.MakeDir(dir, nil); err != nil {
		return err
	}
	return v.fail("put back", path, v.merge(AsidePath(path), path))
}

func (v *Vat) merge(from, to string) error {
	err := v.move(from, to)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	old, _ := v.Stat(from)
	if now, _ := v.Stat(to); old.Dir && now.Dir {
		names, err := v.allNames(from)
		for _, name := range names {
			err = errors.Join(err, v.merge(from+"/"+name, to+"/"+name))
		}
		if err != nil {
			return err
		}
	}
	return v.removeTree(from, func() {})
}

// PutAllBack puts back all that is set aside.
func (v *Vat) PutAllBack() error { return v.putBackBelow(asideDir, "") }

func (v *Vat) putBackBelow(dir, escaped string) error {
	names, err := v.allNames(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		if name[0] == '+' {
			err = errors.Join(err, v.putBackBelow(dir+"/"+name, escaped+name[1:]))
		} else if path, bad := url.PathUnescape(escaped + name[1:]); bad != nil || AsidePath(path) != dir+"/"+name {
			err = errors.Join(err, fmt.Errorf("vatd did not put %q in %s/%s; move it away", name, v.path, dir))
		} else {
			err = errors.Join(err, v.PutBack(path))
		}
	}
	return err
}

// Doom moves all that is set aside into the trash, and returns where a path below an
// AsidePath now is. It is durable once SyncRemovals has had such a path's directory.
func (v *Vat) Doom() (trashed func(aside string) string, err error) {
	bin := trashDir + "/" + rand.Text()
	if err := v.makePrivateDir(trashDir); err != nil {
		return nil, err
	}
	return func(aside string) string { return bin + strings.TrimPrefix(aside, asideDir) }, v.fail("rename", asideDir, v.move(asideDir, bin))
}

// EmptyTrash removes what Doom has put there, and calls progress as it goes.
func (v *Vat) EmptyTrash(progress func()) error {
	return v.fail("empty", trashDir, v.emptyDir(trashDir, progress))
}

func (v *Vat) emptyDir(dir string, progress func()) error {
	names, err := v.allNames(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		err = errors.Join(err, v.removeTree(dir+"/"+name, progress))
	}
	return err
}

// removeTree is for vatd's own directory only.
func (v *Vat) removeTree(path string, progress func()) error {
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
	} else if err := v.emptyDir(path, progress); err != nil {
		return err
	}
	return remove(unix.AT_REMOVEDIR)
}

// allNames lists a directory's entries of every kind.
func (v *Vat) allNames(dir string) (names []string, err error) {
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

// Tree visits all below dir, each directory before what is in it, until visit fails. It gives
// ErrSpecial if there is anything that vatd does not manage.
func (v *Vat) Tree(dir string, visit func(path string, info Info) error) error {
	names, err := v.allNames(dir)
	if err != nil {
		return v.fail("list", dir, err)
	}
	for _, name := range names {
		path := dir + "/" + name
		info, err := v.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			return v.whyUnseen(path)
		} else if err == nil {
			err = visit(path, info)
		}
		if err == nil && info.Dir {
			err = v.Tree(path, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// whyUnseen tells an entry that Stat does not show from one that has just gone.
func (v *Vat) whyUnseen(path string) error {
	var st unix.Statx_t
	dir, name, err := v.parent(path)
	if err != nil || statx(dir, name, &st) != nil {
		return ErrChanged
	}
	return fmt.Errorf("%w: %q", ErrSpecial, name)
}
