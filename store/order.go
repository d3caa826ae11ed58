package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// orderEdits collects changes to the list of files by time. They hold no
// pointers, as a scan makes millions and the collector would follow each.
type orderEdits struct {
	edits []orderEdit
	text  []byte // each edit's key, and then its value
}

type orderEdit struct {
	run, time        uint64 // the start of the key, to sort by
	at               int
	keyLen, valueLen int32 // no value removes the key
}

// reserve makes room for the edits of so many paths, of that length in all.
func (o *orderEdits) reserve(paths, length int) {
	const usualValue = 24
	o.edits, o.text = slices.Grow(o.edits, paths), slices.Grow(o.text, length+paths*(orderPrefixLen+usualValue))
}

func (o *orderEdits) remove(e entry, path string) {
	at := len(o.text)
	o.text = appendOrderKey(o.text, e.group, e.run, e.written, path)
	key := o.text[at:]
	o.edits = append(o.edits, orderEdit{binary.BigEndian.Uint64(key), binary.BigEndian.Uint64(key[runPrefixLen:]), at, int32(len(key)), 0})
}

// put returns the entry as it is stored.
func (o *orderEdits) put(e entry, path string) []byte {
	o.remove(e, path)
	at := len(o.text)
	o.text = e.append(o.text)
	o.edits[len(o.edits)-1].valueLen = int32(len(o.text) - at)
	return o.text[at:]
}

func (o *orderEdits) key(e orderEdit) []byte { return o.text[e.at:][:e.keyLen] }

// write applies the edits.
func (o *orderEdits) write(order *bolt.Bucket) error {
	slices.SortFunc(o.edits, func(a, b orderEdit) int {
		if a.run != b.run {
			return cmp.Compare(a.run, b.run)
		} else if a.time != b.time {
			return cmp.Compare(a.time, b.time)
		}
		return bytes.Compare(o.key(a), o.key(b))
	})
	keys := make([][]byte, len(o.edits))
	for i, e := range o.edits {
		keys[i] = o.key(e)
	}
	_, err := packed.Update(order, keys, func(i int, _ []byte) []byte {
		if e := o.edits[i]; e.valueLen > 0 {
			return o.text[e.at+int(e.keyLen):][:e.valueLen]
		}
		return nil
	})
	return err
}

// Oldest returns up to limit files with a label, by time and then by path,
// starting after the given file, or at the oldest for nil.
func (ix *Index) Oldest(label Label, after *File, limit int) ([]File, error) {
	return ix.OldestBelow(label, "", after, limit)
}

// OldestBelow is Oldest for the paths with a prefix. It steps over all the others.
func (ix *Index) OldestBelow(label Label, below string, after *File, limit int) (files []File, err error) {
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
			if name := c.Key()[orderPrefixLen:]; len(name) >= len(below) && string(name[:len(below)]) == below {
				e, damage := decodeEntry(c.Value())
				f, lost := ix.file(b, string(name), e)
				files, err = append(files, f), cmp.Or(damage, lost)
			}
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
