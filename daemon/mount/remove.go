package mount

import (
	"errors"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// removeCopy removes the name, if it still leads to that file or empty directory. It describes the directory above as it is then.
func removeCopy(root int, path string, f *found) (parent stat, _ error) {
	err := withParent(root, path, func(dir int, name string) error {
		now, err := statAt(dir, name)
		if err != nil {
			return err
		} else if now.Ino != f.Ino || now.born != f.born {
			return unix.ENOENT
		}
		flags := 0
		if f.IsDir() {
			flags = unix.AT_REMOVEDIR
			_ = withPath(dir, name, func(fd int) error { removeDraft(fd); return nil }) // the unlink reports any trouble
		}
		err = unix.Unlinkat(dir, name, flags)
		parent, _ = statAt(dir, "") // or else it is asked for later
		return err
	})
	return parent, err
}

// removeCopies removes namesakes, the one that the tree shows last, so that no older one
// ever stands in for it. It reports whether any had gone already, as it may have moved.
func (p *pool) removeCopies(e entry, copies []found, who *caller) (missed bool, _ error) {
	for _, f := range slices.Backward(copies) {
		parent, err := ask(f.on, change.as(who), func(root int) (stat, error) { return removeCopy(root, e.path, &f) })
		if e.dir != nil {
			p.nodes.changed(e.dir, &found{f.on, parent})
		}
		if absent(err) {
			missed = true
		} else if err != nil {
			return missed, err
		}
	}
	return missed, nil
}

// removeVersions removes the files at path that are of the given versions, wherever
// a move has taken them, but for the one that is to stay.
func (p *pool) removeVersions(path string, versions []version, stays fileID, who *caller) (removed []found, _ error) {
	for range raceTries {
		copies, err := p.find(path, sighting{})
		if err != nil && !absent(err) {
			return removed, err
		}
		// If that one has moved too, its copy could be taken for an old version of the same size and date.
		if stays.on != nil && !slices.ContainsFunc(copies, func(f found) bool { return f.id() == stays }) {
			return removed, nil
		}
		copies = slices.DeleteFunc(copies, func(f found) bool { return f.IsDir() || f.id() == stays || !slices.Contains(versions, f.version()) })
		missed, err := p.removeCopies(entry{path: path}, copies, who)
		if removed = append(removed, copies...); err != nil || !missed {
			return removed, err
		}
	}
	return removed, unix.EBUSY
}

func versionsOf(copies []found) (versions []version) {
	for _, f := range copies {
		versions = append(versions, f.version())
	}
	return versions
}

func (t *tree) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	p, who := t.pool, t.pool.callers.of(in)
	return status(p.inDir(in.NodeId, name, func(e entry) error {
		if err := p.permit(who, e.path); err != nil {
			return err
		}
		copies, resume, err := p.findAtRest(e.path, p.nodes.child(e.link))
		defer resume()
		if err != nil {
			return err
		} else if copies[0].IsDir() {
			return unix.EISDIR
		}
		missed, err := p.removeCopies(e, copies, who)
		if err == nil && missed {
			_, err = p.removeVersions(e.path, versionsOf(copies), fileID{}, who)
			p.nodes.changed(e.dir, nil)
		}
		if err == nil {
			p.nodes.unlink(e.link, nil)
		}
		return err
	}))
}

func (t *tree) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	p, who := t.pool, t.pool.callers.of(in)
	return status(p.inDir(in.NodeId, name, func(e entry) error {
		copies, err := p.find(e.path, sighting{})
		if err == nil {
			err = errors.Join(p.permit(who, e.path), checkEmpty(e.path, copies))
		}
		if err != nil {
			return err
		}
		remains := hold(e.path, &copies[0])
		if _, err := p.removeCopies(e, dirsOf(copies), who); err != nil {
			remains.drop()
			return err
		}
		p.nodes.unlink(e.link, remains)
		return nil
	}))
}

// checkEmpty fails unless the tree has a directory at path that is empty on every vat.
func checkEmpty(path string, copies []found) error {
	if !copies[0].IsDir() {
		return unix.ENOTDIR
	}
	names, err := listChanged(nil, branchesOf(dirsOf(copies)), path, nil, time.Time{})
	if slices.ContainsFunc(names, func(l listed) bool { return !hidden(path, l.name) }) {
		return unix.ENOTEMPTY
	}
	return err
}

// hold keeps a file within reach after its name has gone. It returns nil if it cannot.
func hold(path string, f *found) *sharedFD {
	o, err := ask(f.on, look, func(root int) (o opened, err error) {
		o.fd, err = openBelow(root, path, unix.O_PATH, 0)
		return o, err
	})
	if err != nil {
		return nil
	}
	return share(o.fd)
}
