package handover

import (
	"hash/fnv"
	"math"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

// A move also says what it is about, so that one which is stuck holds up only its own files.
// Each mark is a record lock on the same directory, on the byte that a path hashes to.

// A mark is on something that moves, or on a directory above it.
const moving, above = "=", "<"

func markOf(kind, path string, lock int16) *unix.Flock_t {
	h := fnv.New64a()
	_, _ = h.Write([]byte(kind + path)) // a hash takes everything
	return &unix.Flock_t{Type: lock, Start: int64(h.Sum64() % math.MaxInt64), Len: 1}
}

// mark leaves a path unmarked where the file system has no such locks. The mount then waits less long.
func mark(ownDir int, path string) {
	for kind := moving; path != ""; kind = above {
		_ = unix.FcntlFlock(uintptr(ownDir), unix.F_OFD_SETLK, markOf(kind, path, unix.F_RDLCK))
		path, _ = vat.Split(path)
	}
}

// Affects reports whether the move that is ending has path among its files, within its bundle, or above either.
func Affects(ownDir int, path string) bool {
	isMarked := func(kind, path string) bool {
		lock := markOf(kind, path, unix.F_WRLCK)
		return unix.FcntlFlock(uintptr(ownDir), unix.F_OFD_GETLK, lock) == nil && lock.Type != unix.F_UNLCK
	}
	for at := path; at != ""; at, _ = vat.Split(at) {
		if isMarked(moving, at) {
			return true
		}
	}
	return isMarked(above, path)
}
