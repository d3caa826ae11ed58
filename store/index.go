package store

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"slices"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// The contents of a vat's bucket.
var (
	filesBucket  = []byte("files")  // packed: path key → entry
	orderBucket  = []byte("order")  // packed: order key → entry
	groupsBucket = []byte("groups") // group number → Group
	linksBucket  = []byte("links")  // inode → linkSet
	repeatedKey  = []byte("repeated")
	intentKey    = []byte("intent")
)

// An Index lists one vat's files, by path and by (label, time). One goroutine
// may change it while any number read it.
//
// A scan meets files in no order of time, so merging each of its batches into
// one sorted list would rewrite the whole list every time. A large batch is
// stored as a sorted run of its own instead, and Oldest merges the runs. They
// wear away as their files are deleted.
type Index struct {
	store      *Store
	name       []byte
	generation int
	totals     atomic.Pointer[Totals]
	sources    *sourceCounts // nil unless CountSources has been called
}

// Index opens the index of a vat, which starts out empty.
func (s *Store) Index(vat string) (*Index, error) {
	ix := &Index{store: s, name: []byte(vat)}
	err := s.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		ix.generation = s.generation
		if b := ix.bucket(tx); b != nil {
			totals, err := readTotals(b)
			ix.totals.Store(totals)
			return cmp.Or(err, errUnchanged)
		}
		ix.totals.Store(&Totals{})
		b, err := tx.Bucket(vatsBucket).CreateBucket(ix.name)
		for _, name := range [][]byte{filesBucket, orderBucket, groupsBucket, linksBucket} {
			if err == nil {
				_, err = b.CreateBucket(name)
			}
		}
		return err
	})
	return ix, err
}

// DropIndex forgets a vat's files. No Index of it may be in use.
func (s *Store) DropIndex(vat string) error {
	return s.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		if err := tx.Bucket(vatsBucket).DeleteBucket([]byte(vat)); !errors.Is(err, bolterrors.ErrBucketNotFound) {
			return err
		}
		return errUnchanged
	})
}

func (ix *Index) bucket(tx *bolt.Tx) *bolt.Bucket { return tx.Bucket(vatsBucket).Bucket(ix.name) }

func (ix *Index) view(fn func(*bolt.Bucket) error) error {
	return ix.store.transact(ix.generation, false, func(tx *bolt.Tx) error {
		if b := ix.bucket(tx); b != nil {
			return fn(b)
		}
		return ErrReplaced // dropped under a reader
	})
}

func readTotals(b *bolt.Bucket) (*Totals, error) {
	t := &Totals{}
	if value := b.Get(repeatedKey); value != nil {
		d := unseal(value)
		if t.Repeated = d.int(); d.err != nil {
			return t, d.err
		}
	}
	return t, b.Bucket(groupsBucket).ForEach(func(key, value []byte) error {
		g, err := decodeGroup(value)
		if !bytes.Equal(key, sequenceKey(uint64(len(t.Groups)))) {
			return damaged("group %d is missing", len(t.Groups))
		}
		t.Groups = append(t.Groups, g)
		return err
	})
}

// Totals returns the running counts, from memory.
func (ix *Index) Totals() *Totals { return ix.totals.Load() }

// file describes an entry. Its group may be newer than the totals in memory.
func (ix *Index) file(b *bolt.Bucket, path string, e entry) (File, error) {
	if groups := ix.Totals().Groups; int(e.group) < len(groups) {
		return e.file(path, groups[e.group].Label), nil
	}
	g, err := decodeGroup(b.Bucket(groupsBucket).Get(sequenceKey(uint64(e.group))))
	return e.file(path, g.Label), err
}

// byPath visits the files whose keys have a prefix, from a key on, while visit returns true.
func (ix *Index) byPath(prefix, from []byte, visit func(b *bolt.Bucket, key []byte, e entry) (bool, error)) error {
	return ix.view(func(b *bolt.Bucket) error {
		c, ghosts := packed.NewCursor(b.Bucket(filesBucket)), newGhosts(b, ix.Totals())
		for ok := c.Seek(from); ok && bytes.HasPrefix(c.Key(), prefix); ok = c.Next() {
			e, err := decodeEntry(c.Value())
			if err == nil && !ghosts.is(c.Key(), e) {
				ok, err = visit(b, c.Key(), e)
			}
			if err != nil || !ok {
				return err
			}
		}
		return errors.Join(c.Err(), ghosts.err())
	})
}

func keyAfter(path string) []byte { return append(appendPathKey(nil, path), 0) }

// Get looks up one path.
func (ix *Index) Get(path string) (f File, found bool, err error) {
	wanted := appendPathKey(nil, path)
	err = ix.byPath(wanted, wanted, func(b *bolt.Bucket, key []byte, e entry) (_ bool, err error) {
		if found = len(key) == len(wanted); found {
			f, err = ix.file(b, path, e)
		}
		return false, err
	})
	return f, found, err
}

// List returns up to limit files that keep accepts, by directory and then by
// name, starting after the given path, or at the start for "".
func (ix *Index) List(after string, limit int, keep func(File) bool) (files []File, err error) {
	err = ix.byPath(nil, keyAfter(after), func(b *bolt.Bucket, key []byte, e entry) (bool, error) {
		f, err := ix.file(b, pathOfKey(key), e)
		if err == nil && len(files) < limit && keep(f) {
			files = append(files, f)
		}
		return len(files) < limit, err
	})
	return files, err
}

// Before looks at up to limit files in List's order, and returns those written no
// later than their label's cutoff. next is where to go on, or "" at the end.
func (ix *Index) Before(cutoffs map[Label]int64, after string, limit int) (files []File, next string, err error) {
	groups := ix.Totals().Groups
	byGroup := make([]int64, len(groups))
	for i, g := range groups {
		if cutoff, found := cutoffs[g.Label]; found {
			byGroup[i] = cutoff
		} else {
			byGroup[i] = math.MinInt64
		}
	}
	err = ix.byPath(nil, keyAfter(after), func(b *bolt.Bucket, key []byte, e entry) (_ bool, err error) {
		if int(e.group) < len(byGroup) && e.written <= byGroup[e.group] {
			files = append(files, File{})
			files[len(files)-1], err = ix.file(b, pathOfKey(key), e)
		}
		if limit--; limit <= 0 {
			next = pathOfKey(key)
		}
		return limit > 0, err
	})
	return files, next, err
}

// Holds reports whether any file lies directly in dir.
func (ix *Index) Holds(dir string) (found bool, err error) {
	prefix := []byte(dir + "\x00")
	err = ix.byPath(prefix, prefix, func(*bolt.Bucket, []byte, entry) (bool, error) {
		found = true
		return false, nil
	})
	return found, err
}

// HoldsBelow reports whether any file lies in dir, at any depth.
func (ix *Index) HoldsBelow(dir string) (found bool, err error) {
	if found, err = ix.Holds(dir); found || err != nil {
		return found, err
	}
	prefix := []byte(dir + "/")
	err = ix.byPath(prefix, prefix, func(*bolt.Bucket, []byte, entry) (bool, error) {
		found = true
		return false, nil
	})
	return found, err
}

// Names returns up to limit names of files directly in dir that sort after the
// given name. The vat's root is "". Some may be of files that have been deleted.
func (ix *Index) Names(dir, after string, limit int) (names []string, err error) {
	prefix := []byte(dir + "\x00")
	err = ix.view(func(b *bolt.Bucket) error {
		c := packed.NewCursor(b.Bucket(filesBucket))
		for ok := c.Seek([]byte(dir + "\x00" + after + "\x00")); ok && len(names) < limit && bytes.HasPrefix(c.Key(), prefix); ok = c.Next() {
			names = append(names, string(c.Key()[len(prefix):]))
		}
		return c.Err()
	})
	return names, err
}

// Dirs returns the directories below dir for which Names has any.
func (ix *Index) Dirs(dir string) (dirs []string, err error) {
	prefix, from := []byte(dir+"/"), []byte(dir+"/")
	if dir == "" {
		prefix, from = nil, []byte{1}
	}
	err = ix.view(func(b *bolt.Bucket) error {
		c := packed.NewCursor(b.Bucket(filesBucket))
		for c.Seek(from) && bytes.HasPrefix(c.Key(), prefix) {
			found, _, _ := bytes.Cut(c.Key(), []byte{0})
			dirs = append(dirs, string(found))
			from = append(slices.Clone(found), 1)
		}
		return c.Err()
	})
	return dirs, err
}
