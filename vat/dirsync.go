package vat

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxKnownDirs bounds the memory of directories. One that is forgotten costs one more sync.
	maxKnownDirs = 8192
	// A change may be stamped with the time of an earlier one that came within the clock's grain: a
	// tick of the kernel's, or a second where dates are stored in whole seconds. These leave a margin.
	fineGrain, coarseGrain = 50 * time.Millisecond, 3 * time.Second
)

type dirID struct {
	major, minor uint32
	inode        uint64
}

// knownDirs is for the whole process, since a Vat lasts for only one piece of work.
var knownDirs = struct {
	sync.Mutex
	byID map[dirID]*dirSyncs
}{byID: map[dirID]*dirSyncs{}}

// dirSyncs lets the writers in one directory share syncs, and spares them those of
// a directory that has not changed. Each sync empties the drive's whole cache.
type dirSyncs struct {
	mu            sync.Mutex
	running, next *syncRound
	// durable is the directory's time of change as of its last sync, if any later change must show in it.
	durable unix.StatxTimestamp
}

// A syncRound is one sync, for all who asked before it began.
type syncRound struct {
	ended chan struct{}
	err   error
}

// syncDir makes the entries of an open directory durable. datesTell says that its
// time of change is kept by this kernel, and moves with every change.
func syncDir(fd int, datesTell bool) error {
	var st unix.Statx_t
	now := time.Now()
	if err := statx(fd, "", &st); err != nil {
		return err
	}
	fsync := func() error { return retryInterrupted(func() error { return unix.Fsync(fd) }) }
	if !datesTell { // nor need its number tell it from other directories
		return fsync()
	}
	d := syncsOf(dirID{st.Dev_major, st.Dev_minor, st.Ino})
	d.mu.Lock()
	known := d.durable == st.Ctime && d.durable.Sec != 0
	d.mu.Unlock()
	if known {
		return nil
	}
	err := d.share(fsync)
	grain := fineGrain
	if st.Ctime.Nsec == 0 {
		grain = coarseGrain
	}
	if err == nil && now.Sub(time.Unix(st.Ctime.Sec, int64(st.Ctime.Nsec))) > grain {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.durable = st.Ctime
	}
	return err
}

func syncsOf(id dirID) *dirSyncs {
	knownDirs.Lock()
	defer knownDirs.Unlock()
	if knownDirs.byID[id] == nil {
		if len(knownDirs.byID) >= maxKnownDirs {
			clear(knownDirs.byID)
		}
		knownDirs.byID[id] = &dirSyncs{}
	}
	return knownDirs.byID[id]
}

// share returns the outcome of a sync that began after the call, which may be another caller's.
func (d *dirSyncs) share(fsync func() error) error {
	d.mu.Lock()
	if round := d.next; round != nil {
		d.mu.Unlock()
		<-round.ended
		return round.err
	}
	round := &syncRound{ended: make(chan struct{})}
	if before := d.running; before != nil { // it may have begun before this caller's change
		d.next = round
		d.mu.Unlock()
		<-before.ended
		d.mu.Lock()
	}
	d.running, d.next = round, nil
	d.mu.Unlock()
	round.err = fsync()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.running = nil
	close(round.ended)
	return round.err
}

// datesTell reports whether the vat is on a file system that syncDir can trust in that way.
func (v *Vat) datesTell() bool {
	const zfs = 0x2fc12fc1
	var st unix.Statfs_t
	if unix.Fstatfs(v.root(), &st) != nil {
		return false
	}
	kind := uint32(st.Type)
	return kind == unix.EXT4_SUPER_MAGIC || kind == unix.XFS_SUPER_MAGIC || kind == unix.BTRFS_SUPER_MAGIC || kind == zfs
}
