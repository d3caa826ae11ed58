package mount

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/vat"
)

// A link is a name in a directory of the tree.
type link struct {
	dir  *node
	name string
}

// A fileID tells a file on a vat from all others, even from a later one with its inode.
type fileID struct {
	on    *branch
	inode uint64
	born  int64
}

// A found is a file or directory as one vat has it.
type found struct {
	on *branch
	stat
}

func (f *found) id() fileID { return fileID{f.on, f.Ino, f.born} }

// A node is a file or directory that the kernel knows of. The table's lock guards what may change.
type node struct {
	id     uint64 // in requests
	number uint64 // the inode number that programs see
	kind   uint32 // the type bits of its mode

	lookups uint64
	links   []link
	file    fileID // not for a directory, which is on any number of vats
	version version
	// renamed is when the mount gave it its name. It wins over namesakes written before then.
	renamed int64
	// lost says that it went from its name by other hands than the mount's.
	lost bool
	// remains keeps a file that has been replaced within reach of those who had just looked it up.
	remains *sharedFD
	handles []*handle
	backing *backing // while it has handles
	// heir has taken over its names and number. It holds one lookup of the heir, since the
	// kernel forgets its first at once when a name turns out to lead to another node.
	heir *node
	// memo is for a directory, and changes counts what the mount has done to that.
	memo    *dirMemo
	changes uint32

	// unsynced says of a directory that it has been copied to a vat since it was last synced.
	unsynced atomic.Bool
	// plain says that it was created here, and has been given no extended attribute.
	plain atomic.Bool
}

func (n *node) isDir() bool { return n.kind == fuse.S_IFDIR }

// A table is the nodes that the kernel knows of.
type table struct {
	root    *node
	crowded wake.Signal

	mu     sync.Mutex
	lastID uint64
	byID   map[uint64]*node
	byLink map[link]*node
	byFile map[fileID]*node
	// carried has the nodes that have kept their number through a move or a rename, so that no other gets it.
	carried map[uint64]*node
}

func newTable() *table {
	root := &node{id: fuse.FUSE_ROOT_ID, number: fuse.FUSE_ROOT_ID, kind: fuse.S_IFDIR}
	return &table{root: root, lastID: root.id, crowded: wake.NewSignal(), byID: map[uint64]*node{root.id: root},
		byLink: map[link]*node{}, byFile: map[fileID]*node{}, carried: map[uint64]*node{}}
}

func (t *table) node(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// A sighting is a node as it was at one moment.
type sighting struct {
	*node
	at      link
	path    string
	named   bool // it can be reached from the root
	file    fileID
	version version
	renamed int64
}

func (t *table) sight(n *node) sighting {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sightLocked(n)
}

// child sights the node that has a name, if any has.
func (t *table) child(at link) sighting {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byLink[at]; n != nil {
		return sighting{node: n, at: at, file: n.file, version: n.version, renamed: n.renamed}
	}
	return sighting{}
}

func (t *table) sightLocked(n *node) sighting {
	s := sighting{node: n, file: n.file, version: n.version, renamed: n.renamed}
	if len(n.links) > 0 {
		s.at = n.links[0]
	}
	names := make([]string, 0, 8)
	for ; len(n.links) > 0; n = n.links[0].dir {
		names = append(names, n.links[0].name)
	}
	slices.Reverse(names)
	s.path, s.named = strings.Join(names, "/"), n == t.root
	return s
}

// numberLocked gives the inode number of something that has no node. A file's comes from its vat and
// its inode there, and a directory's from its path, so both are the same at the next mount.
func (t *table) numberLocked(on *branch, inode uint64, isDir bool, dir, name string) uint64 {
	const (
		usable = 1<<63 - 1          // some programs take the number as signed
		spread = 0x9e3779b97f4a7c15 // odd, so that multiplying by it loses nothing
	)
	number := (on.seed ^ inode) & usable
	if isDir {
		number = hashOf(vat.Join(dir, name)) & usable
	}
	for number <= fuse.FUSE_ROOT_ID || t.carried[number] != nil {
		number = (number + 1) * spread & usable
	}
	return number
}

// bind counts a lookup of the file that has been found at a name in dir, and returns its node.
func (t *table) bind(at link, dir string, f *found) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byLink[at]
	if n != nil && !t.followLocked(n, f) {
		n.lost = true
		t.unlinkLocked(at)
		n = nil
	}
	if n == nil {
		// With one link and nobody to keep it open, it may as well be a new file with an old inode.
		if n = t.byFile[f.id()]; n == nil || f.Nlink < 2 && len(n.handles) == 0 {
			n = t.addLocked(t.numberLocked(f.on, f.Ino, f.IsDir(), dir, at.name), f)
		}
		t.linkLocked(at, n)
	}
	n.lookups++
	return n
}

func (t *table) addLocked(number uint64, f *found) *node {
	t.lastID++
	n := &node{id: t.lastID, number: number, kind: f.Mode & typeBits}
	if t.byID[n.id] = n; len(t.byID) > maxNodes {
		t.crowded.Send()
	}
	if !n.isDir() {
		n.file, n.version, t.byFile[f.id()] = f.id(), f.version(), n
	}
	return n
}

// follow reports whether f is the node's file, or the copy that a move has made of it, and notes where it is.
func (t *table) follow(n *node, f *found) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followLocked(n, f)
}

func (t *table) followLocked(n *node, f *found) bool {
	switch {
	case n.kind != f.Mode&typeBits:
		return false
	case n.isDir():
	case n.file == f.id():
		n.version = f.version()
	case n.version != f.version() || n.file.on == f.on:
		return false
	default:
		if t.byFile[n.file] == n {
			delete(t.byFile, n.file)
		}
		n.file, t.byFile[f.id()], t.carried[n.number] = f.id(), n, n
	}
	return true
}

// saw notes a file's size and date, by which its copy is known after a move.
func (t *table) saw(n *node, f *found) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.file == f.id() {
		n.version = f.version()
	}
}

func (t *table) linkLocked(at link, n *node) {
	if at.dir != nil {
		t.byLink[at], n.links, n.lost = n, append(n.links, at), false
	}
}

func (t *table) unlinkLocked(at link) *node {
	n := t.byLink[at]
	if n != nil {
		delete(t.byLink, at)
		n.links = slices.DeleteFunc(n.links, func(l link) bool { return l == at })
	}
	return n
}

// unlink takes a name away. It takes over remains, which may be nil.
func (t *table) unlink(at link, remains *sharedFD) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.unlinkLocked(at); n != nil && len(n.links) == 0 {
		n.remains, remains = remains, n.remains
	}
	if remains != nil {
		go remains.drop() // freeing a file can take long
	}
}

// lose notes that a name no longer leads to the node.
func (t *table) lose(n *node, at link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byLink[at] == n {
		t.unlinkLocked(at).lost = true
	}
}

// swap gives each of two names the other's node, if it has one.
func (t *table) swap(a, b link, now int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for to, n := range map[link]*node{b: t.unlinkLocked(a), a: t.unlinkLocked(b)} {
		if n == nil {
			continue
		}
		t.linkLocked(to, n)
		if n.renamed = now; n.isDir() {
			t.carried[n.number] = n
		}
	}
}

func (t *table) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetLocked(t.byID[id], lookups)
}

func (t *table) forgetLocked(n *node, lookups uint64) {
	if n == nil || n == t.root {
		return
	} else if n.lookups -= min(lookups, n.lookups); n.lookups > 0 {
		return
	}
	for len(n.links) > 0 {
		t.unlinkLocked(n.links[0])
	}
	delete(t.byID, n.id)
	t.forgetLocked(n.heir, 1)
	if t.byFile[n.file] == n {
		delete(t.byFile, n.file)
	}
	if t.carried[n.number] == n {
		delete(t.carried, n.number)
	}
	if n.remains != nil {
		go n.remains.drop()
		n.remains = nil
	}
}

// held returns a descriptor of the node's file that needs no name, if there is one. The caller drops it.
func (t *table) held(n *node) (_ *sharedFD, on *branch, lost bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(n.handles) > 0 {
		return n.handles[0].use(), n.handles[0].file.on, n.lost
	} else if n.remains != nil {
		return n.remains.use(), n.file.on, n.lost
	}
	return nil, nil, n.lost
}
