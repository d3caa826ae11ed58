package mount

import (
	"errors"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// forExec marks the kernel's opening of a program, which needs no right to read it.
const forExec = 0x20

// A handle is an open file. Its descriptor is open for writing exactly if the
// caller's is, which is how the daemon knows to spare the file.
type handle struct {
	*sharedFD
	node    *node
	file    fileID
	who     *caller
	writes  bool
	created bool
}

// A backing is the file that the kernel reads and writes for a node. There can be only one while the node is open.
type backing struct {
	file     fileID
	register sync.Once
	id       int32 // 0 if the data has to pass through the mount
}

// A registry gives numbers to open files or directories.
type registry[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]*T
}

func (r *registry[T]) add(item *T) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open == nil {
		r.open = map[uint64]*T{}
	}
	r.last++
	r.open[r.last] = item
	return r.last
}

func (r *registry[T]) get(number uint64) *T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.open[number]
}

func (r *registry[T]) take(number uint64) *T {
	r.mu.Lock()
	defer r.mu.Unlock()
	item := r.open[number]
	delete(r.open, number)
	return item
}

// attach adds a handle to its node. It returns nil if the node's other handles are
// on the copy that a move has left behind. They keep that, and the names pass to a new node.
func (t *table) attach(h *handle, f *found) *backing {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := h.node
	if n.backing == nil {
		n.backing = &backing{file: h.file}
	} else if n.backing.file != h.file {
		if len(n.links) > 0 {
			heir := t.addLocked(n.number, f)
			t.forgetLocked(n.heir, 1)
			n.heir, heir.lookups = heir, 1
			t.carried[n.number], n.file, n.lost = heir, n.backing.file, true
			for _, at := range slices.Clone(n.links) {
				t.unlinkLocked(at)
				t.linkLocked(at, heir)
			}
		}
		return nil
	}
	n.handles = append(n.handles, h)
	return n.backing
}

// detach returns the node's backing if the handle was its last.
func (t *table) detach(h *handle) (unused *backing) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := h.node
	if n.handles = slices.DeleteFunc(n.handles, func(other *handle) bool { return other == h }); len(n.handles) == 0 {
		unused, n.backing, n.handles = n.backing, nil, nil
	}
	return unused
}

// An opened is a file that a vat has just opened.
type opened struct {
	found
	fd int
	// parent is the directory in which it was made, as it was afterwards.
	parent stat
	// undo, if set, removes the file that was made.
	undo func()
}

func (o opened) discard() {
	if o.fd >= 0 {
		closeFD(o.fd)
	}
	if o.undo != nil {
		o.undo()
	}
}

// openFlags keeps what matters to the mount's own descriptor. The kernel appends, truncates and syncs by itself.
func openFlags(flags uint32) int { return int(flags) & (unix.O_ACCMODE | unix.O_NOATIME) }

func (t *tree) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	who, flags := t.pool.callers.of(&in.InHeader), openFlags(in.Flags)
	c := change.as(who)
	if in.Flags&forExec != 0 {
		c = change
	}
	return status(t.pool.atNode(in.NodeId, func(s sighting) error {
		if err := t.pool.permit(who, s.path); err != nil {
			return err
		}
		o, err := reach(t.pool, s, c, func(at target) (opened, error) { return openTarget(at, flags) })
		if err != nil {
			return err
		}
		return t.hand(&handle{node: s.node, who: who}, o, flags, out)
	}))
}

func openTarget(at target, flags int) (o opened, err error) {
	if at.lost {
		return o, unix.ESTALE
	}
	o.found = at.found
	o.fd, err = reopen(at.fd, flags)
	if err != nil || at.path == "" || flags&unix.O_ACCMODE == unix.O_RDONLY {
		return o, err
	}
	// The daemon may just have unlinked the file, or set it aside with its bundle or sidecars. From now on it cannot.
	o.stat, err = statPath(at.root, at.path)
	if absent(err) || err == nil && o.id() != at.id() {
		err = errMoved
	}
	if err != nil {
		closeFD(o.fd)
	}
	return o, err
}

// hand gives the kernel an open file.
func (t *tree) hand(h *handle, o opened, flags int, out *fuse.OpenOut) error {
	h.sharedFD, h.file, h.writes = share(o.fd), o.id(), flags&unix.O_ACCMODE != unix.O_RDONLY
	b := t.pool.nodes.attach(h, &o.found)
	if b == nil {
		h.drop()
		return unix.ESTALE
	}
	b.register.Do(func() { b.id = t.bypass.register(h) })
	out.Fh, out.OpenFlags = t.files.add(h), fuse.FOPEN_NOFLUSH
	if b.id != 0 {
		out.OpenFlags, out.BackingID = out.OpenFlags|fuse.FOPEN_PASSTHROUGH, b.id
	}
	return nil
}

func (t *tree) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := t.files.take(in.Fh)
	if h.writes {
		if st, err := statAt(h.fd, ""); err == nil {
			t.pool.nodes.saw(h.node, &found{h.file.on, st})
			if h.created {
				h.file.on.used.Add(int64(st.Size))
			}
		}
	}
	if b := t.pool.nodes.detach(h); b != nil && b.id != 0 {
		_ = t.bypass.server.UnregisterBackingFd(b.id) // it fails only once the mount has ended
	}
	h.drop()
}

func (t *tree) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS } // nothing is buffered here

func (t *tree) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	h := t.files.get(in.Fh)
	if h.file.on.overdue.Load() > 0 { // reads ahead would use up the requests that all vats share
		return nil, fuse.EIO
	}
	return fuse.ReadResultFd(uintptr(h.fd), int64(in.Offset), len(into)), fuse.OK
}

func (t *tree) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	h, written := t.files.get(in.Fh), 0
	err := h.who.act(func() error {
		for written < len(data) {
			n, err := unix.Pwrite(h.fd, data[written:], int64(in.Offset)+int64(written))
			if err != nil && !errors.Is(err, unix.EINTR) {
				return err
			}
			written += max(n, 0)
		}
		return nil
	})
	if written > 0 {
		return uint32(written), fuse.OK
	}
	return 0, status(err)
}

func (t *tree) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	if in.FsyncFlags&dataOnly != 0 {
		return status(unix.Fdatasync(t.files.get(in.Fh).fd))
	}
	return status(unix.Fsync(t.files.get(in.Fh).fd))
}

func (t *tree) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	h := t.files.get(in.Fh)
	return status(h.who.act(func() error { return unix.Fallocate(h.fd, in.Mode, int64(in.Offset), int64(in.Length)) }))
}

func (t *tree) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	offset, err := unix.Seek(t.files.get(in.Fh).fd, int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return status(err)
}
