package mount

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// listChunk is how much of a directory is read in one call, so that a long one is not taken for a hung disk.
	listChunk = 32 << 10
	// dateLag is how far a file system's dates may be behind the clock.
	dateLag = 20 * time.Millisecond
)

// A listed is a name in a listing.
type listed struct {
	name  string
	inode uint64
	vat   uint16 // its place among the listing's branches
	kind  uint8  // as in a dirent
	// repeated says that the name was seen more than once.
	repeated bool
}

// A listing is an open directory. It has the names as they were at its first read, so an offset stays good.
type listing struct {
	mu       sync.Mutex
	branches []*branch
	path     string
	names    []listed
	read     bool
}

// A chunk is a part of one vat's directory.
type chunk struct {
	names []listed
	fd    int // -1 at the end
}

func (c chunk) discard() {
	if c.fd >= 0 {
		closeFD(c.fd)
	}
}

var listBuffers = sync.Pool{New: func() any { return new([listChunk]byte) }}

// readChunk reads on in a directory, and closes it at its end or on an error.
func readChunk(fd int) (c chunk, _ error) {
	const inodeAt, lengthAt, kindAt, nameAt = 0, 16, 18, 19 // in a linux_dirent64
	const usualLength = 32
	buffer := listBuffers.Get().(*[listChunk]byte)
	defer listBuffers.Put(buffer)
	for read := 0; read < listChunk/2; {
		n, err := unix.Getdents(fd, buffer[:])
		if n <= 0 {
			closeFD(fd)
			return chunk{c.names, -1}, err
		}
		text := string(buffer[:n]) // which all the names share
		c.names = slices.Grow(c.names, n/usualLength)
		for at := 0; at < n; at += int(binary.NativeEndian.Uint16(buffer[at+lengthAt:])) {
			name := text[at+nameAt:]
			if name = name[:strings.IndexByte(name, 0)]; name != "." && name != ".." {
				c.names = append(c.names, listed{name: name, inode: binary.NativeEndian.Uint64(buffer[at+inodeAt:]), kind: buffer[at+kindAt]})
			}
		}
		read += n
	}
	return chunk{c.names, fd}, nil
}

// list returns the names in a directory on all the vats that answer, each once.
func list(branches []*branch, path string, who *caller) (names []listed, _ error) {
	began := time.Now().Add(-dateLag)
	names, err := listChanged(names, branches, path, who, time.Time{})
	if err == nil && len(branches) > 1 && mayHaveMoved(branches, path, began) {
		names, err = listChanged(names, branches[:len(branches)-1], path, who, began)
	}
	return distinct(slices.DeleteFunc(names, func(l listed) bool { return hidden(path, l.name) })), err
}

// mayHaveMoved reports whether a file may have gone from a vat that was still to be read to one that had been.
func mayHaveMoved(branches []*branch, path string, since time.Time) bool {
	return slices.ContainsFunc(statEach(branches[:len(branches)-1], path), func(a answer[stat]) bool {
		return a.err == nil && !a.value.ChangeTime().Before(since)
	})
}

// distinct keeps one of each name: the first, or the first directory. It has a table of
// its own, since a map would take several times the memory of the names.
func distinct(names []listed) []listed {
	seed, kept := maphash.MakeSeed(), names[:0]
	slots := make([]uint32, 1<<bits.Len(uint(2*len(names)))) // a place in kept, plus one
	mask := uint64(len(slots) - 1)
	for _, l := range names {
		i := maphash.String(seed, l.name) & mask
		for slots[i] != 0 && kept[slots[i]-1].name != l.name {
			i = (i + 1) & mask
		}
		if slots[i] == 0 {
			kept = append(kept, l)
			slots[i] = uint32(len(kept))
			continue
		}
		first := &kept[slots[i]-1]
		if l.kind == unix.DT_DIR && first.kind != unix.DT_DIR {
			*first = l
		}
		first.repeated = true
	}
	return kept
}

// listChanged adds the names from the copies that have changed since a time. A copy that is away,
// or that the caller may not read, is left out. One that fails halfway is an error.
func listChanged(names []listed, branches []*branch, path string, who *caller, since time.Time) ([]listed, error) {
	var failed error
	for i, a := range each(branches, look.as(who), func(_ *branch, root int) (chunk, error) {
		fd, err := openBelow(root, path, unix.O_RDONLY|unix.O_DIRECTORY, 0)
		if err != nil {
			return chunk{}, err
		} else if since.IsZero() {
			return readChunk(fd)
		} else if st, err := statAt(fd, ""); err == nil && st.ChangeTime().Before(since) {
			closeFD(fd)
			return chunk{fd: -1}, nil
		}
		return readChunk(fd)
	}) {
		if absent(a.err) || errors.Is(a.err, unix.EACCES) || errors.Is(a.err, errAway) || errors.Is(a.err, unix.EIO) {
			continue
		}
		for c, err := a.value, a.err; ; {
			if err != nil {
				failed = err
				break
			}
			for j := range c.names {
				c.names[j].vat = uint16(i)
			}
			if names = append(names, c.names...); c.fd < 0 {
				break
			}
			c, err = askHeld(a.on, share(c.fd), look, func(t target) (chunk, error) {
				own, err := unix.FcntlInt(uintptr(t.fd), unix.F_DUPFD_CLOEXEC, 0)
				if err != nil {
					return chunk{}, err
				}
				return readChunk(own)
			})
		}
	}
	return names, failed
}

func (t *tree) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = t.dirs.add(&listing{})
	return fuse.OK
}

func (t *tree) ReleaseDir(in *fuse.ReleaseIn) { t.dirs.take(in.Fh) }

func (t *tree) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	l := t.dirs.get(in.Fh)
	l.mu.Lock()
	defer l.mu.Unlock()
	return status(t.pool.atNode(in.NodeId, func(s sighting) (err error) {
		if !s.named {
			return unix.ENOENT
		} else if in.Offset == 0 || !l.read {
			l.branches, l.path = t.pool.branches(), s.path
			l.names, err = list(l.branches, s.path, t.pool.callers.of(&in.InHeader))
			if l.read = err == nil; err != nil {
				return err
			}
		}
		t.pool.nodes.fill(out, s, l, in.Offset)
		return nil
	}))
}

// fill adds a listing's names from an offset on, with the numbers that a lookup would give them.
func (t *table) fill(out *fuse.DirEntryList, dir sighting, l *listing, offset uint64) {
	const kindShift = 12 // from a dirent's type to a mode's
	t.mu.Lock()
	defer t.mu.Unlock()
	dots := []fuse.DirEntry{{Name: ".", Mode: unix.S_IFDIR, Ino: dir.number}, {Name: "..", Mode: unix.S_IFDIR, Ino: cmp.Or(dir.at.dir, t.root).number}}
	for ; offset < uint64(len(dots)); offset++ {
		out.AddDirEntry(dots[offset])
	}
	for _, e := range l.names[min(offset-uint64(len(dots)), uint64(len(l.names))):] {
		number := t.numberLocked(l.branches[e.vat], e.inode, e.kind == unix.DT_DIR, l.path, e.name)
		if e.repeated || e.kind == unix.DT_DIR || len(t.carried) > 0 { // only then can a node have another
			if n := t.byLink[link{dir.node, e.name}]; n != nil {
				number = n.number
			}
		}
		if !out.AddDirEntry(fuse.DirEntry{Name: e.name, Mode: uint32(e.kind) << kindShift, Ino: number}) {
			return
		}
	}
}

// FsyncDir syncs every copy of a directory, and those above it that the mount has copied to a vat.
func (t *tree) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return status(t.pool.atNode(in.NodeId, func(s sighting) error {
		for first := true; s.named; first, s = false, t.pool.nodes.sight(s.at.dir) {
			if s.unsynced.Swap(false) || first {
				if err := t.pool.syncDir(s.path); err != nil {
					s.unsynced.Store(true)
					return err
				}
			}
			if s.at.dir == nil {
				break
			}
		}
		return nil
	}))
}

func (p *pool) syncDir(path string) error {
	copies, err := p.find(path, sighting{})
	for _, a := range each(branchesOf(copies), change, func(_ *branch, root int) (struct{}, error) { return struct{}{}, syncPath(root, path) }) {
		if !absent(a.err) {
			err = cmp.Or(err, a.err)
		}
	}
	return err
}
