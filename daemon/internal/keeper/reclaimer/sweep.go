package reclaimer

import (
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/store"
)

// sweepShare is the least part of a vat's files that is worth reading the whole index for.
const sweepShare = 32

// A sweep takes a large backlog of expired files by directory, which disks find
// much easier than by age. They all have to go, so their order decides nothing.
// It runs only while no room is wanted, so it is in no hurry.
type sweep struct {
	backlog int64  // as of the last measure; 0 if it is too small a part
	after   string // where it goes on; "" when none is under way
	ended   time.Time
}

// NoteExpired is told how many of the vat's files are past max_age.
func (r *Reclaimer) NoteExpired(expired, files int64) {
	r.sweep.backlog = expired
	if expired < files/sweepShare {
		r.sweep.backlog = 0
	}
}

// wanted spaces sweeps out, since files that cannot be deleted stay expired.
func (s *sweep) wanted(batchSize int) bool {
	return s.after != "" || s.backlog > int64(batchSize) && time.Since(s.ended) > indexer.SkipFor
}

// sweep returns about limit expired files, from where the last call stopped.
func (c *chooser) sweep(limit int) (batch []choice) {
	r, s := c.r, &c.r.sweep
	cutoffs := map[store.Label]int64{}
	for _, class := range r.Config().Classes {
		if class.MaxAge > 0 {
			cutoffs[store.Label{Class: class.Name}] = c.now.Add(-class.MaxAge).UnixNano()
		}
	}
	batch = make([]choice, 0, limit+minBatch)
	for more := true; more && len(batch) < limit && c.err == nil; more = s.after != "" {
		var files []store.File
		files, s.after, c.err = r.Indexer.Index().Before(cutoffs, s.after, minBatch)
		for _, f := range files {
			if chosen, ok := c.offer(f, true); ok {
				batch = append(batch, chosen)
			}
		}
		r.Progress()
	}
	s.ended = time.Now()
	return batch
}
