package keeper

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// A batch holds what the disk can unlink in batchTime, within these bounds.
	// Each costs two commits, and keeps all else on the vat waiting.
	minBatch, maxBatch = 1024, 32_768
	batchTime          = time.Second
	// summaryInterval spaces a vat's log entries about deletions, however many
	// there are. Each single one is in the decision log.
	summaryInterval = 10 * time.Second
	skipFor         = time.Minute
	maxSkipped      = 100_000
)

// deleter is what deleting remembers between batches.
type deleter struct {
	files, bytes int64 // since the start
	pace         int   // files a batchTime, as of the last large batch
	exhausted    bool  // the last batch ran out of files that may go
	wary         bool  // the last batch met a file that had to stay
	rationed     bool  // the last batch stopped short, to see its space come back first
	unexplained  int64 // as of the last measure; see lag
	skipped      map[string]skipped
	unpruned     map[string]bool // perhaps empty, and handed to a writer

	inodes inodeLag
	sweep  sweep

	untold struct {
		files, bytes, expired int64
		highest               float64
	}
	lastSummary time.Time
}

type skipped struct {
	why  error
	when time.Time
}

// skip leaves a file alone for a while, and has it reported.
func (k *Keeper) skip(path string, why error) {
	if k.deleter.skipped == nil || len(k.deleter.skipped) >= maxSkipped {
		k.deleter.skipped = map[string]skipped{}
	}
	k.deleter.skipped[path] = skipped{why, time.Now()}
}

func (d *deleter) skipping(path string) bool {
	s, found := d.skipped[path]
	return found && time.Since(s.when) < skipFor
}

func (d *deleter) unskip(path string) bool {
	_, found := d.skipped[path]
	delete(d.skipped, path)
	return found
}

func (d *deleter) forgetSkips(before time.Time) {
	maps.DeleteFunc(d.skipped, func(_ string, s skipped) bool { return s.when.Before(before) })
}

func (d *deleter) skipReport() string {
	if len(d.skipped) == 0 {
		return ""
	}
	path := slices.Min(slices.Collect(maps.Keys(d.skipped)))
	return fmt.Sprintf("%d files or directories cannot be read or deleted, such as %q (%v); mend them and run 'vatctl rescan'",
		len(d.skipped), path, d.skipped[path].why)
}

// shortage is what must be freed for the headroom, the reservations and extra bytes.
func (k *Keeper) shortage(extra int64) (need shortage, mayDelete bool) {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	return k.ledger.room.shortage(k.ledger.reserved() + extra), k.ledger.mayDelete
}

// deleteBatch deletes some of what has to go, and reports whether to come back at once.
func (k *Keeper) deleteBatch(v *vat.Vat, extra int64) (more bool, err error) {
	if err := k.hasten(v); err != nil {
		return false, err
	}
	need, mayDelete := k.shortage(extra)
	if !mayDelete {
		return false, nil
	}
	k.prune(v, k.deleter.takeUnpruned())
	ration := k.ledger.room.onTrust() + extra - k.lag.pending()
	need.disk, k.deleter.rationed = min(need.disk, ration), need.disk > max(ration, 0)
	probes := 32
	if k.deleter.wary {
		probes = math.MaxInt
	}
	c := k.newChooser(v, need, probes)
	limit := min(max(cmp.Or(k.deleter.pace, 8*minBatch), minBatch), maxBatch)
	var batch []choice
	sweeping, busy := !need.any() && k.deleter.sweep.wanted(limit), watchCallers(k.env.Calls)
	if sweeping {
		batch = c.sweep(limit)
	} else {
		batch = c.take(limit)
	}
	if c.err != nil {
		return false, c.err
	}
	wasExhausted := k.deleter.exhausted
	k.deleter.exhausted = len(batch) < limit && c.need.any() && len(k.stale) == 0
	if len(batch) > 0 {
		err = k.remove(v, batch, sweeping && busy())
	}
	if err == nil && (len(batch) > 0 || wasExhausted != k.deleter.exhausted) {
		err = k.measure(v)
	}
	return sweeping || len(batch) == limit || len(batch) > 0 && (k.deleter.wary || k.deleter.rationed), err
}

// hasten syncs a file system that is slow to return space which is wanted.
func (k *Keeper) hasten(v *vat.Vat) error {
	l := &k.lag
	if len(l.owed) == 0 || l.synced || time.Since(l.owed[0].since) < k.env.Patience.Free/10 || !l.owed[0].wanted && !k.diskWanted(k.ledger.room) {
		return nil
	}
	l.synced = true
	_ = v.Sync() // it reports others' failed writes, which are not this vat's fault
	for i := range l.owed {
		l.owed[i].since = time.Now() // the sync may have used up their time
	}
	return k.measure(v)
}

// remove deletes a batch. The intent is durable before the first unlink, and is
// replaced by entries in the log after the last.
func (k *Keeper) remove(v *vat.Vat, batch []choice, background bool) error {
	u := store.Deletion{Log: make([]store.Decision, len(batch))}
	for i, c := range batch {
		u.Log[i] = c.Decision
	}
	if err := k.index.Load().Intend(u.Log); err != nil {
		return err
	}
	began := time.Now()
	outcomes, indexed := k.unlinkAll(v, batch, background)
	if len(batch) >= minBatch {
		k.deleter.pace = 1 + int(int64(len(batch))*int64(batchTime)/int64(time.Since(began)+1))
	}
	u.Log, u.Paths, k.deleter.wary = u.Log[:0], indexed, false
	dirs := map[string]bool{}
	var disk, inodes, grain int64
	for i, c := range batch {
		if outcomes[i] != nil {
			k.spare(c.Path, outcomes[i])
			k.deleter.wary = true
			continue
		}
		dir, _ := vat.Split(c.Path)
		u.Log, dirs[dir] = append(u.Log, c.Decision), true
		if disk += c.disk; c.victim.MaxLinks == 1 {
			inodes++
		}
		if c.Action == string(api.ActionDeleted) {
			grain = max(grain, c.Bytes, 1)
		}
		k.deleter.unskip(c.Path)
		k.pins.set(vat.Pin{Path: c.Path})
		k.deleter.count(c.Decision)
	}
	k.lag.deleted(disk, k.deleter.unexplained, batch[0].forDisk, time.Now())
	k.deleter.inodes.deleted(int64(len(u.Paths)), inodes, k.env.Patience.Free/2)
	for _, r := range k.requests {
		if r.collect != nil {
			r.collect(u.Log)
		}
	}
	if err := k.unindex(u); err != nil {
		return err
	}
	k.prune(v, dirs)
	return k.setFacts(func(f *facts) {
		// It rises at once and falls only by a long way, which spares most batches a commit.
		if rounded := int64(1) << bits.Len64(uint64(grain-1)); grain > f.Grain || grain > 0 && rounded < f.Grain/4 {
			f.Grain = rounded
		}
	})
}

func (k *Keeper) unindex(d store.Deletion) error {
	d.Now, d.LogLimit = k.env.Clock.Now().UnixNano(), k.rules.Node.LogEntries
	defer k.beat()
	return k.index.Load().Delete(d)
}

// prune removes the directories that deleting has emptied. Those at the top of
// the vat are where writers expect to write, and stay.
func (k *Keeper) prune(v *vat.Vat, dirs map[string]bool) {
	keep := func(dir string) bool {
		_, pinned := k.pins.byPath[dir]
		k.ledger.mu.Lock()
		defer k.ledger.mu.Unlock()
		if pinned || !strings.Contains(dir, "/") {
			return true
		} else if _, handed := k.ledger.handed[dir]; handed {
			if k.deleter.unpruned == nil {
				k.deleter.unpruned = map[string]bool{}
			}
			k.deleter.unpruned[dir] = true
			return true
		}
		delete(k.ledger.dirs, dir)
		return false
	}
	for _, dir := range slices.Sorted(maps.Keys(dirs)) {
		// Asking the index is cheaper than trying the disk, and most still hold files.
		if holds, _ := k.index.Load().Holds(dir); !holds {
			v.Prune(dir, keep)
		}
		k.beat()
	}
}

func (d *deleter) takeUnpruned() (dirs map[string]bool) {
	dirs, d.unpruned = d.unpruned, nil
	return dirs
}

func (d *deleter) count(deleted store.Decision) {
	d.files, d.bytes = d.files+1, d.bytes+deleted.Bytes
	d.untold.files, d.untold.bytes = d.untold.files+1, d.untold.bytes+deleted.Bytes
	if deleted.Action == string(api.ActionExpired) {
		d.untold.expired++
	} else {
		d.untold.highest = max(d.untold.highest, deleted.Value)
	}
}

// summarize logs the deletions since the last summary, if it is time or final.
func (k *Keeper) summarize(final bool) {
	d := &k.deleter
	if d.untold.files == 0 || !final && time.Since(d.lastSummary) < summaryInterval {
		return
	}
	u := d.untold
	d.untold.files, d.untold.bytes, d.untold.expired, d.untold.highest, d.lastSummary = 0, 0, 0, 0, time.Now()
	message := fmt.Sprintf("vat %s: deleted %s (%s)", k.name, english.Plural(int(u.files), "file", ""), size(u.bytes))
	if u.expired < u.files {
		message += fmt.Sprintf(", for room up to a value of %.3g", u.highest)
	}
	if u.expired > 0 {
		message += fmt.Sprintf(", %d at max_age", u.expired)
	}
	event.Deleted.Log(k.env.Log, message,
		event.Vat(k.name), slog.Int64("files", u.files), slog.Int64("bytes", u.bytes), slog.Int64("expired_files", u.expired), slog.Float64("waterline", u.highest))
}
