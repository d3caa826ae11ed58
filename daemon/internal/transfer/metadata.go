package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
)

// Metadata is what a copy takes over from its original.
type Metadata struct {
	UID        uint32      `json:"uid"`
	GID        uint32      `json:"gid"`
	Mode       uint32      `json:"mode"`
	Accessed   int64       `json:"accessed"`
	Modified   int64       `json:"modified"`
	Attributes []Attribute `json:"attributes,omitempty"`
}

// An Attribute is an extended attribute. Access control lists are among them.
type Attribute struct {
	Name  api.Path `json:"name"`
	Value []byte   `json:"value"`
}

const (
	maxAttribute = 64 << 10 // the kernel's limit on a value, and on the list of names
	aclAttribute = "system.posix_acl_access"
)

func readMetadata(file *os.File, buf []byte) (m Metadata, err error) {
	var st unix.Stat_t
	fd := int(file.Fd())
	if err := unix.Fstat(fd, &st); err != nil {
		return m, err
	}
	m = Metadata{UID: st.Uid, GID: st.Gid, Mode: st.Mode &^ unix.S_IFMT, Accessed: st.Atim.Nano(), Modified: st.Mtim.Nano()}
	n, err := unix.Flistxattr(fd, buf[:maxAttribute])
	if errors.Is(err, unix.ENOTSUP) {
		return m, nil
	} else if err != nil {
		return m, fmt.Errorf("list its extended attributes: %w", err)
	}
	for _, name := range strings.FieldsFunc(string(buf[:n]), func(r rune) bool { return r == 0 }) {
		if n, err = unix.Fgetxattr(fd, name, buf[:maxAttribute]); err != nil {
			return m, fmt.Errorf("read its extended attribute %q: %w", name, err)
		}
		m.Attributes = append(m.Attributes, Attribute{api.Path(name), slices.Clone(buf[:n])})
	}
	return m, nil
}

// apply sets what needs the file to be ours first, then its owner, and last
// what a change of owner clears. Any failure keeps the file from moving.
func (m Metadata) apply(file *os.File) error {
	fd := int(file.Fd())
	set := func(late bool) error {
		for _, a := range m.Attributes {
			if (a.Name == "security.capability") != late {
				continue
			}
			// A security label is the target's policy to give.
			if err := unix.Fsetxattr(fd, string(a.Name), a.Value, 0); err != nil && a.Name != "security.selinux" {
				return fmt.Errorf("the target cannot keep its extended attribute %q: %v", a.Name, err) //nolint:errorlint // ENOSPC here is no fault of the disk
			}
		}
		return nil
	}
	if !slices.ContainsFunc(m.Attributes, func(a Attribute) bool { return a.Name == aclAttribute }) {
		_ = unix.Fremovexattr(fd, aclAttribute) // there is one only if the draft inherited it
	}
	if err := set(false); err != nil {
		return err
	}
	if err := m.setTimes(file); err != nil {
		return err
	}
	err := unix.Fchmod(fd, m.Mode&uint32(fs.ModePerm))
	if err == nil {
		err = unix.Fchown(fd, int(m.UID), int(m.GID))
	}
	if err == nil && m.Mode > uint32(fs.ModePerm) {
		err = unix.Fchmod(fd, m.Mode)
	}
	if err != nil {
		return fmt.Errorf("the target cannot keep its owner and mode: %w", err)
	}
	return set(true)
}

func (m Metadata) setTimes(file *os.File) error {
	// With no path, utimensat works on the descriptor; x/sys has no call for that.
	times := [2]unix.Timespec{unix.NsecToTimespec(m.Accessed), unix.NsecToTimespec(m.Modified)}
	if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, file.Fd(), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
		return fmt.Errorf("the target cannot keep its date: %w", errno)
	}
	return nil
}
