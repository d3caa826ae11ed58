package mount

import (
	"context"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// maxNodes bounds the mount's memory. Left alone, the kernel remembers every
	// file that it has seen until the machine runs short.
	maxNodes = 100_000
	// trimBatch is how many nodes the kernel is asked to forget at a time, and trimPause lets its answers arrive.
	trimBatch = 2048
	trimPause = 5 * time.Millisecond
)

// trim has the kernel forget unused nodes while there are too many.
func (t *table) trim(ctx context.Context, server *fuse.Server) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.crowded:
		}
		ids, names := t.surplus()
		if server.PruneNotify(ids) == fuse.ENOSYS { // before Linux 6.18
			for _, at := range names {
				_ = server.EntryNotify(at.dir.id, at.name) // it may have been forgotten meanwhile
			}
		}
		wake.After(ctx, trimPause, nil)
	}
}

// surplus picks nodes at random. It gives the names of the files only: to have a
// directory's name dropped would cut off the processes that work in it.
func (t *table) surplus() (ids []uint64, names []link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, n := range t.byID {
		if len(t.byID) <= maxNodes || len(ids) == trimBatch {
			break
		} else if n == t.root || len(n.handles) > 0 {
			continue
		}
		if ids = append(ids, id); !n.isDir() {
			names = append(names, n.links...)
		}
	}
	return ids, names
}
