package mount

import (
	"context"
	"slices"

	"github.com/vatd-project/vatd/daemon/internal/handover"
	"github.com/vatd-project/vatd/vat"
)

// reclassedWithin reports whether the vat gives a class to a directory or to something in it.
func (b *branch) reclassedWithin(dir string) bool {
	if classes := b.reclassed.Load(); classes != nil {
		for path := range *classes {
			if vat.Within(path, dir) {
				return true
			}
		}
	}
	return false
}

// awaitClasses follows a directory's rename. It gives the daemon a moment to take the classes along on
// every vat, so that the caller's next file has its class under the new name, and not under the old.
func (pl *placer) awaitClasses(oldPath string) {
	ctx, cancel := context.WithTimeout(context.Background(), daemonWait)
	defer cancel()
	behind := slices.Clone(pl.pool.branches())
	handover.Await(ctx, func() bool {
		behind = slices.DeleteFunc(behind, func(b *branch) bool { return b.refreshPins() != nil || !b.reclassedWithin(oldPath) })
		return len(behind) == 0 || pl.alone.Load()
	})
}
