package mount

import (
	"context"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
)

const (
	// usageLife is how often the daemon is asked what each vat holds, so that the mount knows it when the daemon has gone.
	usageLife = 30 * time.Second
	// statfsBlock is the unit that statfs counts in.
	statfsBlock = 4096
)

// A space is a vat's file system. Sizes are in bytes.
type space struct {
	device                uint64
	size, free, available int64
	inodes, freeInodes    uint64
}

func measure(_ *branch, root int) (space, error) {
	var fs unix.Statfs_t
	var st unix.Stat_t
	if err := unix.Fstatfs(root, &fs); err != nil {
		return space{}, err
	}
	unit := uint64(fs.Frsize)
	err := unix.Fstat(root, &st)
	return space{st.Dev, int64(fs.Blocks * unit), int64(fs.Bfree * unit), int64(fs.Bavail * unit), fs.Files, min(fs.Ffree, fs.Files)}, err
}

// within narrows a file system to a vat's capacity, if it has one.
func (s space) within(capacity, used int64) space {
	if capacity > 0 {
		s.size, s.available = min(s.size, capacity), min(s.available, capacity-used)
		s.free = s.available
	}
	return s
}

// roomiest returns the vat with the most free space that a class accepts and that is not draining, or nil.
// A capacity only orders the vats: until the daemon is back to delete, a writer is better off past it.
func roomiest(s *setup, class *config.Class, failed []*branch) (best *branch) {
	var most int64
	for i, a := range each(s.branches, look, measure) {
		conf := &s.Vats[i]
		if a.err != nil || a.value.available <= 0 || a.on.draining.Load() || slices.Contains(failed, a.on) || class != nil && !class.Accepts(conf.Name, conf.Labels) {
			continue
		}
		if room := a.value.within(conf.Capacity, a.on.used.Load()).available; best == nil || room > most {
			best, most = a.on, room
		}
	}
	return best
}

// learnUsage asks the daemon what each vat holds, and reports whether it answered.
func (pl *placer) learnUsage(ctx context.Context) bool {
	pl.lastStatus.Store(time.Now().UnixNano())
	ctx, cancel := context.WithTimeout(ctx, daemonWait)
	defer cancel()
	status, err := pl.daemon.Status(ctx)
	for _, v := range status.Vats {
		if b := pl.pool.current.Load().branch(v.Name); b != nil && b.path == v.Path {
			b.used.Store(v.UsedBytes)
			b.draining.Store(v.State == api.StateDraining)
		}
	}
	return err == nil
}

// StatFs adds up the vats. Those on one file system have no more between them than it has.
func (t *tree) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	s := t.pool.current.Load()
	limited := slices.ContainsFunc(s.Vats, func(v config.Vat) bool { return v.Capacity > 0 })
	if pl := t.placer; limited && !pl.alone.Load() && time.Since(time.Unix(0, pl.lastStatus.Load())) > cacheLife {
		pl.learnUsage(context.Background())
	}
	left := map[uint64]*space{}
	count := func(blocks *uint64, part int64, rest *int64) {
		part = max(min(part, *rest), 0)
		*blocks, *rest = *blocks+uint64(part/statfsBlock), *rest-part
	}
	*out = fuse.StatfsOut{Bsize: statfsBlock, Frsize: statfsBlock, NameLen: unix.NAME_MAX}
	for i, a := range each(s.branches, look, measure) {
		if a.err != nil {
			continue
		}
		own, disk := a.value.within(s.Vats[i].Capacity, a.on.used.Load()), left[a.value.device]
		if disk == nil {
			disk = &a.value
			left[disk.device], out.Files, out.Ffree = disk, out.Files+disk.inodes, out.Ffree+disk.freeInodes
		}
		count(&out.Blocks, own.size, &disk.size)
		count(&out.Bfree, own.free, &disk.free)
		count(&out.Bavail, own.available, &disk.available)
	}
	return fuse.OK
}
