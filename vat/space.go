package vat

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Space describes the file system under a vat. Blocks kept for root count
// neither as available nor as used, as in df.
type Space struct {
	Used, Available    int64
	Reserved           int64 // free, but for root only
	Block              int64
	Inodes, FreeInodes int64 // 0 where inodes are made on demand, or not counted
	ReadOnly           bool
	// LateWrites means that written data shows in these figures only after a sync, as on btrfs.
	LateWrites bool
	// Shared means that others can change files without this kernel knowing, as
	// on NFS or under FUSE: there may be no event, and a lease proves nothing.
	Shared bool
}

// maxInodes is more than any file system can run out of.
const maxInodes = 1 << 60

// Space asks the file system how full it is.
func (v *Vat) Space() (Space, error) {
	var st unix.Statfs_t
	statfs := func() error { return unix.Fstatfs(v.root(), &st) }
	err, preallocated := retryInterrupted(statfs), int64(0)
	if err == nil && uint32(st.Type) == unix.XFS_SUPER_MAGIC {
		if preallocated = preallocatedForDrafts(v); preallocated > 0 {
			err = retryInterrupted(statfs)
			preallocated = max(preallocated, preallocatedForDrafts(v))
		}
	}
	if err != nil {
		return Space{}, v.fail("statfs", "", err)
	}
	block := int64(st.Frsize) //nolint:unconvert // it is narrower on 32-bit systems
	s := Space{
		Used: int64(st.Blocks-st.Bfree) * block, Available: int64(st.Bavail) * block, Block: min(max(block, 512), 64<<10),
		ReadOnly: st.Flags&unix.ST_RDONLY != 0,
	}
	// CephFS gives the number of its objects as the total, and -1 as free. Others give -1 for both.
	if st.Ffree <= st.Files && st.Files <= maxInodes {
		s.Inodes, s.FreeInodes = int64(st.Files), int64(st.Ffree)
	}
	if st.Blocks == 0 || s.Used < 0 || s.Available < 0 {
		return Space{}, v.fail("statfs", "", errors.New("the file system does not report its size"))
	}
	s.Used, s.Available, s.Reserved = max(s.Used-preallocated, 0), s.Available+preallocated, max(int64(st.Bfree-st.Bavail)*block, 0)
	const lustre, gpfs, gfs2 = 0x0bd00bd0, 0x47504653, 0x01161970
	switch uint32(st.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC,
		unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC, unix.AFS_FS_MAGIC, unix.OCFS2_SUPER_MAGIC, lustre, gpfs, gfs2:
		s.Shared = true
	case unix.BTRFS_SUPER_MAGIC:
		s.LateWrites = true
	case unix.EXT4_SUPER_MAGIC:
		s.ReadOnly = s.ReadOnly || v.refusesWrites()
	}
	return s, nil
}

// refusesWrites finds an ext4 that has turned read-only after an error, which
// newer kernels do not show in statfs. It writes nothing.
func (v *Vat) refusesWrites() bool {
	dir, err := v.dir(ownDir)
	if err != nil {
		return false
	}
	fd, err := openat(dir, markerFile, readFlags|unix.O_WRONLY, 0)
	if err == nil {
		_ = unix.Close(fd)
	}
	return errors.Is(err, unix.EROFS)
}

// preallocatedForDrafts is what XFS has set aside past the ends of drafts, up to their
// size again. It gives way when space runs out, so nothing need go for it.
func preallocatedForDrafts(v *Vat) (bytes int64) {
	l, _ := v.list(draftDir) // if it cannot be read, statfs stands as it is
	for name := range l.Files.Drain() {
		if info, err := v.Stat(draftDir + "/" + name); err == nil {
			bytes += max(info.Bytes-info.Size, 0)
		}
	}
	return bytes
}

// Sync flushes the file system, which on btrfs is what returns deleted files' space.
func (v *Vat) Sync() error { return v.fail("syncfs", "", unix.Syncfs(v.root())) }
