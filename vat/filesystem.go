package vat

import (
	"encoding/hex"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// FileSystem is equal for two vats exactly when they share their free space.
// That is the device, but on btrfs, where each subvolume has a device of its own.
func (v *Vat) FileSystem() string {
	const btrfsInfo = 0x8400941f // BTRFS_IOC_FS_INFO, whose answer has the file system's id in its second 16 bytes
	var st unix.Statfs_t
	var info [1024]byte
	if unix.Fstatfs(v.root(), &st) == nil && uint32(st.Type) == unix.BTRFS_SUPER_MAGIC {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(v.root()), btrfsInfo, uintptr(unsafe.Pointer(&info))); errno == 0 {
			return hex.EncodeToString(info[16:32])
		}
	}
	return strconv.FormatUint(v.device, 10)
}
