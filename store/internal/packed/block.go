// Package packed keeps a sorted map in a bbolt bucket, many entries to a value.
//
// bbolt spends 16 bytes, a tree search and several allocations on every key.
// Paths are short and share long prefixes, so packing them into checksummed,
// prefix-compressed blocks makes the index about a third of the size, and
// several times quicker to fill.
//
// A block is stored under its first key. It is a run of entries, each
//
//	uvarint shared, uvarint len(suffix), uvarint len(value), suffix, value
//
// where shared counts the bytes taken from the key before, and then a CRC-32C.
package packed

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// blockSize lets four blocks and their keys share a 4 KiB page.
const blockSize = 900

// ErrDamaged means that stored bytes are not as they were written.
var ErrDamaged = errors.New("a block is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Seal appends a checksum to b.
func Seal(b []byte) []byte {
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// Unseal checks and strips what Seal added.
func Unseal(b []byte) ([]byte, error) {
	n := len(b) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(b[n:]) != crc32.Checksum(b[:n], castagnoli) {
		return nil, ErrDamaged
	}
	return b[:n], nil
}

// reader steps through one block.
type reader struct {
	rest       []byte
	key, value []byte
	err        error
}

func (r *reader) load(block []byte) {
	r.key = r.key[:0]
	if r.rest = nil; block != nil && r.err == nil {
		r.rest, r.err = Unseal(block)
	}
}

func (r *reader) next() bool {
	if len(r.rest) == 0 {
		return false
	}
	var head [3]uint64
	for i := range head {
		v, n := binary.Uvarint(r.rest)
		if n <= 0 || v > 1<<30 {
			r.rest, r.err = nil, ErrDamaged
			return false
		}
		head[i], r.rest = v, r.rest[n:]
	}
	shared, suffix, end := head[0], head[1], head[1]+head[2]
	if shared > uint64(len(r.key)) || end > uint64(len(r.rest)) {
		r.rest, r.err = nil, ErrDamaged
		return false
	}
	r.key = append(r.key[:shared], r.rest[:suffix]...)
	r.value, r.rest = r.rest[suffix:end], r.rest[end:]
	return true
}

// writer packs ascending entries into blocks.
type writer struct {
	done        []block
	buf         []byte
	first, last []byte
}

type block struct{ key, data []byte }

func (w *writer) add(key, value []byte) {
	shared := 0
	if len(w.buf) >= blockSize {
		w.cut()
	}
	if len(w.buf) == 0 {
		w.first = append(w.first[:0], key...)
	} else {
		for shared < len(key) && shared < len(w.last) && key[shared] == w.last[shared] {
			shared++
		}
	}
	w.buf = binary.AppendUvarint(w.buf, uint64(shared))
	w.buf = binary.AppendUvarint(w.buf, uint64(len(key)-shared))
	w.buf = binary.AppendUvarint(w.buf, uint64(len(value)))
	w.buf = append(append(w.buf, key[shared:]...), value...)
	w.last = append(w.last[:shared], key[shared:]...)
}

// cut ends the current block. bbolt keeps its bytes until the commit.
func (w *writer) cut() {
	if len(w.buf) == 0 {
		return
	}
	n := len(w.first)
	both := make([]byte, 0, n+len(w.buf)+crc32.Size)
	both = append(append(both, w.first...), w.buf...)
	w.done = append(w.done, block{both[:n], Seal(both[n:])})
	w.buf = w.buf[:0]
}

// finish ends the current block. A short one joins the block before it, or
// every insertion into a full block would leave a stub behind.
func (w *writer) finish() {
	if n := len(w.done); n > 0 && len(w.buf) > 0 && len(w.buf) < blockSize/2 {
		data := w.done[n-1].data
		w.done[n-1].data = Seal(append(data[:len(data)-crc32.Size], w.buf...))
		w.buf = w.buf[:0]
	}
	w.cut()
}
