package store

import (
	"bytes"
	"encoding/binary"
	"strings"
)

// MaxPath is the longest path that an index takes, in bytes.
const MaxPath = 16 << 10

// A Label says how a file is treated.
type Label struct {
	Class string // "" for a file of no class
	Held  bool
	// JustArrived sets apart the files that are older than their stay on the vat,
	// for as long as that protects them. The index lists them by Arrived too.
	JustArrived bool
	// Mixed sets apart the members of an object whose files are not all of one class.
	Mixed bool
}

// A File is what the index knows of one name. Times are Unix nanoseconds.
type File struct {
	Path string // relative to the vat
	Label
	Written  int64 // what its age counts from: Modified, unless that was not to be believed
	Modified int64
	Size     int64
	Bytes    int64 // allocated
	Inode    uint64
	Links    uint32
	// Arrived is when its present contents came to the vat, by a write or from
	// elsewhere. It is 0 if that is the date in Written, or is not being tracked.
	Arrived int64
	// Born is its birth time, where that is later than its date can account for; else 0.
	Born int64
	// Lent is how much later Written is for the sake of a newer member of its object.
	Lent int64
}

// entry is a File as stored, under both its path key and its order key.
type entry struct {
	group, run                     uint32
	written, modified, size, bytes int64
	inode                          uint64
	links                          uint32
	arrived, born                  int64 // stored only if either or lent is set
	lent                           int64 // stored only if it is set
}

func (e entry) file(path string, label Label) File {
	return File{Path: path, Label: label, Written: e.written, Modified: e.modified, Size: e.size, Bytes: e.bytes, Inode: e.inode, Links: e.links,
		Arrived: e.arrived, Born: e.born, Lent: e.lent}
}

func (e entry) append(b []byte) []byte {
	b = appendInts(b, int64(e.group), int64(e.run), e.written, e.modified-e.written, e.size, e.bytes-e.size, int64(e.inode), int64(e.links))
	if e.arrived != 0 || e.born != 0 || e.lent != 0 {
		b = appendInts(b, e.arrived, e.born)
	}
	if e.lent != 0 {
		b = appendInts(b, e.lent)
	}
	return b
}

func decodeEntry(value []byte) (entry, error) {
	d := decoder{rest: value}
	e := entry{group: uint32(d.int()), run: uint32(d.int()), written: d.int()}
	e.modified = e.written + d.int()
	e.size = d.int()
	e.bytes = e.size + d.int()
	e.inode, e.links = uint64(d.int()), uint32(d.int())
	if d.more() {
		e.arrived, e.born = d.int(), d.int()
	}
	if d.more() {
		e.lent = d.int()
	}
	return e, d.err
}

// appendPathKey writes directory, NUL, name, which keeps the files of one
// directory together and ahead of its subdirectories.
func appendPathKey(b []byte, path string) []byte {
	slash := strings.LastIndexByte(path, '/')
	return append(append(append(b, path[:max(slash, 0)]...), 0), path[slash+1:]...)
}

func pathOfKey(key []byte) string {
	dir, name, _ := bytes.Cut(key, []byte{0})
	if len(dir) == 0 {
		return string(name)
	}
	return string(dir) + "/" + string(name)
}

// An order key is group, run, time, path. See Index for what a run is.
const (
	runPrefixLen   = 8
	orderPrefixLen = runPrefixLen + 8
)

func appendOrderKey(b []byte, group, run uint32, written int64, path string) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, group), run)
	return append(binary.BigEndian.AppendUint64(b, uint64(written)^1<<63), path...)
}
