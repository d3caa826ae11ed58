package vat

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// Absent reports in one system call that there is nothing at path below root. It follows links
// and mounts on the way, so it proves nothing of what is there, and only true can be relied on.
func Absent(root, path string) bool {
	var st unix.Statx_t
	return errors.Is(statx(unix.AT_FDCWD, root+"/"+path, &st), unix.ENOENT)
}

// CheckName says, before any data is written, why a draft could not be published at
// path: ENOTDIR for something in the way, or EEXIST for a name that is no regular file's.
func (v *Vat) CheckName(path string) error {
	for at := path; at != ""; at, _ = Split(at) {
		var st unix.Statx_t
		dir, name, err := v.parent(at)
		if err == nil {
			err = statx(dir, name, &st)
			if errors.Is(err, fs.ErrNotExist) { // its directory has opened, so nothing above is in the way
				return nil
			}
		}
		switch kind := st.Mode & unix.S_IFMT; {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err != nil:
		case at == path && kind != unix.S_IFREG:
			err = unix.EEXIST
		case at != path:
			if _, err = v.dir(at); errors.Is(err, fs.ErrNotExist) {
				err = unix.ENOTDIR // a file, a link or a mount is in the way
			}
		}
		return v.fail("publish", path, err)
	}
	return nil
}

// Replace is Publish for a name that is taken. It hands the rename to guard, which
// runs it at a moment of its choosing, or refuses; the syncs stay outside.
func (d *Draft) Replace(path string, guard func(rename func() error) error) error {
	d.trim()
	if err := d.file.Sync(); err != nil {
		return err
	} else if err := guard(func() error { return d.giveName(path, true, true) }); err != nil {
		return err
	}
	dir, _ := Split(path)
	return d.vat.SyncDirs(dir)
}
