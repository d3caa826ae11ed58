package vat

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// rename moves a file out of the drafts' directory. Without replace it fails with
// EEXIST if the name is taken, by the best means that the file system has.
func rename(drafts int, from string, dir int, to string, replace bool) error {
	if replace {
		return unix.Renameat(drafts, from, dir, to)
	}
	err := unix.Renameat2(drafts, from, dir, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	err = unix.Linkat(drafts, from, dir, to, 0) // NFS, and FUSE mostly
	if err == nil {
		_ = unix.Unlinkat(drafts, from, 0) // or else Sweep does
	} else if errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		err = renameIfFree(drafts, from, dir, to) // exFAT through FUSE
	}
	return err
}

// renameIfFree looks, and then renames. Reserving the name with an empty file would
// show that file to readers, and leave it behind after a crash.
func renameIfFree(drafts int, from string, dir int, to string) error {
	// Drafts take turns, since names that differ only in case may be one name here.
	if err := retryInterrupted(func() error { return unix.Flock(drafts, unix.LOCK_EX) }); err != nil {
		return err
	}
	defer func() { _ = unix.Flock(drafts, unix.LOCK_UN) }() // which cannot fail on an open directory
	var st unix.Statx_t
	if err := statx(dir, to, &st); err == nil {
		return unix.EEXIST
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return unix.Renameat(drafts, from, dir, to)
}
