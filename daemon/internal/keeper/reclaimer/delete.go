package reclaimer

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// A batch holds what the disk can unlink in batchTime, within these bounds.
	// Each costs two commits, and keeps all else on the vat waiting.
	minBatch, firstBatch, maxBatch = 1024, 8192, 32_768
	batchTime                      = time.Second
	// pacedBatch is the files that go in one turn at the gate.
	pacedBatch = 32
	// usualProbes covers the few oldest files, which are the likeliest to be kept open by an idle writer.
	usualProbes = 32
	// AllProbes has a chooser try every file on the disk.
	AllProbes = math.MaxInt
)

// DeleteBatch deletes some of what has to go to leave extra bytes, and reports whether to come back at once.
func (r *Reclaimer) DeleteBatch(v *vat.Vat, extra int64) (more bool, err error) {
	// Room for writers is made whatever the streams on the disk get meanwhile.
	paced := r.Chore.Limited()
	if paced {
		need := r.Ledger.Balance().Need
		paced = !need.At(0).Any()
	}
	r.heldBack = paced && r.Chore.Waiting()
	if r.heldBack {
		return false, nil
	}
	if r.Gauge.SyncToFreeSpace(v) {
		err = r.Measure(v)
	}
	if err != nil || !r.Ledger.Last().State.MayExpire {
		return false, err
	}
	if err := r.prune(v); err != nil {
		return false, err
	}
	r.recheckOpen(v)
	end, err := r.takeTurn(v)
	r.waiting = end == nil
	if r.waiting {
		return false, nil
	}
	var batch []choice
	defer func() { end(len(batch) > 0) }()
	if err != nil {
		return false, err
	}
	c := r.newChooser(v, r.rationedNeed(v, extra), usualProbes, false)
	if r.probeAll {
		c.probes = AllProbes
	}
	limit := min(max(cmp.Or(r.pace, firstBatch), minBatch), maxBatch)
	if paced {
		limit = pacedBatch
	}
	sweeping, busy, take := !paced && !c.short.Any() && r.sweep.wanted(limit), watchCallers(r.Calls), c.take
	if sweeping {
		take = c.sweep
	}
	batch = take(limit)
	if c.err != nil {
		return false, c.err
	}
	changed := r.noteOutcome(c, c.full)
	if paced && len(batch) > 0 {
		done, now := r.Chore.Begin()
		if !now {
			r.heldBack, batch = true, nil
			return false, nil
		}
		defer done()
	}
	if len(batch) > 0 {
		_, err = r.remove(v, batch, sweeping && busy())
	} else if changed {
		err = r.Measure(v)
	}
	for _, neighbour := range c.relying {
		neighbour.Wake()
	}
	return sweeping || c.full || len(batch) > 0 && (r.probeAll || r.rationed), err
}

// rationedNeed is what one batch may free: for room only where the vat's state allows
// it, and for disk space only so much before any is seen to come back.
func (r *Reclaimer) rationedNeed(v *vat.Vat, extra int64) rules.Need {
	b := r.Ledger.Balance()
	if !b.State.MayDelete {
		return rules.Need{}
	}
	need, ration := b.Need.Plus(extra), b.MaxUnconfirmedBytes()+extra-r.Gauge.Pending()
	if b.NeighbourUnknown { // it may have cheaper files
		ration, need.Base.Inodes = 0, 0
	}
	r.rationed, need.Limit.Disk = need.At(0).Disk > max(ration, 0), ration
	// A young open file matters only once young files have most of the vat.
	deletable, _ := b.Stock.UpTo(retention.MaxValue)
	if need.At(0).Any() && deletable-need.At(0).Bytes() < b.Usable/2 && time.Since(r.open.searched) > reopenEvery {
		r.findYoungOpen(v, b.Capacity/openAlertShare)
		r.open.searched = time.Now()
	}
	return need
}

// noteOutcome keeps why a chooser stopped, and reports whether that bears on the vat's state.
func (r *Reclaimer) noteOutcome(c *chooser, full bool) (changed bool) {
	exhausted := !full && c.short.Any() && !c.blocked && !r.Indexer.Stale()
	changed = exhausted != r.exhausted || c.blocked != r.open.blocking || c.outranked > r.open.outranked
	r.exhausted, r.waiting, r.open.blocking = exhausted, len(c.relying) > 0, c.blocked
	r.relying, r.open.outranked = r.waiting, max(r.open.outranked, c.outranked)
	return changed
}

// Plan hands visit the deletions that would meet a need, in order, until it
// returns false, and returns what would still be short and what it left to other vats. It deletes nothing.
func (r *Reclaimer) Plan(v *vat.Vat, need rules.Need, probes int, visit func(d store.Decision, left rules.Shortage) bool) (rules.Shortage, Reliance, error) {
	c := r.newChooser(v, need, probes, true)
	var decisions []store.Decision
	for goOn := true; goOn; {
		next, ok := c.next()
		if !ok {
			break
		}
		decisions = next.appendDecisions(decisions[:0])
		for _, d := range decisions {
			goOn = visit(d, c.need.At(0)) && goOn
		}
	}
	return c.need.At(retention.MaxValue), c.reliance, c.err
}

// Evict deletes the given files, unless something protects them.
func (r *Reclaimer) Evict(v *vat.Vat, files []store.File, reason string) ([]store.Decision, error) {
	c := r.newChooser(v, rules.Exactly(rules.Shortage{Quota: rules.Unbounded}), AllProbes, false)
	var batch []choice
	for _, f := range files {
		if chosen, ok := c.offer(f, false); ok && c.err == nil {
			chosen.Reason = reason
			for i := range chosen.members {
				chosen.members[i].Reason = reason
			}
			batch = append(batch, chosen)
		}
	}
	if len(batch) == 0 {
		return nil, c.err
	}
	return r.remove(v, batch, false)
}

// remove deletes a batch. The intent is durable before the first unlink, and is
// replaced by entries in the log after the last.
func (r *Reclaimer) remove(v *vat.Vat, batch []choice, background bool) ([]store.Decision, error) {
	u := store.Deletion{Log: make([]store.Decision, 0, len(batch))}
	for i := range batch {
		u.Log = batch[i].appendDecisions(u.Log)
	}
	if err := r.Indexer.Index().Intend(u.Log); err != nil {
		return nil, err
	}
	began := time.Now()
	outcomes, indexed, err := r.unlinkChoices(v, batch, background)
	if err != nil {
		return nil, err
	}
	if len(batch) >= minBatch {
		r.pace = 1 + int(int64(len(batch))*int64(batchTime)/int64(time.Since(began)+1))
	}
	u.Log, u.Paths, r.probeAll = u.Log[:0], indexed, false
	dirs := map[string]bool{}
	var files, disk, inodes int64
	for i, c := range batch {
		if outcomes[i] != nil {
			c.spare(r, outcomes[i])
			r.probeAll = true
			continue
		}
		dir, _ := vat.Split(c.Path)
		u.Log, dirs[dir], disk = c.appendDecisions(u.Log), true, disk+c.disk
		r.Indexer.Skips.Remove(c.Path)
		r.mayHaveEmptied(c.Path, c.Class)
		gone := c.members
		if c.whole == nil {
			gone = batch[i : i+1]
		}
		for _, f := range gone {
			if f.permit.victim.MaxLinks == 1 {
				inodes++
			}
			files++
			r.Pins.Drop(f.Path, f.permit.victim.Inode)
			r.total.count(f.Decision)
			r.unlogged.count(f.Decision)
		}
	}
	r.Gauge.Unlinked(files, inodes, disk, batch[0].forDisk)
	r.Deleted(u.Log)
	// Otherwise a power cut could bring back a name that has since been put on another vat.
	// If this fails the intent stays, and what is really gone is logged when the vat is back.
	if err := v.SyncRemovals(maps.Keys(dirs)); err != nil {
		return u.Log, err
	}
	if err := r.unindex(u); err != nil {
		return u.Log, err
	}
	return u.Log, errors.Join(r.prune(v), r.Measure(v))
}

func (r *Reclaimer) unindex(d store.Deletion) error {
	d.Now, d.LogLimit = r.Clock.Now().UnixNano(), r.Config().Node.LogEntries
	defer r.Progress()
	return r.Indexer.Index().Delete(d)
}

// RecoverIntent undoes or finishes the removal of objects that a crash cut short, and logs the deletions that it kept out of the log.
func (r *Reclaimer) RecoverIntent(v *vat.Vat) error {
	aside := vat.Aside{Vat: v}
	unlock := aside.Lock()
	err := aside.PutAllBack()
	if unlock(); err != nil {
		return err
	}
	r.emptyTrash(v)
	intended, err := r.Indexer.Index().Intended()
	if err != nil || intended == nil {
		return err
	}
	u := store.Update{Log: []store.Decision{}}
	for _, d := range intended {
		if _, err := v.Stat(d.Path); errors.Is(err, fs.ErrNotExist) {
			u.Log, u.Changes = append(u.Log, d), append(u.Changes, indexer.Gone(d.Path))
			if rules.BundleAround(r.Config(), d.Path) == d.Path {
				members, _ := r.Indexer.Index().Below(d.Path) // or else the scan finds them gone
				for _, f := range members {
					u.Changes = append(u.Changes, indexer.Gone(f.Path))
				}
			}
		}
	}
	return r.Indexer.Apply(u)
}
