package vat

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Owner is who a new directory belongs to. An id of -1 is left as it comes.
type Owner struct {
	UID, GID int
	Mode     fs.FileMode
	// Users and Groups get the group's rights too, through an ACL. On a file
	// system that has none, the first user gets the directory.
	Users, Groups []uint32
	// ACL, if set, is a whole ACL as OwnerOf read it, and stands in for those two.
	ACL []byte
}

const (
	aclAttribute   = "system.posix_acl_access"
	tagOwningGroup = 0x04
)

// OwnerOf says whom a directory belongs to, so that one like it can be made.
func (v *Vat) OwnerOf(dir string) (Owner, error) {
	fd, st, err := statOpened(v.dir(dir))
	owner := Owner{UID: int(st.Uid), GID: int(st.Gid), Mode: fs.FileMode(st.Mode).Perm()}
	if err == nil {
		owner.ACL = readACL(fd)
	}
	if st.Mode&unix.S_ISGID != 0 {
		owner.Mode |= fs.ModeSetgid
	}
	if st.Mode&unix.S_ISVTX != 0 {
		owner.Mode |= fs.ModeSticky
	}
	return owner, v.fail("stat", dir, err)
}

// statOpened describes a directory, unless opening it has failed.
func statOpened(fd int, err error) (_ int, st unix.Stat_t, _ error) {
	if err == nil {
		err = unix.Fstat(fd, &st)
	}
	return fd, st, err
}

// underRootGroup is the same rights for a directory that stays with root's group. logrotate refuses
// a directory whose mode lets any other group write, and with an ACL the mode shows the ACL's mask.
func (o Owner) underRootGroup() Owner {
	o.Groups, o.GID = append(slices.Clip(o.Groups), uint32(o.GID)), 0
	o.ACL = o.encodeACL(o.Mode) // root's group is given no more than everybody has
	return o
}

// suit returns the form of o that suits a directory: one of root's stays with root's group, where there are ACLs.
func (o Owner) suit(dir int) Owner {
	var st unix.Stat_t
	if o.UID != -1 || o.GID <= 0 || unix.Fstat(dir, &st) != nil || st.Uid != 0 {
		return o
	} else if _, err := unix.Fgetxattr(dir, aclAttribute, nil); err != nil && !errors.Is(err, unix.ENODATA) {
		return o
	}
	return o.underRootGroup()
}

func (o Owner) apply(dir int) error {
	err := unix.Fchown(dir, o.UID, o.GID)
	if errors.Is(err, unix.EPERM) && o.UID == -1 {
		// A daemon without privileges cannot give a directory to a group that it is not in.
		o.Groups, err = append(slices.Clip(o.Groups), uint32(o.GID)), nil
	}
	if err != nil {
		return err
	}
	if acl := o.acl(); acl == nil {
		_ = unix.Fremovexattr(dir, aclAttribute) // mostly there is none
	} else if err := unix.Fsetxattr(dir, aclAttribute, acl, 0); errors.Is(err, unix.ENOTSUP) {
		// The mode has the ACL's mask in the group's place, which may be more than the group had.
		if o.Mode &^= (7 &^ groupRights(acl)) << 3; len(o.Users) > 0 {
			_ = unix.Fchown(dir, int(o.Users[0]), -1) // or else that user has only put
		}
	} else if err != nil {
		return err
	}
	mode := uint32(o.Mode.Perm())
	if o.Mode&fs.ModeSticky != 0 {
		mode |= unix.S_ISVTX
	}
	// The unit forbids the set-group-ID bit, and a directory can do without.
	if o.Mode&fs.ModeSetgid != 0 && unix.Fchmod(dir, mode|unix.S_ISGID) == nil {
		return nil
	}
	if err := unix.Fchmod(dir, mode); !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.ENOTSUP) {
		return err
	}
	return nil // its mount options set the modes, as on exFAT and CIFS
}

// acl returns nil if the mode says it all.
func (o Owner) acl() []byte {
	if len(o.Users)+len(o.Groups) == 0 || o.ACL != nil {
		return o.ACL
	}
	return o.encodeACL(o.Mode >> 3)
}

// encodeACL lays the ACL out as linux/posix_acl_xattr.h does.
func (o Owner) encodeACL(owningGroup fs.FileMode) []byte {
	const version, noID = 2, ^uint32(0)
	acl := binary.LittleEndian.AppendUint32(nil, version)
	add := func(tag uint16, rights fs.FileMode, ids ...uint32) {
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			acl = binary.LittleEndian.AppendUint16(acl, tag)
			acl = binary.LittleEndian.AppendUint16(acl, uint16(rights&7))
			acl = binary.LittleEndian.AppendUint32(acl, id)
		}
	}
	add(0x01, o.Mode>>6, noID)
	add(0x02, o.Mode>>3, o.Users...)
	add(tagOwningGroup, owningGroup, noID)
	add(0x08, o.Mode>>3, o.Groups...)
	add(0x10, o.Mode>>3, noID) // the mask
	add(0x20, o.Mode, noID)
	return acl
}

func groupRights(acl []byte) fs.FileMode {
	for at := 4; at+8 <= len(acl); at += 8 {
		if binary.LittleEndian.Uint16(acl[at:]) == tagOwningGroup {
			return fs.FileMode(acl[at+2])
		}
	}
	return 0
}

// readACL returns nil for a directory that has none.
func readACL(dir int) []byte {
	size, _ := unix.Fgetxattr(dir, aclAttribute, nil)
	acl := make([]byte, max(size, 0))
	if size, _ = unix.Fgetxattr(dir, aclAttribute, acl); size <= 0 || size > len(acl) {
		return nil
	}
	return acl[:size]
}

// Share gives the directories that exist on the way to dir the group and ACL
// that owner would give a new one. It takes only those of root or of this user
// that nobody has set up by hand: a plain 0755, or sticky and open to the group
// as it leaves them. What everybody else may do there stays as it is.
func (v *Vat) Share(dir string, owner Owner) error {
	if dir == "" {
		return nil
	}
	above, _ := Split(dir)
	if err := v.Share(above, owner); err != nil {
		return err
	}
	fd, st, err := statOpened(v.dir(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil || st.Uid != 0 && int(st.Uid) != os.Geteuid() {
		return v.fail("share", dir, err)
	}
	acl := readACL(fd)
	plain, ours := st.Mode&0o7777 == 0o755 && acl == nil, st.Mode&0o7772 == 0o1770
	owner.Mode = owner.Mode&^7 | fs.FileMode(st.Mode&7)
	owner = owner.suit(fd)
	if !plain && !ours || ours && int(st.Gid) == owner.GID && bytes.Equal(acl, owner.acl()) {
		return nil
	}
	if err := owner.apply(fd); !errors.Is(err, unix.EPERM) { // then it is root's, and stays so
		return v.fail("share", dir, err)
	}
	return nil
}

// Path is the directory that the vat was opened by.
func (v *Vat) Path() string { return v.path }
