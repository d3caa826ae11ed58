package indexer

import (
	"errors"
	"io/fs"
	"math"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// No file system says when a file came to a directory. So a file that the index
// knows under any name keeps the arrival that it has there, and any other is
// taken to have arrived at the latest time that it and its directories point to.

const (
	// arrivalSlack is how long after its last write a file may get its name and still
	// count as written in place. It spares usual files the cost of an arrival.
	arrivalSlack = int64(time.Second)
	// eventLag is the longest that a file is expected to stay out of the index.
	eventLag = int64(time.Minute)
	// renameSpread is how far apart one rename may stamp a directory and its new parent: two ticks of the kernel.
	renameSpread = int64(20 * time.Millisecond)
)

// pasts has an element for each sighting, or is nil if arrivals are not tracked.
type pasts []past

func (p pasts) at(i int) past {
	if p == nil {
		return past{}
	}
	return p[i]
}

// recall finds out the past of each file that was seen. Call it before they are indexed.
func (a *arrivals) recall(v *vat.Vat, seen []sighting, now clock.Saved) (pasts, error) {
	x, ix := a.x, a.x.Index()
	if !a.tracked {
		return nil, nil
	}
	indexed, err := ix.GetAll(len(seen), func(i int) string { return seen[i].path })
	if err != nil {
		return nil, err
	}
	for i, s := range seen {
		if old := indexed[i]; old.Path != "" && (s.err == nil && s.info.Inode != old.Inode || errors.Is(s.err, fs.ErrNotExist)) {
			a.departed.note(old)
		}
	}
	out, clues := make(pasts, len(seen)), newClues(x, v, now)
	var unknown []int
	var wanted []store.File
	for i, s := range seen {
		if s.err != nil || s.info.Dir {
			continue
		}
		if old := indexed[i]; unchanged(old, s.info) {
			out[i] = a.carry(old, s.info, now)
			if x.complete && out[i].arrived == old.Arrived {
				out[i].written = old.OwnDate()
			}
		} else if old.Inode == s.info.Inode {
			out[i].arrived = now.Stamped(s.info.Changed) // it was written over, or its date was set
		} else if left := a.departed.find(s.info.Inode); unchanged(left, s.info) {
			out[i] = a.carry(left, s.info, now)
		} else if latest := clues.latestArrival(s.path, s.info); latest != 0 {
			out[i].arrived = now.Stamped(latest)
			if a.worthSeeking(s.info, latest) {
				unknown, wanted = append(unknown, i), append(wanted, store.File{Inode: s.info.Inode, Written: s.info.Modified})
			}
		}
	}
	if len(wanted) == 0 {
		return out, clues.err
	}
	names, err := ix.NamesOf(wanted)
	for _, i := range unknown {
		for _, other := range names[seen[i].info.Inode] {
			if unchanged(other, seen[i].info) {
				out[i] = a.carry(other, seen[i].info, now)
			}
		}
	}
	return out, errors.Join(clues.err, err)
}

func unchanged(f store.File, info vat.Info) bool {
	return f.Inode == info.Inode && f.Modified == info.Modified && f.Size == info.Size
}

// worthSeeking reports whether having another name in the index could put a file's arrival much before latest.
func (a *arrivals) worthSeeking(info vat.Info, latest int64) bool {
	justWritten := latest >= info.Modified && latest-info.Modified <= arrivalSlack
	justMade := info.Born > a.marked && latest-info.Born <= arrivalSlack && info.Links == 1
	return !justWritten && !justMade
}

// carry gives the past of a file that looks like an indexed one. It may still be a
// new copy on the same inode, or have been indexed while arrivals were not tracked.
func (a *arrivals) carry(old store.File, info vat.Info, now clock.Saved) past {
	if born := a.lateBirth(info); born > old.Born {
		return past{arrived: max(old.Arrived, now.Stamped(born))}
	}
	return past{arrived: old.Arrived}
}

// lateBirth returns a file's birth time if that shows it to be a copy made on the vat's disk; else 0.
func (a *arrivals) lateBirth(info vat.Info) int64 {
	if info.Born > max(a.marked, info.Modified+arrivalSlack) {
		return info.Born
	}
	return 0
}

// BornBy is the latest birth time that an indexed file may turn out to have. With a later
// one it has arrived within min_age, and the index is yet to learn of that. 0 is no bound.
func (x *Indexer) BornBy(f store.File) int64 {
	class := x.Config().Class(f.Class)
	if class == nil || class.MinAge == 0 {
		return 0
	}
	now := x.Clock.Read()
	return max(f.Born, x.arrivals.marked, f.Modified+arrivalSlack, now.Now.Add(now.Skew-class.MinAge).UnixNano())
}

// clues reads arrivals from the times of directories. Its times are the disk's own.
type clues struct {
	x   *Indexer
	v   *vat.Vat
	now int64
	// indexedUntil is a time before which all that came to the vat has been indexed.
	indexedUntil int64
	dirs         map[string]dirClues
	err          error
}

type dirClues struct {
	changed int64
	// likely is the last time at which it, or one above it, was made or shows signs of
	// having been moved. possible is the last at which one can have been moved at all.
	likely, possible int64
}

func newClues(x *Indexer, v *vat.Vat, now clock.Saved) *clues {
	c := &clues{x: x, v: v, now: now.Now.Add(now.Skew).UnixNano(), indexedUntil: math.MinInt64, dirs: map[string]dirClues{}}
	if x.complete && x.Scanning(x.arrivals.firstScan, true) {
		c.indexedUntil = x.arrivals.newestAtStart + int64(now.Skew) - eventLag
	} else if x.complete {
		c.indexedUntil = c.now - eventLag
	}
	return c
}

// latestArrival gives the time at which a file that the index lacks came to the vat, or 0 if it was there from the start.
func (c *clues) latestArrival(path string, info vat.Info) int64 {
	dir, _ := vat.Split(path)
	above := c.of(dir)
	latest := max(info.Changed, above.likely)
	if info.Changed < c.indexedUntil { // it was elsewhere then, and came with a directory
		latest = max(latest, above.possible)
	}
	if latest <= c.x.arrivals.marked && !c.x.complete {
		return 0
	}
	return latest
}

func (c *clues) of(dir string) dirClues {
	d, known := c.dirs[dir]
	if known {
		return d
	}
	d = c.read(dir)
	c.dirs[dir] = d
	return d
}

func (c *clues) read(dir string) dirClues {
	if dir == "" {
		root, err := c.v.StatRoot()
		c.err = errors.Join(c.err, err)
		return dirClues{changed: root.Changed}
	}
	above, _ := vat.Split(dir)
	parent := c.of(above)
	info, err := c.v.Stat(dir)
	if err != nil { // it is being moved
		return dirClues{c.now, c.now, c.now}
	}
	d := dirClues{info.Changed, max(parent.likely, info.Born), max(parent.possible, info.Changed)}
	// A move stamps the new parent, and the change time but not the date of the directory.
	if info.Changed > info.Modified && parent.changed >= info.Changed-renameSpread || c.isNew(dir) {
		d.likely = max(d.likely, info.Changed)
	}
	return d
}

// isNew reports whether a whole index had no file below dir when the scans under way began.
func (c *clues) isNew(dir string) bool {
	a := &c.x.arrivals
	if !c.x.complete || a.newDirs[dir] {
		return c.x.complete
	}
	holds, err := c.x.Index().HoldsBelow(dir)
	c.err = errors.Join(c.err, err)
	if !holds {
		a.newDirs[dir] = true
	}
	return !holds
}
