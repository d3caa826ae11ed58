package indexer

import (
	"time"

	"github.com/vatd-project/vatd/daemon/internal/mounts"
)

// exportsEvery is how often the tables of exports are read, as 'exportfs' tells nobody.
const exportsEvery = time.Second

// exportCheck is what those tables last said of the vat.
type exportCheck struct {
	exported bool
	at       time.Time
}

// Exported reports whether NFS clients may write to the vat. Their changes
// bring events, but they may hold nothing open between two writes.
func (x *Indexer) Exported() bool {
	if time.Since(x.export.at) >= exportsEvery {
		x.export = exportCheck{mounts.WritableExport(x.Root) != "", time.Now()}
	}
	return x.export.exported
}
