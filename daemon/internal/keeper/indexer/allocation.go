package indexer

import (
	"time"

	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/vat"
)

// unsettled is the fresh files whose blocks may yet change with no event. XFS
// allocates far ahead of a writer, and takes the rest back later. ZFS shows a
// file's blocks only once it has written them out.
//
// A file with too few blocks may just as well be sparse or compressed, so it is
// never counted at its size. It is looked at until its blocks have had time to come.
type unsettled struct {
	files map[string]allocation
	next  time.Time // of the next look
	// rescanAt, unless zero, is when the files for which there was no room here have settled.
	rescanAt time.Time
}

type allocation struct {
	bytes int64 // as indexed
	until time.Time
}

const (
	maxUnsettled      = 1 << 16
	overallocatedBy   = 64 << 10
	overallocatedFor  = 15 * time.Minute // XFS sweeps every five
	underallocatedFor = time.Minute      // ZFS writes out every five seconds, unless it is tuned or overloaded
	// lookShare is the part of the keeper's time that looking may take. Within that
	// it looks before each measure, or blocks that statfs already counts would
	// pass for somebody else's data, and then for space that deleting has freed.
	lookShare = 20
)

// note takes a file as it is being indexed.
func (u *unsettled) note(path string, info vat.Info, now clock.Saved) {
	var left time.Duration
	if info.Bytes < info.Size {
		left = underallocatedFor
	} else if info.Bytes-info.Size >= overallocatedBy {
		left = overallocatedFor
	}
	if left > 0 {
		left -= max(now.Now.Add(now.Skew).Sub(time.Unix(0, info.Changed)), 0)
	}
	if left <= 0 {
		delete(u.files, path)
		return
	}
	if u.files == nil {
		u.files = map[string]allocation{}
	}
	if _, known := u.files[path]; known || len(u.files) < maxUnsettled {
		u.files[path] = allocation{info.Bytes, time.Now().Add(left)}
	} else if u.rescanAt.IsZero() {
		u.rescanAt = time.Now().Add(underallocatedFor)
	}
}

// reallocated returns the unsettled files that no longer take up what the index says.
func (x *Indexer) reallocated(v *vat.Vat) (paths []string) {
	u, began := &x.unsettled, time.Now()
	if !u.rescanAt.IsZero() && began.After(u.rescanAt) {
		u.rescanAt = time.Time{}
		x.Rescan()
	}
	if began.Before(u.next) {
		return nil
	}
	for path, was := range u.files {
		info, err := v.Stat(path)
		if err == nil && info.Bytes != was.bytes {
			paths = append(paths, path)
		} else if err != nil || began.After(was.until) {
			delete(u.files, path)
		}
		x.Progress()
	}
	if len(u.files) == 0 {
		u.files = nil // a map never shrinks
	}
	u.next = began.Add(min(lookShare*time.Since(began), underallocatedFor))
	return paths
}
