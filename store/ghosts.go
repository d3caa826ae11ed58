package store

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// The oldest files are neighbours in the list by time, but in the list by path
// each may have a page to itself, and writing those pages would be most of what
// deleting costs. So a deleted file's entry may stay in that list as a ghost: an
// entry that the list by time does not have. Only entries no newer than their
// group's newestGhost need to be looked up to tell.
//
// A block loses its ghosts once they make up one ghostShare of it. A scan drops
// them all, since Names gives it their paths to look at.
const ghostShare = 4

// Ghosts cost a look-up at every later reading. So a deletion leaves none if less
// than one strayShare of its files would become ghosts: it rewrites most pages anyway.
const strayShare = 8

// ghosts tells ghosts from files, within one transaction.
type ghosts struct {
	groups []Group
	order  *packed.Cursor
	key    []byte
}

func newGhosts(vat *bolt.Bucket, totals *Totals) *ghosts {
	return &ghosts{groups: totals.Groups, order: packed.NewCursor(vat.Bucket(orderBucket))}
}

func (g *ghosts) mayBe(e entry) bool {
	return int(e.group) < len(g.groups) && e.written <= g.groups[e.group].newestGhost
}

// is reports whether the entry under a path key is a ghost. Ask err afterwards.
func (g *ghosts) is(pathKey []byte, e entry) bool {
	if !g.mayBe(e) {
		return false
	}
	g.key = appendOrderKey(g.key[:0], e.group, e.run, e.written, pathOfKey(pathKey))
	return !g.order.Seek(g.key) || !bytes.Equal(g.order.Key(), g.key)
}

func (g *ghosts) err() error { return g.order.Err() }

// A Deletion is an Update that only removes files, and ones that were among the
// oldest of their labels.
type Deletion struct {
	Now      int64
	Paths    []string
	Log      []Decision
	LogLimit int
}

// Delete makes a deletion durable, with far less writing than Apply would take.
func (ix *Index) Delete(d Deletion) error {
	sorted := sortPaths(len(d.Paths), func(i int) string { return d.Paths[i] })
	return ix.commit(Update{Now: d.Now, Log: d.Log, LogLimit: d.LogLimit}, func(e *editor) (bool, error) { return e.delete(d.Paths, sorted) })
}

// delete takes files out of the index, and leaves ghosts where they are few.
func (e *editor) delete(paths []string, sorted sortedPaths) (changed bool, err error) {
	e.order.reserve(len(paths), sorted.length)
	files, known := e.vat.Bucket(filesBucket), newGhosts(e.vat, e.before)
	var dropped, strays [][]byte
	var fresh, strayEntries []entry
	err = packed.Visit(files, sorted.keys, func(block iter.Seq2[[]byte, []byte], from, to int) {
		entries, suspects, next, kept := 0, 0, from, len(dropped)
		fresh = fresh[:0]
		for key, value := range block {
			old := e.decode(key, value)
			for next < to && bytes.Compare(sorted.keys[next], key) < 0 {
				next++
			}
			if entries++; next < to && bytes.Equal(sorted.keys[next], key) && !known.is(key, old) && e.err == nil {
				e.uncount(old)
				e.order.remove(old, paths[sorted.index[next]])
				e.relist(old, entry{}, paths[sorted.index[next]])
				fresh, dropped = append(fresh, old), append(dropped, sorted.keys[next])
			} else if known.mayBe(old) {
				suspects++
			}
		}
		changed = changed || len(fresh) > 0
		if (suspects+len(fresh))*ghostShare < entries {
			strays, strayEntries = append(strays, dropped[kept:]...), append(strayEntries, fresh...)
			dropped = dropped[:kept]
		} else if suspects > 0 {
			for key, value := range block {
				if known.is(key, e.decode(key, value)) {
					dropped = append(dropped, bytes.Clone(key))
				}
			}
			slices.SortFunc(dropped[kept:], bytes.Compare)
		}
	})
	if err = cmp.Or(err, e.err, known.err()); err != nil || !changed {
		return false, err
	}
	if len(strays) > 0 && len(strays)*strayShare < len(paths) {
		dropped, strayEntries = append(dropped, strays...), nil
		slices.SortFunc(dropped, bytes.Compare)
	}
	for _, old := range strayEntries {
		g := e.touch(old.group)
		g.newestGhost = max(g.newestGhost, old.written)
	}
	if _, err := packed.Update(files, dropped, func(int, []byte) []byte { return nil }); err != nil {
		return false, err
	}
	return true, e.writeLists()
}
