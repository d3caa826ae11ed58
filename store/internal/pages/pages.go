// Package pages checks the structure of a bbolt file without trusting it.
//
// bbolt has no checksums on its pages, and follows whatever they say. A pointer
// that leads in a circle, or a length in the billions, ends the process in a way
// that nothing can recover from, and so does a bad key in bbolt's own checker.
// This package reads the file with plain reads, and bounds everything.
package pages

import (
	"encoding/binary"
	"fmt"
	"io"
)

// The layout of bbolt's format 2, in the machine's byte order.
const (
	headerSize  = 16 // id, kind, count, overflow
	elementSize = 16
	bucketSize  = 16 // root, sequence

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketEntry  = 0x01

	metaRoot, metaFreelist, metaPages = headerSize + 16, headerSize + 32, headerSize + 40

	noFreelist = ^uint64(0)
	longCount  = 0xffff // the count is in the first element instead
)

var order = binary.NativeEndian

type walker struct {
	file     io.ReaderAt
	pageSize int
	used     []bool
	todo     []uint64
	buf      []byte
}

// Check walks the tree of the given committed transaction, and says what is
// wrong with it. The file must not be written meanwhile.
func Check(file io.ReaderAt, pageSize, transaction int) error {
	w := &walker{file: file, pageSize: pageSize, buf: make([]byte, pageSize)}
	// bbolt has checked this page's checksum.
	if _, err := file.ReadAt(w.buf, int64(transaction%2*pageSize)); err != nil {
		return err
	}
	w.used, w.todo = make([]bool, order.Uint64(w.buf[metaPages:])), []uint64{order.Uint64(w.buf[metaRoot:])}
	if id := order.Uint64(w.buf[metaFreelist:]); id != noFreelist {
		if err := w.visit(id, w.freelist); err != nil {
			return err
		}
	}
	for i := 0; i < len(w.todo); i++ {
		if err := w.visit(w.todo[i], w.node); err != nil {
			return err
		}
	}
	return nil
}

// take marks a page as used, and reports whether it exists and was not.
func (w *walker) take(id uint64) bool {
	if id < 2 || id >= uint64(len(w.used)) || w.used[id] {
		return false
	}
	w.used[id] = true
	return true
}

// visit reads a page with its overflow, and has sound judge it.
func (w *walker) visit(id uint64, valid func(page []byte) bool) error {
	if !w.take(id) {
		return fmt.Errorf("page %d does not exist, or is used twice", id)
	}
	page, at := w.buf, int64(id)*int64(w.pageSize)
	if _, err := w.file.ReadAt(page, at); err != nil {
		return err
	}
	overflow := uint64(order.Uint32(page[12:]))
	for i := range overflow {
		if !w.take(id + 1 + i) {
			return fmt.Errorf("page %d runs into others", id)
		}
	}
	if overflow > 0 {
		page = make([]byte, (1+overflow)*uint64(w.pageSize))
		if _, err := w.file.ReadAt(page, at); err != nil {
			return err
		}
	}
	if order.Uint64(page) != id || !valid(page) {
		return fmt.Errorf("page %d makes no sense", id)
	}
	return nil
}

func (w *walker) freelist(page []byte) bool {
	count, ids := uint64(order.Uint16(page[10:])), page[headerSize:]
	if count == longCount {
		count, ids = order.Uint64(ids), ids[8:]
	}
	if order.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return false
	}
	for i := range count {
		if !w.take(order.Uint64(ids[8*i:])) {
			return false
		}
	}
	return true
}

func (w *walker) node(page []byte) bool {
	kind, count := order.Uint16(page[8:]), int(order.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) || headerSize+count*elementSize > len(page) {
		return false
	}
	for i := range count {
		e := page[headerSize+i*elementSize:] // its offsets count from here
		field := func(n int) uint64 { return uint64(order.Uint32(e[4*n:])) }
		if kind == branchPage { // offset, key length, child
			w.todo = append(w.todo, order.Uint64(e[8:]))
			if field(0)+field(1) > uint64(len(e)) {
				return false
			}
			continue
		}
		start := field(1) + field(2) // flags, offset, key length, value length
		if end := start + field(3); end > uint64(len(e)) || field(0)&bucketEntry != 0 && !w.bucket(e[start:end]) {
			return false
		}
	}
	return true
}

// bucket takes in a bucket's root, which is a page's number or a small leaf in place.
func (w *walker) bucket(value []byte) bool {
	if len(value) < bucketSize {
		return false
	} else if root := order.Uint64(value); root != 0 {
		w.todo = append(w.todo, root)
		return true
	}
	inline := value[bucketSize:]
	return len(inline) >= headerSize && order.Uint16(inline[8:]) == leafPage && w.node(inline)
}
