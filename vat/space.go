package vat

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Space describes the file system under a vat. Blocks kept for root count
// neither as available nor as used, as in df.
type Space struct {
	Used, Available    int64
	Block              int64
	Inodes, FreeInodes int64 // 0 where inodes are made on demand
	ReadOnly           bool
	// Shared means that others can change files without this kernel knowing, as
	// on NFS or under FUSE: there may be no event, and a lease proves nothing.
	Shared bool
}

// Space asks the file system how full it is.
func (v *Vat) Space() (Space, error) {
	var st unix.Statfs_t
	if err := again(func() error { return unix.Fstatfs(v.root(), &st) }); err != nil {
		return Space{}, v.fail("statfs", "", err)
	}
	block := int64(st.Frsize) //nolint:unconvert // it is narrower on 32-bit systems
	s := Space{
		Used: int64(st.Blocks-st.Bfree) * block, Available: int64(st.Bavail) * block, Block: min(max(block, 512), 64<<10),
		Inodes: int64(st.Files), FreeInodes: int64(st.Ffree), ReadOnly: st.Flags&unix.ST_RDONLY != 0,
	}
	if st.Blocks == 0 || s.Used < 0 || s.Available < 0 {
		return Space{}, v.fail("statfs", "", errors.New("the file system does not report its size"))
	}
	const lustre, gpfs, gfs2 = 0x0bd00bd0, 0x47504653, 0x01161970
	switch uint32(st.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC,
		unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC, unix.AFS_FS_MAGIC, unix.OCFS2_SUPER_MAGIC, lustre, gpfs, gfs2:
		s.Shared = true
	}
	return s, nil
}

// Sync flushes the file system, which on btrfs is what returns deleted files' space.
func (v *Vat) Sync() error { return v.fail("syncfs", "", unix.Syncfs(v.root())) }
