package vat

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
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

// Aside removes from a vat what has to go all at once.
type Aside struct{ Vat *Vat }

// AsidePath is where Take puts what is at path.
func AsidePath(path string) string {
	at, rest := asideDir, url.PathEscape(path)
	for ; len(rest) > asidePart; rest = rest[asidePart:] {
		at += "/+" + rest[:asidePart]
	}
	return at + "/=" + rest
}

// Prepare makes the directories that Take and Doom need, while the disk has room for them. If it has none, they try again.
func (a Aside) Prepare() {
	_ = makePrivateDir(a.Vat, asideDir)
	_ = makePrivateDir(a.Vat, trashDir)
}

// Lock keeps other processes from putting back what the caller sets aside. It is a
// flock on the trash, so it ends with its process. Where Prepare has made no trash, it does nothing.
func (a Aside) Lock() (unlock func()) {
	unlock, _ = a.lock(unix.LOCK_EX) // nobody else gets it either
	return unlock
}

func (a Aside) lock(how int) (unlock func(), _ error) {
	parent, name, err := a.Vat.parent(trashDir)
	fd := -1
	if err == nil {
		fd, err = unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return func() {}, err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(fd, how)
	}
	// A child that is just being started shares the descriptor, so closing it is not enough.
	return func() { _, _ = unix.Flock(fd, unix.LOCK_UN), unix.Close(fd) }, err
}

// PutAbandonedBack is PutAllBack for another process than the daemon. It gives ErrBusy while Lock is held.
func (a Aside) PutAbandonedBack() error {
	unlock, err := a.lock(unix.LOCK_EX | unix.LOCK_NB)
	defer unlock()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrBusy
	} else if err != nil {
		return a.Vat.fail("lock", trashDir, err)
	}
	return a.PutAllBack()
}

// Take takes a file or a whole directory out of sight in one step.
func (a Aside) Take(path string) error {
	dir, _ := Split(AsidePath(path))
	if err := makePrivateDir(a.Vat, asideDir); err != nil {
		return err
	} else if err := a.Vat.MakeDir(dir, nil); err != nil {
		return err
	}
	return a.Vat.fail("set aside", path, move(a.Vat, path, AsidePath(path)))
}

// PutBack undoes Take. If a writer has made the directory anew, the old files
// join the new ones; one whose name it has used counts as overwritten.
func (a Aside) PutBack(path string) error {
	a.Vat.Forget()
	dir, _ := Split(path)
	if err := a.Vat.MakeDir(dir, nil); err != nil {
		return err
	}
	return a.Vat.fail("put back", path, a.merge(AsidePath(path), path))
}

func (a Aside) merge(from, to string) error {
	err := move(a.Vat, from, to)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	old, _ := a.Vat.Stat(from)
	if now, _ := a.Vat.Stat(to); old.Dir && now.Dir {
		names, err := allNames(a.Vat, from)
		for _, name := range names {
			err = errors.Join(err, a.merge(from+"/"+name, to+"/"+name))
		}
		if err != nil {
			return err
		}
	}
	return removeTree(a.Vat, from, func() {})
}

// PutAllBack puts back all that is set aside.
func (a Aside) PutAllBack() error { return a.putBackBelow(asideDir, "") }

func (a Aside) putBackBelow(dir, escaped string) error {
	names, err := allNames(a.Vat, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		if name[0] == '+' {
			err = errors.Join(err, a.putBackBelow(dir+"/"+name, escaped+name[1:]))
		} else if path, bad := url.PathUnescape(escaped + name[1:]); bad != nil || AsidePath(path) != dir+"/"+name {
			err = errors.Join(err, fmt.Errorf("vatd did not put %q in %s/%s; move it away", name, a.Vat.path, dir))
		} else {
			err = errors.Join(err, a.PutBack(path))
		}
	}
	return err
}

// Doom moves all that is set aside into the trash, and returns where a path below an
// AsidePath now is. It is durable once SyncRemovals has had such a path's directory.
func (a Aside) Doom() (trashed func(aside string) string, err error) {
	bin := trashDir + "/" + rand.Text()
	if err := makePrivateDir(a.Vat, trashDir); err != nil {
		return nil, err
	}
	return func(aside string) string { return bin + strings.TrimPrefix(aside, asideDir) }, a.Vat.fail("rename", asideDir, move(a.Vat, asideDir, bin))
}

// EmptyTrash removes what Doom has put there, and calls progress as it goes.
func (a Aside) EmptyTrash(progress func()) error {
	bins, err := allNames(a.Vat, trashDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range bins {
		err = errors.Join(err, a.emptyBin(trashDir+"/"+name, progress))
	}
	return a.Vat.fail("empty", trashDir, err)
}

// emptyBin removes a former aside directory, or uses it again if the disk has no room for a new one.
func (a Aside) emptyBin(bin string, progress func()) error {
	if makePrivateDir(a.Vat, asideDir) == nil {
		return removeTree(a.Vat, bin, progress)
	} else if err := emptyDir(a.Vat, bin, progress); err != nil {
		return err
	}
	// Otherwise a power cut could have what is left of its contents put back.
	if err := a.Vat.SyncRemovals(slices.Values([]string{bin})); err != nil {
		return err
	}
	return move(a.Vat, bin, asideDir)
}
