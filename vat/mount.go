package vat

import (
	"bytes"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// checkSameMount gives ENOENT for a nested mount or btrfs subvolume. st describes
// name in dir, or dir itself if name is "".
func (r *resolver) checkSameMount(dir int, name string, st *unix.Statx_t) (err error) {
	// Only directories are told by their device, since overlayfs gives files those of its layers.
	otherDevice := st.Mode&unix.S_IFMT == unix.S_IFDIR && unix.Mkdev(st.Dev_major, st.Dev_minor) != r.device
	if otherDevice || st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return unix.ENOENT
	} else if st.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return nil
	}
	// Before Linux 5.8 statx does not mark a mount's root, and a bind mount may well have the vat's device.
	if r.mount == nil {
		own, err := mountID(r.root(), "")
		if err != nil {
			return err
		}
		r.mount = &own
	}
	id, err := mountID(dir, name)
	if err == nil && id != *r.mount {
		return unix.ENOENT
	}
	return err
}

// mountID numbers the mount that name in dir lies on. A file handle tells it in
// one call, but not every file system or sandbox gives those.
func mountID(dir int, name string) (int, error) {
	if _, id, err := unix.NameToHandleAt(dir, name, unix.AT_EMPTY_PATH); err == nil {
		return id, nil
	}
	if name != "" {
		fd, err := openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
		if err != nil {
			return 0, err
		}
		defer func() { _ = unix.Close(fd) }()
		dir = fd
	}
	text, err := os.ReadFile("/proc/self/fdinfo/" + strconv.Itoa(dir))
	id := 0
	if err == nil {
		_, rest, _ := bytes.Cut(text, []byte("mnt_id:"))
		_, err = fmt.Sscan(string(rest), &id)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot tell whether it is a mount (%v); mount /proc, or use Linux 5.8 or later", err) //nolint:errorlint // a missing /proc must not pass for a missing file
	}
	return id, nil
}
