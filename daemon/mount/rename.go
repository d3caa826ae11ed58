package mount

import (
	"errors"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// A renaming is one call of rename. A file never changes vats by it: its new directory is made where it is.
type renaming struct {
	pool     *pool
	intents  *intents
	daemon   *client.Client
	who      *caller
	flags    uint
	from, to entry
	// What the vats have under each name.
	sources, replaced []found
}

func (t *tree) Rename(_ <-chan struct{}, in *fuse.RenameIn, fromName, toName string) fuse.Status {
	p := t.pool
	fromDir, toDir := p.nodes.node(in.NodeId), p.nodes.node(in.Newdir)
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return fuse.EINVAL
	} else if fromDir == nil || toDir == nil {
		return status(unix.ESTALE)
	}
	r := renaming{pool: p, intents: t.intents, daemon: t.placer.daemon, who: p.callers.of(&in.InHeader), flags: uint(in.Flags)}
	err := r.run(link{fromDir, fromName}, link{toDir, toName})
	if err == nil && r.sources[0].IsDir() && in.Flags&unix.RENAME_EXCHANGE == 0 {
		t.placer.awaitClasses(r.from.path)
	}
	return status(err)
}

func (r *renaming) run(from, to link) error {
	p := r.pool
	paths := []string{vat.Join(p.nodes.sight(from.dir).path, from.name), vat.Join(p.nodes.sight(to.dir).path, to.name)}
	resume, err := deferMoves(p.branches(), paths...)
	defer resume()
	if err != nil {
		return err
	}
	source, cfg := p.nodes.child(from).node, p.current.Load().Config
	if source == nil || source.isDir() || !rules.KinshipOf(cfg, paths[0]).Alone() || !rules.KinshipOf(cfg, paths[1]).Alone() {
		p.restoreAside()
	}
	defer p.lockForRename(from, to)()
	if r.from, err = p.entry(from.dir, from.name); err != nil {
		return err
	} else if r.to, err = p.entry(to.dir, to.name); err != nil {
		return err
	}
	for _, n := range []*node{from.dir, to.dir, p.nodes.child(from).node, p.nodes.child(to).node} {
		if n != nil {
			defer p.nodes.changed(n, nil)
		}
	}
	for range raceTries {
		if err = r.try(); !errors.Is(err, errMoved) {
			return err
		}
	}
	return unix.EBUSY
}

// lockForRename keeps other calls out of both directories, or out of all if a directory's path is to change.
func (p *pool) lockForRename(from, to link) (unlock func()) {
	stripes := []int{p.stripe(from.dir), p.stripe(to.dir)}
	for _, at := range []link{from, to} {
		if n := p.nodes.child(at).node; n != nil && n.isDir() {
			for i := range p.stripes {
				stripes = append(stripes, i)
			}
		}
	}
	slices.Sort(stripes)
	stripes = slices.Compact(stripes)
	for _, i := range stripes {
		p.stripes[i].Lock()
	}
	return func() {
		for _, i := range stripes {
			p.stripes[i].Unlock()
		}
	}
}

func (r *renaming) try() (err error) {
	p := r.pool
	if r.sources, err = p.find(r.from.path, p.nodes.child(r.from.link)); err != nil {
		return err
	} else if r.replaced, err = p.find(r.to.path, p.nodes.child(r.to.link)); err != nil && !absent(err) {
		return err
	}
	isDir, taken := r.sources[0].IsDir(), len(r.replaced) > 0
	err = p.permit(r.who, r.from.path, r.to.path)
	if isDir && err == nil {
		err = p.permit(r.who, inside(r.from.path), inside(r.to.path))
	}
	switch {
	case err != nil:
		return err
	case r.flags&unix.RENAME_EXCHANGE != 0:
		return r.exchange()
	case taken && r.flags&unix.RENAME_NOREPLACE != 0:
		return unix.EEXIST
	case taken && !isDir && r.replaced[0].IsDir():
		return unix.EISDIR
	}
	// The vats have been asked, and not all file systems take the flag.
	r.flags = 0
	var remains *sharedFD
	if taken {
		remains = hold(r.to.path, &r.replaced[0])
	}
	var done bool
	if isDir {
		done, err = r.moveDir()
	} else {
		done, err = r.moveFile()
	}
	if !done {
		remains.drop()
		return err
	}
	p.nodes.unlink(r.to.link, remains)
	p.nodes.swap(r.from.link, r.to.link, time.Now().UnixNano())
	return err
}

func renameBelow(root int, from, to string, flags uint) error {
	return withParent(root, from, func(fromDir int, fromName string) error {
		return withParent(root, to, func(toDir int, toName string) error { return unix.Renameat2(fromDir, fromName, toDir, toName, flags) })
	})
}

// renameOn renames on one vat. It gives errMoved if the source has left, or the new directory was lacking.
func (r *renaming) renameOn(b *branch) error {
	from, to, flags := r.from.path, r.to.path, r.flags
	rename := func(root int) error { return renameBelow(root, from, to, flags) }
	err := b.do(change.as(r.who), rename)
	if absent(err) {
		if err := r.pool.mirror(b, r.to.dir, r.to.dirPath); err != nil {
			return err
		}
		err = b.do(change.as(r.who), rename)
	}
	if absent(err) {
		return errMoved
	}
	return err
}

// exchange swaps two names, which only one file system can do in one step.
func (r *renaming) exchange() error {
	if len(r.replaced) == 0 {
		return unix.ENOENT
	} else if len(r.sources) > 1 || len(r.replaced) > 1 || r.sources[0].on != r.replaced[0].on {
		return unix.EINVAL // as from any file system that cannot
	}
	err := r.renameOn(r.sources[0].on)
	if err == nil {
		r.pool.nodes.swap(r.from.link, r.to.link, time.Now().UnixNano())
	}
	return err
}

// moveFile renames the file, and then removes what other vats have under either name. In
// that order a move that is under way always finds one copy left, and a crash does too.
func (r *renaming) moveFile() (done bool, err error) {
	file, path := r.sources[0], r.to.path
	steps := intent{To: api.Path(path), Inode: file.Ino, Born: file.born, Replaces: versionsOf(r.replaced)}
	for _, f := range r.sources[1:] {
		if f.version() != file.version() {
			steps.From, steps.Follow = api.Path(r.from.path), append(steps.Follow, followerOf(f))
		}
	}
	var note *intent
	if len(steps.Follow) > 0 || slices.ContainsFunc(r.replaced, func(old found) bool { return old.on != file.on }) {
		if err := r.prepareToReplace(file); err != nil {
			return false, err
		}
		// Two disks keep no order between them: the old version must not go before the new one is safe.
		if from := r.from.path; file.IsRegular() {
			err = file.on.do(change, func(root int) error { return syncPath(root, from) })
		}
		if absent(err) {
			return false, errMoved
		} else if err != nil && !errors.Is(err, unix.EACCES) {
			return false, err
		}
		note, err = r.intents.record(file.on, steps)
		// With no record, as on a full disk, only its date would tell the new version after a crash.
		if err != nil && slices.ContainsFunc(r.replaced, func(old found) bool { return !old.ModTime().Before(file.ModTime()) }) {
			return false, err
		}
	}
	if err := r.renameOn(file.on); err != nil {
		r.intents.end(note, !errors.Is(err, errAway))
		return false, err
	}
	var dropErr error
	if len(r.replaced) > 0 {
		dropErr = r.pool.dropReplaced(file.id(), path, steps.Replaces, note != nil, r.who)
	}
	// Older namesakes go along and stay hidden. Nobody has asked for them to be removed.
	err = errors.Join(dropErr, r.pool.renameFollowers(&steps, r.who))
	// The rename has happened, and the record sees to the rest.
	if r.intents.end(note, err == nil); err != nil {
		r.pool.log.Warn("a rename has not reached all vats", "from", r.from.path, "to", path, "error", err)
	}
	twins := slices.DeleteFunc(r.sources[1:], func(f found) bool { return f.version() != file.version() })
	if _, err := r.pool.removeCopies(r.from, twins, r.who); err != nil {
		r.pool.log.Warn("another vat still has a renamed file's old name", "path", r.from.path, "error", err)
	}
	return true, nil
}

// moveDir renames a directory on every vat that has it, or on none.
func (r *renaming) moveDir() (done bool, err error) {
	from, to, copies := r.from.path, r.to.path, dirsOf(r.sources)
	if len(r.replaced) > 0 {
		if err := checkEmpty(to, r.replaced); err != nil {
			return false, err
		}
	}
	var note *intent
	if first := copies[0]; len(copies) > 1 {
		// Without a record a crash would leave files under both names, and lose none.
		steps := intent{From: api.Path(from), To: api.Path(to), Inode: first.Ino, Born: first.born}
		for _, f := range copies[1:] {
			steps.Follow = append(steps.Follow, followerOf(f))
		}
		note, _ = r.intents.record(first.on, steps)
	}
	var renamed []*branch
	for _, f := range copies {
		err = r.renameOn(f.on)
		if err == nil {
			renamed = append(renamed, f.on)
		} else if !errors.Is(err, errMoved) || len(renamed) == 0 { // a later copy may have been pruned
			undone := !errors.Is(err, errAway)
			for _, b := range slices.Backward(renamed) {
				undone = b.do(change, func(root int) error { return renameBelow(root, to, from, 0) }) == nil && undone
			}
			r.intents.end(note, undone)
			return false, err
		}
	}
	// What stays of these is an empty copy of the same directory.
	_, _ = r.pool.removeCopies(r.to, slices.DeleteFunc(dirsOf(r.replaced), func(f found) bool { return slices.Contains(renamed, f.on) }), r.who)
	if note != nil {
		r.intents.end(note, r.pool.syncDir(r.to.dirPath) == nil)
	}
	return true, nil
}
