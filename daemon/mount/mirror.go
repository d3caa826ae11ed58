package mount

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

// draftDir is the name of a directory's copy until it has its owner, mode and ACLs.
const draftDir = ".vatd-new"

// mirror gives a vat a directory of the tree, and those above it, each like the copy that the tree shows.
// It has the mount's rights, as it makes nothing that the tree did not have.
func (p *pool) mirror(to *branch, dir *node, path string) error {
	for n := dir; n != nil; n = p.nodes.sight(n).at.dir {
		n.unsynced.Store(true)
		defer p.nodes.changed(n, nil)
	}
	return p.mirrorPath(to, path)
}

func (p *pool) mirrorPath(to *branch, path string) error {
	if path == "" {
		return nil
	}
	copies, err := p.find(path, sighting{})
	if err != nil {
		return err
	}
	for _, f := range copies {
		if f.on == to && f.IsDir() {
			return nil
		} else if f.on == to {
			return unix.ENOTDIR
		}
	}
	model := merge(copies)
	if !model.IsDir() {
		return unix.ENOTDIR
	}
	attributes, err := ask(model.on, look, func(root int) (values map[string][]byte, _ error) {
		err := withPath(root, path, func(fd int) (err error) {
			values, err = readAttributes(fd)
			return err
		})
		return values, err
	})
	if err != nil {
		return err
	}
	for range raceTries {
		err = to.do(look, func(root int) error {
			to.mirroring.Lock()
			defer to.mirroring.Unlock()
			return withParent(root, path, func(dir int, name string) error { return copyDir(dir, name, &model.stat, attributes) })
		})
		if !absent(err) {
			break
		}
		above, _ := vat.Split(path)
		if err := p.mirrorPath(to, above); err != nil {
			return err
		}
	}
	return err
}

// copyDir makes an empty directory like model. Nobody sees it half made, even after a crash.
func copyDir(parent int, name string, model *stat, attributes map[string][]byte) error {
	before, err := statAt(parent, "")
	if err != nil {
		return err
	}
	removeDraft(parent)
	if err := unix.Mkdirat(parent, draftDir, 0o700); err != nil {
		return err
	}
	err = withPath(parent, draftDir, func(fd int) error { return imitate(fd, model, attributes) })
	if err == nil {
		err = unix.Renameat2(parent, draftDir, parent, name, unix.RENAME_NOREPLACE)
	}
	if errors.Is(err, unix.EINVAL) { // NFS has no such flag
		err = unix.Renameat(parent, draftDir, parent, name)
	}
	if err != nil {
		removeDraft(parent)
	}
	// To the tree, nothing has changed in the parent.
	_ = setDates(parent, &before)
	if errors.Is(err, unix.EEXIST) || errors.Is(err, unix.ENOTEMPTY) {
		return nil
	}
	return err
}

func removeDraft(parent int) { _ = unix.Unlinkat(parent, draftDir, unix.AT_REMOVEDIR) } // mostly there is none

func imitate(fd int, model *stat, attributes map[string][]byte) error {
	// Whoever may write in the parent could have put something else under the draft's name.
	if st, err := statAt(fd, ""); err != nil || !st.IsDir() {
		return errors.Join(err, unix.ENOTDIR)
	}
	// An unprivileged mount keeps the directory, and some file systems have no owners or modes.
	possible := func(err error) error {
		if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOTSUP) {
			return nil
		}
		return err
	}
	if err := possible(unix.Fchownat(fd, "", int(model.Uid), int(model.Gid), unix.AT_EMPTY_PATH)); err != nil {
		return err
	}
	path := procPath(fd)
	_, _ = unix.Removexattr(path, accessACL), unix.Removexattr(path, defaultACL) // inherited, if there are any
	for name, value := range attributes {
		// Without its ACL the copy could be open to more users than the directory is.
		if err := unix.Setxattr(path, name, value, 0); err != nil && isACL(name) {
			return err
		}
	}
	return errors.Join(possible(unix.Chmod(path, model.Mode&^typeBits)), possible(setDates(fd, model)))
}

func setDates(fd int, like *stat) error {
	return unix.UtimesNano(procPath(fd), []unix.Timespec{timespec(like.AccessTime()), timespec(like.ModTime())})
}
