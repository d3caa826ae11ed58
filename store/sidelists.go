package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// A sideList is a further order of the few files that need one. Its keys have the
// form of order keys, and its values say nothing. Its bucket is made when first needed.
type sideList struct {
	bucket []byte
	keyOf  func(*Totals, entry) (_ sideKey, listed bool)
}

type sideKey struct {
	group  uint32
	number int64
}

func (k sideKey) append(b []byte, path string) []byte {
	return appendOrderKey(b, k.group, 0, k.number, path)
}

var (
	// byArrival has the files that are labelled JustArrived.
	byArrival = sideList{[]byte("arrivals"), func(t *Totals, e entry) (sideKey, bool) {
		return sideKey{e.group, e.arrived}, e.arrived != 0 && int(e.group) < len(t.Groups) && t.Groups[e.group].JustArrived
	}}
	// byInode has the files with an Arrived. Their dates may be shared by a whole
	// archive, or differ between the names of one file, so they are no way to find them.
	byInode = sideList{[]byte("inodes"), func(_ *Totals, e entry) (sideKey, bool) {
		return sideKey{number: int64(e.inode)}, e.listedByInode()
	}}
	sideLists = [...]sideList{byArrival, byInode}
)

// listedByInode also takes in the hard links that are dated by their object.
func (e entry) listedByInode() bool { return e.arrived != 0 || e.lent != 0 && e.links > 1 }

type sideEdits [len(sideLists)]orderEdits

// relist keeps the side lists and the sources in step with a path's entry. The zero entry stands for none.
func (e *editor) relist(old, next entry, path string) {
	e.recount(old, next, path)
	if !old.listedByInode() && !next.listedByInode() {
		return
	}
	for i, list := range sideLists {
		from, was := list.keyOf(e.totals, old)
		to, is := list.keyOf(e.totals, next)
		if was && is && from == to {
			continue
		}
		if was {
			e.side[i].remove(entry{group: from.group, written: from.number}, path)
		}
		if is {
			e.side[i].mark(entry{group: to.group, written: to.number}, path)
		}
	}
}

// mark adds a key with a value of one byte.
func (o *orderEdits) mark(e entry, path string) {
	o.remove(e, path)
	o.text, o.edits[len(o.edits)-1].valueLen = append(o.text, 0), 1
}

func (e *editor) writeLists() error {
	for i, list := range sideLists {
		if len(e.side[i].edits) == 0 {
			continue
		}
		b, err := e.vat.CreateBucketIfNotExists(list.bucket)
		if err == nil {
			err = e.side[i].write(b)
		}
		if err != nil {
			return err
		}
	}
	return e.order.write(e.vat.Bucket(orderBucket))
}

// readSide appends to files those that a side list has from one key to another of the same group, up to limit in all.
func (l *lookup) readSide(files []File, list sideList, from sideKey, to int64, limit int) []File {
	side := l.vat.Bucket(list.bucket)
	if side == nil {
		return files
	}
	c, last := packed.NewCursor(side), sideKey{from.group, to}.append(nil, "")
	for ok := c.Seek(from.append(nil, "")); ok && len(files) < limit && bytes.Compare(c.Key()[:orderPrefixLen], last) <= 0; ok = c.Next() {
		path := string(c.Key()[orderPrefixLen:])
		f, found := l.get(path)
		if !found {
			l.fail(damaged("%q is listed in %s, but is not indexed", path, list.bucket))
			break
		}
		files = append(files, f)
	}
	l.fail(c.Err())
	return files
}

// ArrivedBy returns up to limit of the files with a JustArrived label that arrived no later than cutoff, the earliest first.
func (ix *Index) ArrivedBy(label Label, cutoff int64, limit int) (files []File, err error) {
	err = ix.lookUp(func(l *lookup) {
		for id, g := range ix.Totals().Groups {
			if g.Label == label {
				files = l.readSide(nil, byArrival, sideKey{uint32(id), math.MinInt64}, cutoff, limit)
			}
		}
	})
	return files, err
}

// NamesOf returns the indexed names of the given files, by inode. It needs each
// one's Inode, and in Written the date that it is indexed under if it has no Arrived.
func (ix *Index) NamesOf(files []File) (names map[uint64][]File, err error) {
	names, byDate := map[uint64][]File{}, map[int64]map[uint64]bool{}
	err = ix.lookUp(func(l *lookup) {
		for _, f := range files {
			if _, done := names[f.Inode]; !done {
				names[f.Inode] = l.readSide(nil, byInode, sideKey{number: int64(f.Inode)}, int64(f.Inode), math.MaxInt)
			}
			if byDate[f.Written] == nil {
				byDate[f.Written] = map[uint64]bool{}
			}
			byDate[f.Written][f.Inode] = true
		}
		for date, inodes := range byDate {
			for id, g := range ix.Totals().Groups {
				if i := g.find(date); !g.JustArrived && i < len(g.Spans) && g.Spans[i].Oldest <= date {
					l.readDate(uint32(id), date, func(path []byte, e entry) {
						if !e.listedByInode() && inodes[e.inode] {
							names[e.inode] = append(names[e.inode], e.file(string(path), g.Label))
						}
					})
				}
			}
		}
	})
	return names, err
}

// readDate visits a group's files of one date.
func (l *lookup) readDate(group uint32, date int64, visit func(path []byte, e entry)) {
	runs, err := openRuns(l.vat.Bucket(orderBucket), group, date, "")
	l.fail(err)
	for _, c := range runs {
		prefix := appendOrderKey(nil, group, binary.BigEndian.Uint32(c.Key()[4:]), date, "")
		for ok := true; ok && bytes.HasPrefix(c.Key(), prefix); ok = c.Next() {
			e, err := decodeEntry(c.Value())
			l.fail(err)
			visit(c.Key()[orderPrefixLen:], e)
		}
		l.fail(c.Err())
	}
}

// A lookup reads many files in one transaction.
type lookup struct {
	ix     *Index
	vat    *bolt.Bucket
	files  *packed.Cursor
	ghosts *ghosts
	at     []byte // the key last sought; files is on it or on the next
	more   bool   // files is on an entry
	spare  []byte
	err    error
}

func (ix *Index) lookUp(read func(*lookup)) error {
	return ix.view(func(b *bolt.Bucket) error {
		l := &lookup{ix: ix, vat: b, files: packed.NewCursor(b.Bucket(filesBucket)), ghosts: newGhosts(b, ix.Totals())}
		read(l)
		return cmp.Or(l.err, l.ghosts.err())
	})
}

func (l *lookup) fail(err error) { l.err = cmp.Or(l.err, err) }

// get is quickest for paths that come in the index's order, as those of a scan do.
func (l *lookup) get(path string) (f File, found bool) {
	key := appendPathKey(l.spare[:0], path)
	behind := func() bool { return l.more && bytes.Compare(l.files.Key(), key) < 0 }
	onward := l.at != nil && bytes.Compare(l.at, key) <= 0
	if onward && behind() {
		l.more = l.files.Next()
	}
	if !onward || behind() {
		l.more = l.files.Seek(key)
	}
	l.at, l.spare = key, l.at
	l.fail(l.files.Err())
	if !l.more || !bytes.Equal(l.files.Key(), key) {
		return File{}, false
	}
	e, err := decodeEntry(l.files.Value())
	if err == nil && !l.ghosts.is(key, e) {
		f, err = l.ix.file(l.vat, path, e)
		found = err == nil
	}
	l.fail(err)
	return f, found
}

// GetAll looks up n paths. Where there is no file, it gives the zero File.
func (ix *Index) GetAll(n int, path func(i int) string) ([]File, error) {
	files := make([]File, n)
	return files, ix.lookUp(func(l *lookup) {
		for i := range files {
			files[i], _ = l.get(path(i))
		}
	})
}
