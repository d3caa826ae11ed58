package permit

import (
	"encoding/binary"
	"errors"
	"strconv"

	"golang.org/x/sys/unix"
)

// allows reports whether the caller has all the wanted rights to the walker's inode.
func (w *walker) allows(want uint32) (bool, error) {
	if nfs4, err := w.attribute("system.nfs4_acl"); err != nil || nfs4 != nil && !w.nfs4Allows(nfs4, want) {
		return false, err
	}
	mode := w.stat.Mode
	if w.stat.Uid == w.caller.UID {
		return mode>>6&want == want, nil
	}
	// With an ACL the group's bits are its mask. Linux does not read one whose mask is empty.
	if mode&0o070 != 0 {
		if acl, err := w.attribute("system.posix_acl_access"); err != nil || acl != nil {
			return w.aclAllows(acl, want), err
		}
	}
	if w.caller.InGroup(w.stat.Gid) {
		mode >>= 3
	}
	return mode&want == want, nil
}

// attribute reads an extended attribute; nil if there is none.
func (w *walker) attribute(name string) ([]byte, error) {
	path := "/proc/self/fd/" + strconv.Itoa(w.fd) // fgetxattr does not take O_PATH
	for size := 256; ; size *= 16 {
		value := make([]byte, size)
		switch n, err := unix.Getxattr(path, name, value); {
		case err == nil:
			return value[:n], nil
		case errors.Is(err, unix.ENODATA), errors.Is(err, unix.ENOTSUP):
			return nil, nil
		case errors.Is(err, unix.ENOENT):
			return nil, errors.New("ACLs cannot be read without /proc; mount it")
		case !errors.Is(err, unix.ERANGE) || size >= 64<<10:
			return nil, err
		}
	}
}

// The tags of a POSIX ACL's entries, which come in this order after the owner's.
const (
	tagUser        = 0x02
	tagOwningGroup = 0x04
	tagGroup       = 0x08
	tagOther       = 0x20
)

// aclAllows is the access check of acl(5), for a caller who is not the owner.
func (w *walker) aclAllows(acl []byte, want uint32) bool {
	mask, inGroup := w.stat.Mode>>3, false
	for at := 4; at+8 <= len(acl); at += 8 {
		tag, rights, id := binary.LittleEndian.Uint16(acl[at:]), uint32(binary.LittleEndian.Uint16(acl[at+2:])), binary.LittleEndian.Uint32(acl[at+4:])
		switch {
		case tag == tagUser && id == w.caller.UID:
			return rights&mask&want == want
		case tag == tagOwningGroup && w.caller.InGroup(w.stat.Gid), tag == tagGroup && w.caller.InGroup(id):
			if inGroup = true; rights&want == want {
				return mask&want == want
			}
		case tag == tagOther:
			return !inGroup && rights&want == want
		}
	}
	return false
}

// nfs4Allows walks an NFSv4 ACL (RFC 7530, section 6.2.1). Only the server can
// say whom a name stands for, so a named entry may deny but never allow.
func (w *walker) nfs4Allows(acl []byte, want uint32) bool {
	const allow, deny, inheritOnly = 0, 1, 0x8
	lacking := want&read>>2 | want&write | want&search<<5 // READ_DATA, WRITE_DATA, EXECUTE
	for at := 4; at+16 <= len(acl) && lacking != 0; {
		word := func(i int) uint32 { return binary.BigEndian.Uint32(acl[at+4*i:]) }
		kind, flags, rights, length := word(0), word(1), word(2), word(3)
		if length > uint32(len(acl)-at-16) {
			return false
		}
		who := string(acl[at+16:][:length])
		at += 16 + int(length+3)&^3
		applies := kind == deny
		switch who {
		case "OWNER@":
			applies = w.stat.Uid == w.caller.UID
		case "GROUP@":
			applies = w.caller.InGroup(w.stat.Gid)
		case "EVERYONE@":
			applies = true
		}
		if applies && flags&inheritOnly == 0 {
			if kind == deny && rights&lacking != 0 {
				return false
			} else if kind == allow {
				lacking &^= rights
			}
		}
	}
	return lacking == 0
}
