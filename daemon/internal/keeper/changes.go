package keeper

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/clock"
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

func gone(path string) store.Change { return store.Change{File: store.File{Path: path}, Gone: true} }

// takeChanges indexes the paths that events, writes and deletions have pointed at.
func (k *Keeper) takeChanges(v *vat.Vat) error {
	changed := map[string]bool{}
	if k.watcher != nil {
		var lost bool
		if changed, lost = k.watcher.Take(); lost {
			event.EventsLost.Log(k.env.Log, "vat "+k.name+": files changed faster than events could be queued; scanning it again", event.Vat(k.name))
			k.watcher.Drop("") // a directory may have been renamed unseen
			k.ledger.forgetDirs("")
			k.scans.add("", true)
		}
	}
	k.takeLanded()
	k.swollen.recheck(k.stale)
	for path := range k.stale {
		if _, found := changed[path]; !found {
			changed[path] = false
		}
	}
	clear(k.stale)
	if len(changed) == 0 {
		return nil
	}
	seen := make([]sighting, 0, len(changed))
	var dirs []string
	for _, path := range slices.Sorted(maps.Keys(changed)) {
		wasDir := changed[path] && k.watcher.Drop(path)
		info, err := v.Stat(path)
		if wasDir || info.Dir && (changed[path] || k.deleter.unskip(path)) {
			dirs = append(dirs, path)
			k.scans.add(path, true)
		}
		seen = append(seen, sighting{path, info, err})
		k.beat()
	}
	k.ledger.forgetDirs(dirs...)
	seen, err := k.withOtherNames(v, seen)
	if err != nil {
		return err
	}
	_, err = k.record(v, seen, true)
	return err
}

// withOtherNames adds the files that a new hard link points to. They get no
// event, and would be counted twice. Names of one inode share a date, which
// finds them; a scan makes up for any that this misses.
func (k *Keeper) withOtherNames(v *vat.Vat, seen []sighting) ([]sighting, error) {
	ix := k.index.Load()
	for _, s := range seen {
		if s.err != nil || s.info.Dir || s.info.Links < 2 {
			continue
		}
		for _, g := range ix.Totals().Groups {
			peers, err := ix.Oldest(g.Label, &store.File{Written: s.info.Modified}, 64)
			if err != nil {
				return nil, err
			}
			for _, f := range peers {
				if f.Inode == s.info.Inode && f.Links < 2 {
					info, err := v.Stat(f.Path)
					seen = append(seen, sighting{f.Path, info, err})
				}
			}
		}
	}
	return seen, nil
}

// record indexes what was seen, and returns by how many bytes the index grew.
// With arrivals, what grew was written by somebody just now.
func (k *Keeper) record(v *vat.Vat, seen []sighting, arrivals bool) (int64, error) {
	for _, s := range seen {
		if s.err == nil {
			k.followPin(v, s.path, s.info)
		}
	}
	k.meetClaims(seen)
	now := k.env.Clock.Read()
	changes := make([]store.Change, 0, len(seen))
	for _, s := range seen {
		switch {
		case len(s.path) > store.MaxPath:
			k.skip(s.path[:200], unix.ENAMETOOLONG)
		case s.err == nil && !s.info.Dir:
			k.swollen.note(s.path, s.info, now)
			changes = append(changes, store.Change{File: k.describe(s.path, s.info, now)})
		case s.err == nil || errors.Is(s.err, fs.ErrNotExist):
			changes = append(changes, gone(s.path))
			k.deleter.unskip(s.path)
		default: // an error is not an absence: the entry stays
			k.skip(s.path, s.err)
		}
	}
	// A disk that has died can make its files look deleted.
	if slices.ContainsFunc(changes, func(c store.Change) bool { return c.Gone }) && !k.passive {
		if err := v.Verify(k.name); err != nil {
			return 0, err
		}
	}
	ix := k.index.Load()
	before := ix.Totals()
	if err := k.apply(store.Update{Changes: changes}); err != nil {
		return 0, err
	}
	after := ix.Totals()
	for i, g := range after.Groups {
		if i < len(before.Groups) {
			g.Bytes -= before.Groups[i].Bytes
		}
		if arrivals && g.Bytes != 0 && g.Class != "" {
			k.settled.grow(g.Class, g.Bytes)
		}
	}
	return after.Bytes() - before.Bytes(), nil
}

func (k *Keeper) apply(u store.Update) error {
	u.Now, u.LogLimit, u.Redate = k.env.Clock.Now().UnixNano(), k.rules.Node.LogEntries, k.facts.Labels != k.rules.labels
	defer k.beat()
	return k.index.Load().Apply(u)
}

func (k *Keeper) describe(path string, info vat.Info, now clock.Saved) store.File {
	written, misdated := now.Written(info.Modified, info.Changed)
	if misdated && time.Since(k.scans.warnedOfDates) > time.Hour {
		k.scans.warnedOfDates = time.Now()
		event.Misdated.Log(k.env.Log, fmt.Sprintf("vat %s: %q, and perhaps others, is dated %s; such files are aged from when they appeared",
			k.name, path, time.Unix(0, info.Modified).UTC().Format(time.DateOnly)), event.Vat(k.name), slog.String("path", k.path+"/"+path))
	}
	return store.File{Path: path, Label: k.label(path), Written: written, Modified: info.Modified,
		Size: info.Size, Bytes: info.Bytes, Inode: info.Inode, Links: info.Links}
}

// swollen is the fresh files that take up more than their size. XFS allocates
// far ahead of a writer, and takes the rest back later with no event.
type swollen struct {
	paths   []string
	checked time.Time
}

const (
	maxSwollen = 1024
	swollenBy  = 64 << 10
	swollenFor = 15 * time.Minute // XFS sweeps every five
)

func (s *swollen) note(path string, info vat.Info, now clock.Saved) {
	if info.Bytes-info.Size >= swollenBy && now.Now.Add(now.Skew).Sub(time.Unix(0, info.Changed)) < swollenFor &&
		len(s.paths) < maxSwollen && !slices.Contains(s.paths, path) {
		s.paths = append(s.paths, path)
	}
}

// recheck has each looked at once a tick. Those still swollen are noted again.
func (s *swollen) recheck(stale map[string]bool) {
	if time.Since(s.checked) >= tick {
		for _, path := range s.paths {
			stale[path] = true
		}
		s.paths, s.checked = nil, time.Now()
	}
}
