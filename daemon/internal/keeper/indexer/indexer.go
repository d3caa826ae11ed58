// Package indexer keeps one vat's index equal to its disk, by events and by
// scans. It reads the disk and writes the index, and never changes a file.
// An Indexer is for its keeper's goroutine, but for its method Index.
package indexer

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// An Indexer needs all its exported fields set, but for DirSizes.
type Indexer struct {
	Vat, Root string // the vat's name and directory
	Config    func() *config.Config
	Clock     *clock.Clock
	Log       *slog.Logger
	Meter     *readload.Vat
	Pins      *pins.Set
	Ledger    *ledger.Ledger
	Dirs      *ledger.Dirs
	// Chore paces the scans that can wait.
	Chore *diskio.Chore
	// Changed is sent when there are events to take.
	Changed wake.Signal
	// Progress is called as the work goes on. Awaited says whether somebody is
	// waiting for the keeper. Both are called from the workers of a scan too.
	Progress func()
	Awaited  func() bool
	// Slack is how many bytes of writes to known files the index may lack for a moment. Below 0, it may lack no write.
	Slack func() int64
	// Skips needs no setting.
	Skips Skips

	DirSizes DirSizes

	index    atomic.Pointer[store.Index]
	watcher  *vat.Watcher // nil while detached, and on a vat that is only looked at
	shared   bool         // others can change the files without an event
	complete bool         // a scan has seen the whole vat under the labels in force
	scans    scanQueue
	stale    map[string]bool
	held     heldFiles

	arrivals      arrivals
	aligner       aligner
	appends       appends
	busy          busyDirs
	unsettled     unsettled
	export        exportCheck
	warnedOfDates time.Time
}

// Index returns the index; nil while there is none.
func (x *Indexer) Index() *store.Index { return x.index.Load() }

// Use puts an index in place, or with nil takes it away.
func (x *Indexer) Use(ix *store.Index) { x.index.Store(ix) }

// SmallVat is the number of files up to which a vat is scanned before anything
// is deleted from it after a restart. A larger one goes on from its index while
// the scan catches up; each file is checked again before it goes either way.
const SmallVat = 20_000

// Attach starts on a disk that has just appeared. complete says that the index
// has had all its files under the labels in force.
func (x *Indexer) Attach(space vat.Space, complete, watch bool) {
	x.shared, x.complete = space.Shared, complete
	x.DirSizes = DirSizes{byParent: map[string]*subdirs{}}
	if watch {
		x.watcher = vat.Watch(x.Root, x.Changed.Send)
		x.watcher.Add("")
		x.Meter.Attach()
	}
	first := x.scans.add("", false)
	first.blocking = x.Index().Totals().Files() <= SmallVat
	first.deferred = !first.blocking
	x.arrivals = newArrivals(x, first.number)
	x.aligner = aligner{x, map[string]restingBundle{}}
	x.appends, x.busy = appends{}, busyDirs{x, map[string]time.Time{}}
}

// Detach drops the watches and the scans under way.
func (x *Indexer) Detach() {
	if x.watcher != nil {
		x.watcher.Close()
		x.Meter.Detach()
	}
	x.watcher, x.scans.pending = nil, nil
	x.Dirs.Doubt("")
}

// Cut reports that the kernel has dropped the watches, so the vat has to be attached again.
func (x *Indexer) Cut() bool { return x.watcher != nil && x.watcher.Cut() }

// Complete reports whether a scan has seen the whole vat under the labels in force.
func (x *Indexer) Complete() bool { return x.complete }

// Known reports whether the index can be gone on from.
func (x *Indexer) Known() bool { return x.complete && !x.scans.blocking() && !x.Pins.AwaitsShared() }

// WatchGap says why some changes bring no event; "" if all that the kernel knows of do.
func (x *Indexer) WatchGap() string {
	if x.watcher == nil || x.watcher.Gap() == nil {
		return ""
	}
	return fmt.Sprintf("%v; until then changes are found by timed scans", x.watcher.Gap())
}

// Polled reports whether changes have to be found by timed scans.
func (x *Indexer) Polled() bool { return x.shared || x.WatchGap() != "" }

// CatchUp makes the next Update include every change made before the call.
func (x *Indexer) CatchUp(v *vat.Vat) {
	if x.watcher != nil {
		x.watcher.CatchUp(v)
	}
}

// Recheck has the next Update look at a path again.
func (x *Indexer) Recheck(path string) {
	if x.stale == nil {
		x.stale = map[string]bool{}
	}
	x.stale[path] = true
}

// Stale reports whether any path waits to be looked at again.
func (x *Indexer) Stale() bool { return len(x.stale) > 0 }

// Apply changes the index.
func (x *Indexer) Apply(u store.Update) error {
	u.Now, u.LogLimit, u.Redate = x.Clock.Now().UnixNano(), x.Config().Node.LogEntries, u.Redate || !x.complete
	defer x.Progress()
	return x.Index().Apply(u)
}

// Gone is the change that takes a path out of the index.
func Gone(path string) store.Change { return store.Change{File: store.File{Path: path}, Gone: true} }
