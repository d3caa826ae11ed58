package vat

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
)

// runLength is how many names are sorted at a time.
const runLength = 1 << 16

// Names is a queue of file names in ascending order. One directory may hold
// millions, so they are kept as sorted runs in which each name stores only what
// it does not share with the one before.
type Names struct {
	runs []nameRun // by their first names
}

type nameRun struct {
	first []byte
	rest  []byte // for each name: uvarint shared, uvarint len(suffix), suffix
}

// add takes in names, and sorts the slice.
func (n *Names) add(names []string) {
	slices.Sort(names)
	size, last := 0, ""
	for _, name := range names {
		size, last = size+2+len(name)-sharedPrefix(last, name), name
	}
	packed, last := make([]byte, 0, size), ""
	for _, name := range names {
		shared := sharedPrefix(last, name)
		packed = binary.AppendUvarint(binary.AppendUvarint(packed, uint64(shared)), uint64(len(name)-shared))
		packed, last = append(packed, name[shared:]...), name
	}
	n.runs = slices.Insert(n.runs, 0, nameRun{rest: packed})
	n.Pop()
}

func sharedPrefix(a, b string) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// Peek returns the first name, or nil if none is left. It holds until Pop.
func (n *Names) Peek() []byte {
	if len(n.runs) == 0 {
		return nil
	}
	return n.runs[0].first
}

// Drain yields the names, and drops each.
func (n *Names) Drain() iter.Seq[string] {
	return func(yield func(string) bool) {
		for n.Peek() != nil && yield(string(n.Peek())) {
			n.Pop()
		}
	}
}

// Pop drops the first name.
func (n *Names) Pop() {
	r := n.runs[0]
	if len(r.rest) == 0 {
		n.runs = slices.Delete(n.runs, 0, 1)
		return
	}
	shared, i := binary.Uvarint(r.rest)
	length, j := binary.Uvarint(r.rest[i:])
	suffix := r.rest[i+j:]
	r.first, r.rest = append(r.first[:shared], suffix[:length]...), suffix[length:]
	at, _ := slices.BinarySearchFunc(n.runs[1:], r.first, func(other nameRun, name []byte) int { return bytes.Compare(other.first, name) })
	copy(n.runs, n.runs[1:at+1])
	n.runs[at] = r
}
