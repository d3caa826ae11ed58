package vat

import (
	"bytes"
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// Prune removes dir if it is empty, and then its parents, up to the first that
// keep wants kept.
func (v *Vat) Prune(dir string, keep func(dir string) bool) {
	for dir != "" && !keep(dir) && v.RemoveDir(dir) == nil {
		dir, _ = Split(dir)
	}
}

// RemoveDir removes a directory, if it is empty.
func (v *Vat) RemoveDir(dir string) error {
	parent, name, err := v.parent(dir)
	if err == nil {
		err = unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
	}
	return v.fail("remove directory", dir, err)
}

// CountNames counts what a directory holds, of any kind. It stops once it has found more than limit.
func (v *Vat) CountNames(dir string, limit int) (count int, err error) {
	fd, err := v.dir(dir)
	if err == nil {
		_, err = unix.Seek(fd, 0, 0)
	}
	var buf [2048]byte // small, since the kernel's work grows with it
	for n := 1; err == nil && n > 0 && count <= limit; {
		err = retryInterrupted(func() (err error) { n, err = unix.Getdents(fd, buf[:]); return err })
		for rest := buf[:max(n, 0)]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[16:]):] {
			name, _, _ := bytes.Cut(rest[19:], []byte{0}) // struct linux_dirent64
			if string(name) != "." && string(name) != ".." {
				count++
			}
		}
	}
	return count, v.fail("list", dir, err)
}
