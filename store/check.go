package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// maxFindings bounds a check's report.
const maxFindings = 100

// Check reads the whole file, and returns a line for each inconsistency. Damage
// that keeps it from reading on sets the file aside, as it does anywhere else.
func (s *Store) Check() (findings []string, err error) {
	report := func(format string, args ...any) {
		if len(findings) < maxFindings {
			findings = append(findings, fmt.Sprintf(format, args...))
		}
	}
	// First, since neither what follows nor recoverDamage can cope with every damaged page.
	err = s.transact(anyGeneration, true, func(tx *bolt.Tx) error { return cmp.Or(checkPages(tx, s.file), errUnchanged) })
	if err != nil {
		return nil, err
	}
	err = s.transact(anyGeneration, false, func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			return b.ForEach(func(key, value []byte) (err error) {
				switch {
				case bytes.Equal(name, vatsBucket):
					err = checkIndex(b.Bucket(key), func(problem string) { report("vat %s: %s", key, problem) })
				case bytes.Equal(name, logBucket):
					_, err = decodeDecisions(value)
				case bytes.HasPrefix(name, []byte(tablePrefix)):
					_, err = packed.Unseal(value)
				}
				return err
			})
		})
	})
	if err != nil {
		return findings, err
	}
	// bbolt's checker needs the write lock to see the free list whole.
	return findings, s.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		for problem := range tx.Check() {
			report("bbolt: %v", problem)
		}
		return errUnchanged
	})
}

// checkIndex counts a vat's files afresh, and compares what it finds with the
// order, the totals and the hard links.
func checkIndex(b *bolt.Bucket, report func(string)) error {
	totals, err := readTotals(b)
	if err != nil {
		return err
	}
	// The two lists hold the same entries if the sums of their hashes agree.
	seed, sum := maphash.MakeSeed(), uint64(0)
	sideSum := uint64(0)
	links, ghosts := map[uint64]linkSet{}, newGhosts(b, totals)
	err = walk(b.Bucket(filesBucket), report, func(key, value []byte) error {
		e, err := decodeEntry(value)
		if err == nil && ghosts.is(key, e) { // if it should not be one, the totals are off
			return ghosts.err()
		}
		path := pathOfKey(key)
		if err != nil || int(e.group) >= len(totals.Groups) || totals.Groups[e.group].remove(e.written, e.bytes) != nil {
			report(fmt.Sprintf("%q is not in the totals", path))
		}
		if s := links[e.inode]; e.links > 1 {
			links[e.inode] = linkSet{names: s.names + 1, sum: s.sum + e.bytes}
		}
		for _, list := range sideLists {
			if key, listed := list.keyOf(totals, e); listed {
				sideSum += maphash.Bytes(seed, append(key.append(nil, path), list.bucket...))
			}
		}
		sum += maphash.Bytes(seed, append(appendOrderKey(nil, e.group, e.run, e.written, path), value...))
		return err
	})
	err = cmp.Or(err, walk(b.Bucket(orderBucket), report, func(key, value []byte) error {
		sum -= maphash.Bytes(seed, slices.Concat(key, value))
		return nil
	}))
	if sum != 0 {
		report("the files by time are not the files by path")
	}
	for _, list := range sideLists {
		if side := b.Bucket(list.bucket); side != nil {
			err = cmp.Or(err, walk(side, report, func(key, _ []byte) error {
				sideSum -= maphash.Bytes(seed, slices.Concat(key, list.bucket))
				return nil
			}))
		}
	}
	if sideSum != 0 {
		report("the files by arrival or by inode are not the files by path")
	}
	for _, g := range totals.Groups {
		if slices.ContainsFunc(g.Spans, func(s Span) bool { return s.Files != 0 || s.Bytes != 0 }) {
			report(fmt.Sprintf("the totals of class %q are off by %d files and %d bytes", g.Class, g.Files, g.Bytes))
		}
	}
	err = cmp.Or(err, b.Bucket(linksBucket).ForEach(func(key, _ []byte) error {
		inode := binary.BigEndian.Uint64(key)
		s, err := readLinks(b.Bucket(linksBucket), inode)
		if s.names != links[inode].names || s.sum != links[inode].sum {
			report(fmt.Sprintf("the hard links to inode %d are miscounted", inode))
		}
		totals.Repeated -= s.repeated()
		delete(links, inode)
		return err
	}))
	if len(links) > 0 || totals.Repeated != 0 {
		report("the bytes shared by hard links are miscounted")
	}
	return err
}

func walk(b *bolt.Bucket, report func(string), visit func(key, value []byte) error) error {
	var last []byte
	c := packed.NewCursor(b)
	for ok := c.Seek(nil); ok; ok = c.Next() {
		if bytes.Compare(c.Key(), last) <= 0 {
			report(fmt.Sprintf("key %q is out of order", c.Key()))
		}
		last = append(last[:0], c.Key()...)
		if err := visit(c.Key(), c.Value()); err != nil {
			return err
		}
	}
	return c.Err()
}
