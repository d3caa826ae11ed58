package store

import (
	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// linkSet counts the indexed names of an inode that has several.
type linkSet struct {
	names  int64
	sum    int64 // of the bytes that each name is indexed with
	latest int64 // the bytes of the name indexed last, which is the best figure
}

// repeated is how far the sum overstates the inode.
func (s linkSet) repeated() int64 {
	if s.names < 2 {
		return 0
	}
	return s.sum - s.latest
}

func readLinks(links *bolt.Bucket, inode uint64) (linkSet, error) {
	value := links.Get(sequenceKey(inode))
	if value == nil {
		return linkSet{}, nil
	}
	d := unseal(value)
	s := linkSet{d.int(), d.int(), d.int()}
	return s, d.err
}

// link counts a name of a file in, or with -1 out.
func (e *editor) link(file entry, names int64) {
	if file.links < 2 {
		return
	}
	links := e.vat.Bucket(linksBucket)
	s, err := readLinks(links, file.inode)
	e.fail(err)
	e.totals.Repeated -= s.repeated()
	s.names += names
	s.sum += names * file.bytes
	if names > 0 {
		s.latest = file.bytes
	}
	e.totals.Repeated += s.repeated()
	if s.names == 0 {
		e.fail(links.Delete(sequenceKey(file.inode)))
	} else {
		e.fail(links.Put(sequenceKey(file.inode), packed.Seal(appendInts(nil, s.names, s.sum, s.latest))))
	}
}

// LinkedNames counts the names that are indexed as hard links to an inode.
func (ix *Index) LinkedNames(inode uint64) (names int64, err error) {
	err = ix.view(func(b *bolt.Bucket) error {
		s, err := readLinks(b.Bucket(linksBucket), inode)
		names = s.names
		return err
	})
	return names, err
}
