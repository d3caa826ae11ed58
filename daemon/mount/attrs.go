package mount

import (
	"bytes"
	"errors"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// cacheLife is how long the kernel trusts a name or attributes. What the daemon does on the vats shows that much later.
const cacheLife = time.Second

// The largest extended attribute, and list of them, that Linux allows.
const maxAttribute = 64 << 10

func fillEntry(out *fuse.EntryOut, n *node, f *found) {
	out.NodeId, out.Attr = n.id, f.Attr
	out.Ino = n.number
	out.SetEntryTimeout(cacheLife)
	out.SetAttrTimeout(cacheLife)
}

func (p *pool) fillAttr(out *fuse.AttrOut, n *node, f *found) {
	p.nodes.saw(n, f)
	out.Attr = f.Attr
	out.Ino = n.number
	out.SetTimeout(cacheLife)
}

func (t *tree) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	err := t.pool.inDir(in.NodeId, name, func(e entry) error {
		copies, err := t.pool.find(e.path, t.pool.nodes.child(e.link))
		if err == nil {
			f := merge(copies)
			n := t.pool.nodes.bind(e.link, e.dirPath, &f)
			if fillEntry(out, n, &f); n.isDir() {
				t.pool.nodes.changed(n, nil) // or the kernel could be told something older next
			}
		}
		return err
	})
	if errors.Is(err, errHidden) {
		return fuse.ENOENT
	}
	return status(err)
}

func (t *tree) Forget(id, lookups uint64) { t.pool.nodes.forget(id, lookups) }

func (t *tree) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return status(t.pool.atNode(in.NodeId, func(s sighting) error {
		if s.isDir() && s.named {
			f, life, err := t.pool.describeDir(s)
			t.pool.fillAttr(out, s.node, &f)
			out.SetTimeout(life)
			return err
		}
		f, err := t.pool.describe(s)
		if err == nil {
			t.pool.fillAttr(out, s.node, &f)
		}
		return err
	}))
}

func (t *tree) SetAttr(_ <-chan struct{}, request *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	in, who := *request, t.pool.callers.of(&request.InHeader)
	if h := t.files.get(in.Fh); in.Valid&fuse.FATTR_FH != 0 && in.Valid&fuse.FATTR_SIZE != 0 && h != nil && h.writes {
		// The right to truncate came with the open file, whatever its mode is now.
		err := who.act(func() error { return unix.Ftruncate(h.fd, int64(in.Size)) })
		f := found{on: h.file.on}
		if err == nil {
			f.stat, err = statAt(h.fd, "")
		}
		if err == nil {
			t.pool.fillAttr(out, h.node, &f)
		}
		return status(err)
	}
	return status(t.pool.atNode(in.NodeId, func(s sighting) error {
		if err := t.pool.permit(who, s.path); err != nil {
			return err
		}
		if in.Valid&(fuse.FATTR_MTIME|fuse.FATTR_MTIME_NOW) == fuse.FATTR_MTIME && s.named && !s.isDir() {
			if err := t.pool.keepHidden(s, who, time.Unix(int64(in.Mtime), int64(in.Mtimensec))); err != nil {
				return err
			}
		}
		f, err := t.pool.alter(s, who, func(fd int) error { return setAttributes(fd, &in) })
		if err == nil {
			t.pool.fillAttr(out, s.node, &f)
		}
		return err
	}))
}

// keepHidden comes before a file is given a date, as by cp -p. It dates the file's namesakes
// before that, or one of them would become the newest, and show in its place.
func (p *pool) keepHidden(s sighting, who *caller, date time.Time) error {
	const coarsest = 2 * time.Second // of file systems' dates
	copies, _ := p.find(s.path, s)   // the change itself meets any error too
	if len(copies) < 2 || copies[0].id() != s.file {
		return nil
	}
	dates := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, timespec(date.Add(-coarsest))}
	for _, f := range copies[1:] {
		if f.ModTime().Before(date) || f.version() == copies[0].version() { // a move takes its own copy back
			continue
		}
		err := f.on.do(change.as(who), func(root int) error {
			return withPath(root, s.path, func(fd int) error { return unix.UtimesNano(procPath(fd), dates) })
		})
		if err != nil && !absent(err) {
			return err
		}
	}
	return nil
}

// setAttributes leaves it to the vat's file system to clear set-user-ID bits, as it has the caller's rights.
func setAttributes(fd int, in *fuse.SetAttrIn) error {
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) != 0 {
		uid, _ := in.GetUID()
		gid, _ := in.GetGID()
		if err := unix.Fchownat(fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
			return err
		}
	}
	if mode, set := in.GetMode(); set {
		if err := unix.Chmod(procPath(fd), mode); err != nil {
			return err
		}
	}
	if size, set := in.GetSize(); set {
		if err := unix.Truncate(procPath(fd), int64(size)); err != nil {
			return err
		}
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	date := func(set, now uint32, seconds uint64, nanos uint32) unix.Timespec {
		if in.Valid&set == 0 {
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		} else if in.Valid&now != 0 {
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		}
		return timespec(time.Unix(int64(seconds), int64(nanos)))
	}
	return unix.UtimesNano(procPath(fd), []unix.Timespec{
		date(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec), date(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)})
}

func timespec(t time.Time) unix.Timespec {
	ts, _ := unix.TimeToTimespec(t) // it fails only past 2038 on 32 bits
	return ts
}

// read returns up to size bytes that fn fetches about a node, and their whole length.
// It has the mount's rights, since the kernel also asks in order to check the caller's.
func (p *pool) read(id uint64, size int, fn func(fd int, into []byte) (int, error)) (data []byte, length int, _ error) {
	err := p.atNode(id, func(s sighting) (err error) {
		into := make([]byte, size)
		length, err = reach(p, s, look, func(t target) (int, error) { return fn(t.fd, into) })
		if err == nil {
			data = into[:min(length, size)]
		}
		return err
	})
	return data, max(length, 0), err
}

func (t *tree) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	text, _, err := t.pool.read(in.NodeId, unix.PathMax, func(fd int, into []byte) (int, error) { return unix.Readlinkat(fd, "", into) })
	return text, status(err)
}

func (t *tree) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, out []byte) (uint32, fuse.Status) {
	// The kernel asks for this one before the first write to every file.
	if n := t.pool.nodes.node(in.NodeId); n != nil && n.plain.Load() && name == "security.capability" {
		return 0, fuse.ENODATA
	}
	value, length, err := t.pool.read(in.NodeId, len(out), func(fd int, into []byte) (int, error) { return unix.Getxattr(procPath(fd), name, into) })
	if errors.Is(err, unix.ENOTSUP) { // on this vat; the kernel would fail every check of rights
		return 0, fuse.ENODATA
	}
	copy(out, value)
	return uint32(length), status(err)
}

func (t *tree) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, out []byte) (uint32, fuse.Status) {
	all, _, err := t.pool.read(in.NodeId, maxAttribute, func(fd int, into []byte) (int, error) { return unix.Listxattr(procPath(fd), into) })
	var shown []byte
	for name := range bytes.SplitAfterSeq(all, []byte{0}) {
		if in.Uid == 0 || !bytes.HasPrefix(name, []byte("trusted.")) {
			shown = append(shown, name...)
		}
	}
	if copy(out, shown) < len(shown) {
		return uint32(len(shown)), fuse.ERANGE
	}
	return uint32(len(shown)), status(err)
}

func (t *tree) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, data []byte) fuse.Status {
	value, flags := bytes.Clone(data), int(in.Flags)
	return t.pool.alterXAttr(&in.InHeader, func(fd int) error { return unix.Setxattr(procPath(fd), name, value, flags) })
}

func (t *tree) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return t.pool.alterXAttr(in, func(fd int) error { return unix.Removexattr(procPath(fd), name) })
}

func (p *pool) alterXAttr(in *fuse.InHeader, fn func(fd int) error) fuse.Status {
	who := p.callers.of(in)
	return status(p.atNode(in.NodeId, func(s sighting) error {
		if err := p.permit(who, s.path); err != nil {
			return err
		}
		s.plain.Store(false)
		_, err := p.alter(s, who, fn)
		return err
	}))
}

// readAttributes returns a file's extended attributes, its ACLs among them.
func readAttributes(fd int) (map[string][]byte, error) {
	length, err := unix.Listxattr(procPath(fd), nil)
	if errors.Is(err, unix.ENOTSUP) || err == nil && length == 0 {
		return nil, nil
	}
	buffer, values := make([]byte, maxAttribute), map[string][]byte{}
	length, err = unix.Listxattr(procPath(fd), buffer)
	if err != nil {
		return nil, err
	}
	for name := range strings.SplitSeq(string(buffer[:max(length-1, 0)]), "\x00") {
		length, err := unix.Getxattr(procPath(fd), name, buffer)
		if err == nil {
			values[name] = bytes.Clone(buffer[:length])
		} else if isACL(name) {
			return nil, err
		}
	}
	return values, nil
}

const accessACL, defaultACL = "system.posix_acl_access", "system.posix_acl_default"

func isACL(name string) bool { return name == accessACL || name == defaultACL }

// masked is the mode for a new file in dir. A default ACL takes the umask's place.
func masked(dir int, mode, umask uint32) uint32 {
	if mode&umask == 0 {
		return mode
	} else if length, _ := unix.Getxattr(procPath(dir), defaultACL, nil); length > 0 {
		return mode
	}
	return mode &^ umask
}
