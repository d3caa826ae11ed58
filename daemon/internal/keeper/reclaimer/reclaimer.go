// Package reclaimer chooses one vat's files for deletion, and unlinks them. No
// other package removes a managed file. A Reclaimer is for its keeper's goroutine.
package reclaimer

import (
	"errors"
	"log/slog"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/keeper/gauge"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A Reclaimer needs all its exported fields set.
type Reclaimer struct {
	Vat     string
	Config  func() *config.Config
	Clock   *clock.Clock
	Log     *slog.Logger
	Indexer *indexer.Indexer
	Pins    *pins.Set
	Ledger  *ledger.Ledger
	Dirs    *ledger.Dirs
	Gauge   *gauge.Gauge
	// Chore paces the deleting that no writer is waiting for.
	Chore *diskio.Chore
	// Aside brings small jobs that need not wait for a batch to be unlinked.
	Aside <-chan func(*vat.Vat)
	// Calls counts the calls that the node has taken.
	Calls func() int64
	// Progress is called as the work goes on, and Deleted with each batch.
	Progress func()
	Deleted  func([]store.Decision)
	// Step is called between the steps of removing an object, where a test may end the process.
	Step func(name string)
	// Measure brings the ledger up to date after files have gone.
	Measure func(*vat.Vat) error
	Sizes   Sizes

	heads     map[string]head
	pace      int  // files a batchTime, as of the last large batch
	exhausted bool // the last batch ran out of files that may go
	probeAll  bool // the last batch met a file that had to stay
	rationed  bool // the last batch stopped short, to see its space come back first
	waiting   bool // the last batch left some of the work to the vats on its file system
	heldBack  bool // the last batch had to wait for its turn at the gate
	relying   bool // and counted on their files
	open      openFiles
	sweep     sweep
	unpruned  map[string]lastFile // directories that may be empty

	total, unlogged tally
	lastSummary     time.Time
}

// head is a class's oldest file. It holds as long as the class's spans are the
// very same slice, which the index replaces whenever a file of the class changes.
type head struct {
	file  store.File
	spans *store.Span
}

// ReadHeads returns each class's oldest file that is not held. Call it before choosing.
func (r *Reclaimer) ReadHeads(totals *store.Totals) (oldest []store.File, err error) {
	heads := map[string]head{}
	for _, g := range totals.Groups {
		class := r.Config().Class(g.Class)
		if class == nil || g.Held || g.JustArrived || g.Mixed || g.Files == 0 {
			continue
		}
		h := r.heads[g.Class]
		if h.spans != &g.Spans[0] {
			files, err := r.Indexer.Index().Oldest(g.Label, nil, 1)
			if err != nil || len(files) == 0 {
				return nil, errors.Join(err, errors.New("the index is inconsistent; run 'vatctl rescan --rebuild'"))
			}
			h = head{files[0], &g.Spans[0]}
		}
		heads[g.Class], oldest = h, append(oldest, h.file)
	}
	r.heads = heads
	return oldest, nil
}

// First returns which of the classes' oldest files goes first. If none may, its value is the highest.
func First(cfg *config.Config, oldest []store.File, now time.Time) retention.Victim[store.File] {
	queue := retention.NewQueue[store.File](now)
	for _, f := range oldest {
		if class := cfg.Class(f.Class); class != nil {
			queue.Add(&class.Class, func() (store.File, time.Time, bool) { return f, time.Unix(0, f.Written), true })
		}
	}
	next, found := queue.Peek()
	if !found {
		next.Value = retention.MaxValue
	}
	return next
}

// Exhausted reports whether the last batch ran out of files that may go.
func (r *Reclaimer) Exhausted() bool { return r.exhausted }

// HeldBack reports whether the last batch was put off for the streams on the disk.
func (r *Reclaimer) HeldBack() bool { return r.heldBack }

// Relying reports whether the last batch counted on a neighbour to delete cheaper files.
func (r *Reclaimer) Relying() bool { return r.relying }

// Waiting reports whether the last batch stopped short only until the disk, the index or a neighbour has caught up.
func (r *Reclaimer) Waiting() bool {
	return (r.Indexer.Stale() || r.rationed || r.waiting || r.Sizes.unfinished) && !r.exhausted
}
