package mount

import (
	"errors"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

// A maker makes a name in a vat's directory. It returns the open file, or -1.
type maker func(dir int, name string) (fd int, err error)

// makeOn makes an entry on one vat, and first the directories that it lacks.
func (p *pool) makeOn(b *branch, e entry, c call, fn maker) (o opened, err error) {
	for range raceTries {
		o, err = ask(b, c, func(root int) (opened, error) { return makeAt(b, root, e.path, fn) })
		if !absent(err) {
			break
		} else if err := p.mirror(b, e.dir, e.dirPath); err != nil {
			return o, err
		}
	}
	return o, err
}

func makeAt(b *branch, root int, path string, fn maker) (o opened, _ error) {
	o.on = b
	err := withParent(root, path, func(dir int, name string) (err error) {
		if o.fd, err = fn(dir, name); err != nil {
			return err
		} else if o.fd < 0 {
			o.stat, err = statAt(dir, name)
		} else if o.stat, err = statAt(o.fd, ""); err != nil {
			closeFD(o.fd)
		} else {
			o.parent, _ = statAt(dir, "") // or else it is asked for later
		}
		return err
	})
	// By the time that a late vat has made the file, another has it too.
	made := o.found
	o.undo = func() {
		if root, err := b.open(); err == nil {
			defer root.drop()
			_, _ = removeCopy(root.dir.fd, path, &made) // if it stays, it is the older of the two
		}
	}
	return o, err
}

// callersFault reports whether another vat would fail a new name just the same.
func callersFault(err error) bool {
	return slices.ContainsFunc([]error{unix.EEXIST, unix.EACCES, unix.ENAMETOOLONG, unix.EINVAL, unix.EDQUOT, unix.EMFILE},
		func(kind error) bool { return errors.Is(err, kind) })
}

// make makes an entry on the vat that choose picks, and picks again if that vat fails.
func (p *pool) make(e entry, who *caller, choose func(failed []*branch) (*branch, error), fn maker) (o opened, err error) {
	var failed []*branch
	for {
		b, refusal := choose(failed)
		if refusal != nil && (err == nil || errors.Is(err, errAway)) {
			return o, refusal
		} else if refusal != nil {
			return o, err
		}
		c := look
		if len(failed) == len(p.branches())-1 { // there is no other to turn to
			c = change
		}
		o, err = p.makeOn(b, e, c.as(who), fn)
		p.nodes.changed(e.dir, &found{b, o.parent})
		if err == nil || callersFault(err) {
			return o, err
		}
		failed = append(failed, b)
	}
}

func (t *tree) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	flags, mode, umask := openFlags(in.Flags), in.Mode&^typeBits, in.Umask
	err := t.createFile(in, name, true, out, func(dir int, name string) (int, error) {
		return openBelow(dir, name, flags|unix.O_CREAT|unix.O_EXCL, masked(dir, mode, umask))
	})
	if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
		err = unix.ESTALE // it has just been made on the vat itself; the kernel will open that
	}
	return status(err)
}

// Tmpfile places a file that has no name yet as it would any other in that directory.
func (t *tree) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	flags, mode, umask := openFlags(in.Flags)|int(in.Flags&unix.O_EXCL), in.Mode&^typeBits, in.Umask
	return status(t.createFile(in, anyName, false, out, func(dir int, _ string) (int, error) {
		return openBelow(dir, "", flags|unix.O_TMPFILE, masked(dir, mode, umask))
	}))
}

// anyName stands for a file in a directory, where only the directory is known.
const anyName = "unnamed"

func (t *tree) createFile(in *fuse.CreateIn, name string, named bool, out *fuse.CreateOut, fn maker) error {
	who := t.pool.callers.of(&in.InHeader)
	return t.pool.inDir(in.NodeId, name, func(e entry) error {
		if err := t.pool.permit(who, e.path); err != nil {
			return err
		}
		if named && in.Flags&unix.O_TRUNC == 0 {
			if err := t.placer.checkUnused(e.path, in.Flags&unix.O_EXCL != 0); err != nil {
				return err
			}
		}
		o, err := t.pool.make(e, who, func(failed []*branch) (*branch, error) { return t.placer.place(e.path, who, failed) }, fn)
		if err != nil {
			return err
		} else if !named {
			e.link = link{}
		}
		n := t.pool.nodes.bind(e.link, e.dirPath, &o.found)
		n.plain.Store(true)
		fillEntry(&out.EntryOut, n, &o.found)
		return t.hand(&handle{node: n, who: who, created: true}, o, openFlags(in.Flags), &out.OpenOut)
	})
}

// makeEntry makes something that is not opened.
func (t *tree) makeEntry(in *fuse.InHeader, name string, kind uint32, out *fuse.EntryOut, fn func(dir int, name string) error) fuse.Status {
	who := t.pool.callers.of(in)
	return status(t.pool.inDir(in.NodeId, name, func(e entry) error {
		if err := t.pool.permit(who, e.path); err != nil {
			return err
		}
		choose := func(failed []*branch) (*branch, error) {
			if kind == unix.S_IFREG {
				return t.placer.place(e.path, who, failed)
			}
			return t.placer.placeOther(e, kind == unix.S_IFDIR, who, failed)
		}
		o, err := t.pool.make(e, who, choose, func(dir int, name string) (int, error) { return -1, fn(dir, name) })
		if err == nil {
			f := merge([]found{o.found})
			fillEntry(out, t.pool.nodes.bind(e.link, e.dirPath, &f), &f)
		}
		return err
	}))
}

func (t *tree) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	mode, umask := in.Mode, in.Umask
	return t.makeEntry(&in.InHeader, name, unix.S_IFDIR, out, func(dir int, name string) error { return unix.Mkdirat(dir, name, masked(dir, mode, umask)) })
}

func (t *tree) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	mode, umask, device := in.Mode, in.Umask, int(in.Rdev)
	return t.makeEntry(&in.InHeader, name, mode&typeBits, out, func(dir int, name string) error {
		return unix.Mknodat(dir, name, masked(dir, mode, umask), device)
	})
}

func (t *tree) Symlink(_ <-chan struct{}, in *fuse.InHeader, text, name string, out *fuse.EntryOut) fuse.Status {
	return t.makeEntry(in, name, unix.S_IFLNK, out, func(dir int, name string) error { return unix.Symlinkat(text, dir, name) })
}

// Link makes the new name on the file's own vat.
func (t *tree) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	p, who := t.pool, t.pool.callers.of(&in.InHeader)
	n := p.nodes.node(in.Oldnodeid)
	if n == nil {
		return status(unix.ESTALE)
	}
	return status(p.inDir(in.NodeId, name, func(e entry) error {
		s := p.nodes.sight(n) // the kernel's lock on the file keeps it from being renamed
		if err := p.permit(who, s.path, e.path); err != nil {
			return err
		}
		defer p.nodes.changed(e.dir, nil)
		resume, err := deferMoves(p.branches(), s.path) // or the two names could end up as two files
		defer resume()
		if err != nil {
			return err
		}
		for range raceTries {
			f, err := reach(p, s, change.as(who), func(from target) (found, error) {
				o, err := makeAt(from.on, from.root, e.path, func(dir int, name string) (int, error) {
					return -1, unix.Linkat(unix.AT_FDCWD, procPath(from.fd), dir, name, unix.AT_SYMLINK_FOLLOW)
				})
				return o.found, err
			})
			if err == nil {
				fillEntry(out, p.nodes.bind(e.link, e.dirPath, &f), &f)
			}
			if !absent(err) {
				return err
			} else if err := p.mirror(f.on, e.dir, e.dirPath); err != nil {
				return err
			}
			s = p.nodes.sight(n)
		}
		return unix.ENOENT
	}))
}

// inside is the path of some file in a directory, by which the directory's class can be told.
func inside(dir string) string { return vat.Join(dir, anyName) }
