package vat

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// OwnerOf says whom a directory belongs to, so that one like it can be made.
func (v *Vat) OwnerOf(dir string) (Owner, error) {
	var st unix.Stat_t
	fd, err := v.dir(dir)
	if err == nil {
		err = unix.Fstat(fd, &st)
	}
	owner := Owner{UID: int(st.Uid), GID: int(st.Gid), Mode: fs.FileMode(st.Mode).Perm()}
	if err == nil {
		owner.ACL = readACL(fd)
	}
	if st.Mode&unix.S_ISVTX != 0 {
		owner.Mode |= fs.ModeSticky
	}
	if st.Mode&unix.S_ISGID != 0 {
		owner.Mode |= fs.ModeSetgid
	}
	if st.Mode&unix.S_ISVTX != 0 {
		owner.Mode |= fs.ModeSticky
	}
	return owner, v.fail("stat", dir, err)
}

// Name gives a synced draft a name in a directory that exists, or fails with
// fs.ErrExist. Every name but the last is a hard link. Unlike Publish it leaves
// SyncDirs to the caller, who can then sync once for many files.
func (d *Draft) Name(path string, last bool) error {
	v := d.vat
	drafts, err := v.openDrafts()
	if err != nil {
		return v.fail("publish", path, err)
	}
	defer func() { _ = unix.Close(drafts) }()
	dir, name, err := v.parent(path)
	if err == nil && !last {
		err = unix.Linkat(drafts, d.name, dir, name, 0)
	} else if err == nil {
		if err = rename(drafts, d.name, dir, name, false); err == nil {
			d.name = ""
		}
	}
	return v.fail("publish", path, err)
}
