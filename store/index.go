package store

import (
	"bytes"
	"encoding/binary"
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
}

// Index opens the index of a vat, which starts out empty.
func (s *Store) Index(vat string) (*Index, error) {
	ix := &Index{store: s, name: []byte(vat)}
	err := s.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		ix.generation = s.generation
		if b := ix.bucket(tx); b != nil {
			totals, err := readTotals(b)
			if ix.totals.Store(totals); err != nil {
				return err
			}
			return errUnchanged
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

// file decodes an entry. Its group may be newer than the totals in memory.
func (ix *Index) file(b *bolt.Bucket, path string, value []byte) (File, error) {
	e, err := decodeEntry(value)
	f := File{Path: path, Written: e.written, Modified: e.modified, Size: e.size, Bytes: e.bytes, Inode: e.inode, Links: e.links}
	if groups := ix.Totals().Groups; int(e.group) < len(groups) {
		f.Label = groups[e.group].Label
	} else if err == nil {
		var g Group
		g, err = decodeGroup(b.Bucket(groupsBucket).Get(sequenceKey(uint64(e.group))))
		f.Label = g.Label
	}
	return f, err
}

// Get looks up one path.
func (ix *Index) Get(path string) (f File, found bool, err error) {
	err = ix.view(func(b *bolt.Bucket) (err error) {
		c, key := packed.NewCursor(b.Bucket(filesBucket)), appendPathKey(nil, path)
		if found = c.Seek(key) && bytes.Equal(c.Key(), key); found {
			f, err = ix.file(b, path, c.Value())
		}
		return errors.Join(err, c.Err())
	})
	return f, found, err
}

// List returns up to limit files that keep accepts, by directory and then by
// name, starting after the given path, or at the start for "".
func (ix *Index) List(after string, limit int, keep func(File) bool) (files []File, err error) {
	err = ix.view(func(b *bolt.Bucket) error {
		c := packed.NewCursor(b.Bucket(filesBucket))
		for ok := c.Seek(append(appendPathKey(nil, after), 0)); ok && len(files) < limit; ok = c.Next() {
			f, err := ix.file(b, pathOfKey(c.Key()), c.Value())
			if err != nil {
				return err
			} else if keep(f) {
				files = append(files, f)
			}
		}
		return c.Err()
	})
	return files, err
}

// Names returns up to limit names of files directly in dir that sort after the
// given name. The vat's root is "".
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

// Dirs returns the directories below dir that directly hold a file.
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

// Oldest returns up to limit files with a label, by time and then by path,
// starting after the given file, or at the oldest for nil.
func (ix *Index) Oldest(label Label, after *File, limit int) (files []File, err error) {
	groups := ix.Totals().Groups
	group := slices.IndexFunc(groups, func(g Group) bool { return g.Label == label })
	if group < 0 || groups[group].Files == 0 {
		return nil, nil
	}
	written, path := int64(math.MinInt64), ""
	if after != nil {
		written, path = after.Written, after.Path+"\x00"
	}
	err = ix.view(func(b *bolt.Bucket) error {
		runs, err := openRuns(b.Bucket(orderBucket), uint32(group), written, path)
		for err == nil && len(runs) > 0 && len(files) < limit {
			c := runs[0]
			var f File
			f, err = ix.file(b, string(c.Key()[orderPrefixLen:]), c.Value())
			files = append(files, f)
			prefix := [runPrefixLen]byte(c.Key())
			if c.Next() && [runPrefixLen]byte(c.Key()) == prefix {
				at, _ := slices.BinarySearchFunc(runs[1:], c, compareRuns)
				copy(runs, runs[1:at+1])
				runs[at] = c
			} else {
				runs, err = runs[1:], errors.Join(err, c.Err())
			}
		}
		return err
	})
	return files, err
}

// openRuns returns a cursor for each of a group's runs that has a file at or
// after (written, path), the earliest first.
func openRuns(order *bolt.Bucket, group uint32, written int64, path string) (runs []*packed.Cursor, err error) {
	for run := uint32(0); ; {
		c := packed.NewCursor(order)
		if !c.Seek(appendOrderKey(nil, group, run, written, path)) || binary.BigEndian.Uint32(c.Key()) != group {
			slices.SortFunc(runs, compareRuns)
			return runs, c.Err()
		}
		if found := binary.BigEndian.Uint32(c.Key()[4:]); found == run {
			runs = append(runs, c)
			run++
		} else {
			run = found
		}
	}
}

func compareRuns(a, b *packed.Cursor) int {
	return bytes.Compare(a.Key()[runPrefixLen:], b.Key()[runPrefixLen:])
}
