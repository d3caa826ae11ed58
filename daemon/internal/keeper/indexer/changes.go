package indexer

import (
	"errors"
	"io/fs"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A sighting is the outcome of looking at one path.
type sighting struct {
	path string
	info vat.Info
	err  error
}

// Update indexes what has changed, and gives the scans under way a slice of time.
func (x *Indexer) Update(v *vat.Vat) error {
	if err := x.arrivals.tend(v); err != nil {
		return err
	}
	if err := x.takeChanges(v); err != nil {
		return err
	}
	if err := x.aligner.align(x.aligner.takeDue(), false); err != nil {
		return err
	}
	x.Pins.Expire(x.Clock.Now())
	if err := x.advanceScans(v); err != nil {
		return err
	}
	return x.endSearches(v)
}

// takeChanges indexes the paths that events, writes and deletions have pointed at.
func (x *Indexer) takeChanges(v *vat.Vat) error {
	changed := map[string]bool{}
	var polled []string
	if x.watcher != nil {
		var lost bool
		changed, lost = x.watcher.Take()
		if lost {
			event.EventsLost.Log(x.Log, "vat "+x.Vat+": files changed faster than events could be queued; scanning it again", event.Vat(x.Vat))
			x.watcher.Drop("") // a directory may have been renamed unseen
			x.Dirs.Doubt("")
			x.scans.add("", true).urgent = true
		}
		polled = x.busy.poll(v)
	}
	wanted := slices.Concat(x.Ledger.TakeLanded(), x.reallocated(v), slices.Collect(maps.Keys(x.stale)))
	for _, path := range slices.Concat(polled, wanted) {
		if _, found := changed[path]; !found {
			changed[path] = false
		}
	}
	clear(x.stale)
	slack := x.Slack()
	if len(changed) == 0 && !x.appends.due(slack) {
		return nil
	}
	seen := make([]sighting, 0, len(changed))
	var dirs []string
	for _, path := range slices.Sorted(maps.Keys(changed)) {
		wasDir := changed[path] && x.watcher.Drop(path)
		if wasDir {
			x.DirSizes.Drop(path)
		}
		info, err := v.Stat(path)
		if wasDir || info.Dir && (changed[path] || x.Skips.Remove(path)) {
			dirs = append(dirs, path)
			x.scans.add(path, true)
		}
		seen = append(seen, sighting{path, info, err})
		x.Progress()
	}
	onlyWrites := len(wanted) == 0 && !slices.ContainsFunc(seen, func(s sighting) bool { return changed[s.path] })
	if onlyWrites && x.appends.postpone(x.Index(), seen, slack) {
		return nil
	}
	seen = x.appends.take(v, seen, x.Progress)
	x.Dirs.Doubt(dirs...)
	x.DirSizes.refreshAbove(v, seen)
	seen, err := x.withOtherNames(v, seen)
	if err != nil {
		return err
	}
	_, err = x.record(v, seen, true)
	return err
}

// withOtherNames adds the files that a new hard link points to. They get no
// event, and would be counted twice. A scan makes up for any that this misses.
func (x *Indexer) withOtherNames(v *vat.Vat, seen []sighting) ([]sighting, error) {
	var linked []store.File
	for _, s := range seen {
		if s.err == nil && !s.info.Dir && s.info.Links > 1 {
			linked = append(linked, store.File{Inode: s.info.Inode, Written: s.info.Modified})
		}
	}
	if len(linked) == 0 {
		return seen, nil
	}
	byInode, err := x.Index().NamesOf(linked)
	for _, names := range byInode {
		for _, f := range names {
			if f.Links < 2 {
				info, err := v.Stat(f.Path)
				seen = append(seen, sighting{f.Path, info, err})
			}
		}
	}
	return seen, err
}

// shownOfPath is how much of an overlong path is reported.
const shownOfPath = 200

// record indexes what was seen, and returns by how many bytes the index grew.
// With arrivals, what grew was written by somebody just now.
func (x *Indexer) record(v *vat.Vat, seen []sighting, arrivals bool) (int64, error) {
	x.followPins(v, seen)
	now := x.Clock.Read()
	pasts, err := x.arrivals.recall(v, seen, now)
	if err == nil && x.complete {
		err = x.held.compare(x.Pins, x.Index(), seen)
	}
	if err != nil {
		return 0, err
	}
	changes := make([]store.Change, 0, len(seen))
	for i, s := range seen {
		switch {
		case len(s.path) > store.MaxPath:
			x.Skips.Add(s.path[:shownOfPath], unix.ENAMETOOLONG)
		case s.err == nil && !s.info.Dir:
			x.unsettled.note(s.path, s.info, now)
			changes = append(changes, store.Change{File: x.describe(s.path, s.info, pasts.at(i), now)})
		case s.err == nil || errors.Is(s.err, fs.ErrNotExist):
			changes = append(changes, Gone(s.path))
			x.Skips.Remove(s.path)
		default: // an error is not an absence: the entry stays
			x.Skips.Add(s.path, s.err)
		}
	}
	// A disk that has died can make its files look deleted.
	if slices.ContainsFunc(changes, func(c store.Change) bool { return c.Gone }) && x.watcher != nil {
		if err := v.Verify(x.Vat); err != nil {
			return 0, err
		}
	}
	members, err := x.aligner.keepShared(changes)
	if err != nil {
		return 0, err
	}
	ix := x.Index()
	before := ix.Totals()
	if err := x.Apply(store.Update{Changes: changes}); err != nil {
		return 0, err
	}
	after, grown := ix.Totals(), map[string]int64{}
	for i, g := range after.Groups {
		if i < len(before.Groups) {
			g.Bytes -= before.Groups[i].Bytes
		}
		if arrivals && g.Bytes != 0 && g.Class != "" {
			grown[g.Class] += g.Bytes
		}
	}
	x.Ledger.Indexed(changes, grown)
	return after.Bytes() - before.Bytes(), x.aligner.align(members, arrivals)
}

// OtherNames finds a file's other indexed names.
func (x *Indexer) OtherNames(f store.File) (paths []string, err error) {
	ix := x.Index()
	if indexed, err := ix.LinkedNames(f.Inode); err != nil || indexed < int64(f.Links) {
		return nil, err
	}
	byInode, err := ix.NamesOf([]store.File{f, {Inode: f.Inode, Written: f.Modified}})
	for _, name := range byInode[f.Inode] {
		if name.Path != f.Path {
			paths = append(paths, name.Path)
		}
	}
	return paths, err
}
