package store

import (
	"math"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
)

// Steady runs read while no index changes, so that the totals, the sources and the
// files of all vats agree. read must be short, and must wait for nothing but the store.
func (s *Store) Steady(read func()) {
	s.commits.RLock()
	defer s.commits.RUnlock()
	read()
}

// A Source counts one class's files below one directory. It is kept in memory
// only, and may be used only within Steady.
type Source struct {
	Files, Bytes int64
	// Plain is how many of the files are neither held nor just arrived.
	Plain int64
	// From is no later than the date of the oldest plain file. A reader that has found that file may raise it.
	From atomic.Int64
}

// sourceCounts has an index's sources, by class and directory.
type sourceCounts struct {
	dirOf   func(class, path string) (dir string, found bool)
	byClass map[string]map[string]*Source
}

// A sourceEdit adds a file to its source, or with files at -1 takes it out.
type sourceEdit struct {
	label                 Label
	path                  string
	files, bytes, written int64
}

func (c *sourceCounts) apply(e sourceEdit) {
	dir, found := c.dirOf(e.label.Class, e.path)
	if !found {
		return
	}
	if c.byClass[e.label.Class] == nil {
		c.byClass[e.label.Class] = map[string]*Source{}
	}
	sources := c.byClass[e.label.Class]
	s := sources[dir]
	if s == nil {
		s = &Source{}
		s.From.Store(math.MaxInt64)
		sources[dir] = s
	}
	s.Files, s.Bytes = s.Files+e.files, s.Bytes+e.files*e.bytes
	if e.label == (Label{Class: e.label.Class}) {
		s.Plain += e.files
		s.From.Store(min(s.From.Load(), e.written))
	}
	if s.Files == 0 {
		delete(sources, dir)
	}
}

// recount notes a change to a path's entry, to be applied once it is committed. The zero entry stands for none.
func (e *editor) recount(old, next entry, path string) {
	if !e.countsSources {
		return
	}
	if next != (entry{}) {
		e.sources = append(e.sources, sourceEdit{e.totals.Groups[next.group].Label, path, 1, next.bytes, next.written})
	}
	if old != (entry{}) {
		e.sources = append(e.sources, sourceEdit{e.totals.Groups[old.group].Label, path, -1, old.bytes, old.written})
	}
}

// CountSources reads the whole index, and from then on keeps count of the sources that dirOf
// names. With nil it stops counting. It is for the goroutine that changes the index.
func (ix *Index) CountSources(dirOf func(class, path string) (dir string, found bool)) error {
	var counts *sourceCounts
	if dirOf != nil {
		counts = &sourceCounts{dirOf, map[string]map[string]*Source{}}
		err := ix.EachBelow("", func(f File) bool {
			counts.apply(sourceEdit{f.Label, f.Path, 1, f.Bytes, f.Written})
			return true
		})
		if err != nil {
			return err
		}
	}
	ix.store.commits.Lock()
	defer ix.store.commits.Unlock()
	ix.sources = counts
	return nil
}

// Sources returns a class's sources by directory. Call it within Steady.
func (ix *Index) Sources(class string) map[string]*Source {
	if ix.sources == nil {
		return nil
	}
	return ix.sources.byClass[class]
}

// belowPage is how many files EachBelow reads in one transaction. A long one would hold up a growing file's writers.
const belowPage = 4096

// EachBelow visits the files in dir at any depth, or all for "", while visit returns true. visit must not use the store.
func (ix *Index) EachBelow(dir string, visit func(File) bool) error {
	prefixes := []string{dir + "\x00", dir + "/"}
	if dir == "" {
		prefixes = []string{""}
	}
	for _, prefix := range prefixes {
		for from, left, wanted := []byte(prefix), 0, true; left == 0; {
			left = belowPage
			err := ix.byPath([]byte(prefix), from, func(b *bolt.Bucket, key []byte, e entry) (bool, error) {
				f, err := ix.file(b, pathOfKey(key), e)
				wanted, left = err == nil && visit(f), left-1
				if left == 0 {
					from = keyAfter(f.Path)
				}
				return wanted && left > 0, err
			})
			if err != nil || !wanted {
				return err
			}
		}
	}
	return nil
}
