package mount

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// resolveCached has openat2 give EAGAIN instead of waiting for a disk, since Linux 5.12.
const resolveCached = 0x20

// statsFromMemory reports whether a file system describes a cached file with no I/O.
func statsFromMemory(fd int) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(fd, &fs) == nil &&
		slices.Contains([]uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC}, uint32(fs.Type))
}

// openCached is open for the calls that cannot hang. It returns nil unless the vat is well, local and open already.
func (b *branch) openCached() *openRoot {
	if b.overdue.Load() > 0 || !b.mu.TryLock() {
		return nil
	}
	defer b.mu.Unlock()
	if b.root == nil || !b.root.local {
		return nil
	}
	return b.root.use()
}

// statCached is statPath for what the kernel has in memory. As that cannot hang, it
// needs no second goroutine, whose waking would take longer than the rest of a lookup.
func (b *branch) statCached(path string) (a answer[stat], known bool) {
	root := b.openCached()
	if root == nil {
		return a, false
	}
	defer root.drop()
	a.on = b
	fd := root.dir.fd
	if path != "" {
		fd, a.err = unix.Openat2(root.dir.fd, path, &unix.OpenHow{Flags: unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC, Resolve: resolveBelow | resolveCached})
		if a.err != nil {
			return a, errors.Is(a.err, unix.ENOENT)
		}
		defer closeFD(fd)
	}
	a.value, a.err = statAt(fd, "")
	return a, true
}

// statEach describes a path on each vat.
func statEach(branches []*branch, path string) []answer[stat] {
	answers := make([]answer[stat], 0, len(branches))
	for i, b := range branches {
		a, known := b.statCached(path)
		if !known {
			return append(answers, each(branches[i:], look, func(_ *branch, root int) (stat, error) { return statPath(root, path) })...)
		}
		answers = append(answers, a)
	}
	return answers
}
