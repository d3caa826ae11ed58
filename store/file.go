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
}

// entry is a File as stored, under both its path key and its order key.
type entry struct {
	group, run                     uint32
	written, modified, size, bytes int64
	inode                          uint64
	links                          uint32
}

func (e entry) append(b []byte) []byte {
	return appendInts(b, int64(e.group), int64(e.run), e.written, e.modified-e.written, e.size, e.bytes-e.size, int64(e.inode), int64(e.links))
}

func decodeEntry(value []byte) (entry, error) {
	d := decoder{rest: value}
	e := entry{group: uint32(d.int()), run: uint32(d.int()), written: d.int()}
	e.modified = e.written + d.int()
	e.size = d.int()
	e.bytes = e.size + d.int()
	e.inode, e.links = uint64(d.int()), uint32(d.int())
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
