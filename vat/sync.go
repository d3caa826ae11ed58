package vat

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"

	"golang.org/x/sys/unix"
)

// SyncDirs makes the entries of dir and of all its parents durable. If dir is
// gone it gives fs.ErrNotExist, having synced the parents that are left.
func (v *Vat) SyncDirs(dir string) error {
	gone, err := v.syncDirs(slices.Values([]string{dir}))
	if err == nil && gone {
		return v.fail("sync", dir, unix.ENOENT)
	}
	return err
}

// SyncRemovals makes it durable that names have gone from dirs, which may be gone themselves.
func (v *Vat) SyncRemovals(dirs iter.Seq[string]) error {
	_, err := v.syncDirs(dirs)
	return err
}

// syncDirs syncs each of dirs and of their parents once, and reports whether any was gone.
func (v *Vat) syncDirs(dirs iter.Seq[string]) (gone bool, err error) {
	synced, datesTell := map[string]bool{}, v.datesTell()
	for dir := range dirs {
		for ; !synced[dir]; dir, _ = Split(dir) {
			synced[dir] = true
			fd, err := v.dir(dir)
			if err == nil {
				err = syncDir(fd, datesTell)
			}
			switch {
			case errors.Is(err, fs.ErrNotExist):
				gone = true
			case errors.Is(err, unix.EINVAL): // some file systems cannot sync a directory
			case err != nil:
				return gone, v.fail("sync", dir, err)
			}
		}
	}
	return gone, v.checkAlive()
}

// checkAlive fails if the file system has shut down. XFS then drops what was not
// yet in its log, and a directory's fsync finds nothing left to do and succeeds.
// A shutdown lasts until the unmount, so if a file still opens, the syncs before were real.
func (v *Vat) checkAlive() error {
	v.Forget()
	const marker = ownDir + "/" + markerFile
	fd, err := openat(v.root(), marker, readFlags, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: that of %s has just gone", ErrUnmarked, v.path)
	} else if err == nil {
		err = unix.Close(fd)
	}
	return v.fail("open", marker, err)
}
