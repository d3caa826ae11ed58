package mount

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/access"
	"github.com/vatd-project/vatd/vat"
)

const (
	ownDir   = ".vatd"
	typeBits = unix.S_IFMT
	// moveGap is less than any move takes between naming its copy and unlinking the
	// original. A search that was quicker than this cannot have missed both.
	moveGap = 100 * time.Microsecond
	// raceTries bounds how often a call starts again because the daemon moved or pruned what it had found.
	raceTries = 5
)

// A pool is the vats, and what the kernel has been told of them.
type pool struct {
	log     *slog.Logger
	nodes   *table
	callers *callers
	current atomic.Pointer[setup]
	// A call that turns a node into a path read-locks its directory's stripe, and a rename locks what it changes.
	stripes [256]sync.RWMutex
}

// A setup is a configuration and its vats. It never changes.
type setup struct {
	*config.Config
	rights   *access.Rights
	branches []*branch // in the order of Config.Vats
}

func (p *pool) branches() []*branch { return p.current.Load().branches }

// install puts a configuration in force.
func (p *pool) install(cfg *config.Config) error {
	rights, err := access.New(cfg)
	if err != nil {
		return err
	}
	old, next := cmp.Or(p.current.Load(), &setup{}), &setup{Config: cfg, rights: rights}
	for _, conf := range cfg.Vats {
		b := old.branch(conf.Name)
		if b == nil || b.path != conf.Path {
			b = &branch{name: conf.Name, path: conf.Path, seed: hashOf(conf.Name), log: p.log}
			b.prepare = func(v *vat.Vat) { p.makeClassDirs(conf.Name, v) }
		}
		next.branches = append(next.branches, b)
	}
	p.current.Store(next)
	each(next.branches, look, func(b *branch, _ int) (struct{}, error) {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.prepared = false // the classes may have changed
		return struct{}{}, nil
	})
	return nil
}

// makeClassDirs makes the directories of the classes that have writers, as place would. They could not do it themselves.
func (p *pool) makeClassDirs(name string, v *vat.Vat) {
	s := p.current.Load()
	for i := range s.Classes {
		class, conf := &s.Classes[i], s.Vat(name)
		owner := s.rights.DirOwner(class)
		if owner == nil || !p.callers.privileged || conf == nil || !class.Accepts(name, conf.Labels) {
			continue
		}
		if err := errors.Join(v.Share(class.Name, *owner), v.MakeDir(class.Name, owner)); err != nil {
			p.log.Warn("a class's directory cannot be opened to its writers", "vat", name, "class", class.Name, "error", err)
		}
	}
}

func (s *setup) branch(name string) *branch {
	if i := slices.IndexFunc(s.branches, func(b *branch) bool { return b.name == name }); i >= 0 {
		return s.branches[i]
	}
	return nil
}

// classOf returns the class of the file at path, or nil.
func (s *setup) classOf(path string) *config.Class { return s.classOn(s.branches, path) }

// classOn is classOf by the reclassifications of only some vats.
func (s *setup) classOn(branches []*branch, path string) *config.Class {
	for at := path; at != ""; at, _ = vat.Split(at) {
		for _, b := range branches {
			if classes := b.reclassed.Load(); classes != nil && s.Class((*classes)[at]) != nil {
				return s.Class(s.Reclassed(path, (*classes)[at]))
			}
		}
	}
	return s.Class(s.ClassOf(path))
}

// permit refuses a caller whom the class of any of the paths does not admit.
func (p *pool) permit(who *caller, paths ...string) error {
	if who == nil {
		return nil
	}
	s := p.current.Load()
	for _, path := range paths {
		if class := s.classOf(path); class != nil && !s.rights.MayUse(who.Caller, class.Name) {
			return unix.EACCES
		}
	}
	return nil
}

func (p *pool) stripe(dir *node) int {
	if dir == nil {
		return 0
	}
	return int(dir.id % uint64(len(p.stripes)))
}

// An entry is a name in a directory, with the paths of both.
type entry struct {
	link
	dirPath, path string
}

// hidden reports whether a name is vatd's own.
func hidden(dir, name string) bool { return name == ownDir && dir == "" || name == draftDir }

func (p *pool) entry(dir *node, name string) (entry, error) {
	s := p.nodes.sight(dir)
	if !s.named {
		return entry{}, unix.ENOENT
	} else if len(name) > unix.NAME_MAX {
		return entry{}, unix.ENAMETOOLONG
	} else if hidden(s.path, name) {
		return entry{}, errHidden
	}
	return entry{link{dir, name}, s.path, vat.Join(s.path, name)}, nil
}

// errHidden is what making one of vatd's own names gives.
const errHidden = unix.EPERM

// inDir runs fn on a name in a directory, whose path stays as it is meanwhile.
func (p *pool) inDir(id uint64, name string, fn func(entry) error) error {
	dir := p.nodes.node(id)
	if dir == nil {
		return unix.ESTALE
	}
	lock := &p.stripes[p.stripe(dir)]
	lock.RLock()
	defer lock.RUnlock()
	e, err := p.entry(dir, name)
	if err != nil {
		return err
	}
	return fn(e)
}

// atNode runs fn on a node, whose path stays as it is meanwhile.
func (p *pool) atNode(id uint64, fn func(sighting) error) error {
	n := p.nodes.node(id)
	if n == nil {
		return unix.ESTALE
	}
	for dir := p.nodes.sight(n).at.dir; ; {
		lock := &p.stripes[p.stripe(dir)]
		lock.RLock()
		s := p.nodes.sight(n)
		if s.at.dir == dir {
			defer lock.RUnlock()
			return fn(s)
		}
		lock.RUnlock()
		dir = s.at.dir
	}
}

// find returns what the vats have at a path, the one that the tree shows first.
// known is the node that has had that name, if any.
func (p *pool) find(path string, known sighting) ([]found, error) {
	began := time.Now()
	copies, err := p.search(path, known)
	if absent(err) && time.Since(began) > moveGap {
		return p.search(path, known)
	}
	return copies, err
}

func (p *pool) search(path string, known sighting) (copies []found, _ error) {
	var away error // of the vat on which the known file was last seen
	for _, a := range statEach(p.branches(), path) {
		if a.err != nil && !absent(a.err) && !errors.Is(a.err, unix.EACCES) && !errors.Is(a.err, unix.ENAMETOOLONG) {
			a.on.missed.Store(new(time.Now()))
		}
		switch {
		case a.err == nil:
			copies = append(copies, found{a.on, a.value})
		case absent(a.err):
		case a.on == known.file.on && errors.Is(a.err, errAway):
			away = a.err
		case a.on == known.file.on, errors.Is(a.err, unix.ENAMETOOLONG), errors.Is(a.err, unix.EMFILE), errors.Is(a.err, unix.ENFILE), errors.Is(a.err, unix.ENOMEM):
			// The file may well be there, and nobody is to make another in its place.
			return nil, a.err
		}
	}
	// It may have been moved before its vat went, as by a drain. No other file stands in for it.
	if away != nil && !slices.ContainsFunc(copies, func(f found) bool { return f.version() == known.version }) {
		return nil, away
	} else if len(copies) == 0 {
		return nil, unix.ENOENT
	}
	slices.SortStableFunc(copies, func(a, b found) int { return precedence(&a, &b, known) })
	return copies, nil
}

// statEach describes a path on each vat.
func statEach(branches []*branch, path string) []answer[stat] {
	return each(branches, look, func(_ *branch, root int) (stat, error) { return statPath(root, path) })
}

// precedence orders namesakes. Directories come first, as their vats do. Of files the
// newest wins, and of a moved file's two copies the one in use, or else the original.
func precedence(a, b *found, known sighting) int {
	switch {
	case a.IsDir() && b.IsDir():
		return 0
	case a.IsDir():
		return -1
	case b.IsDir():
		return 1
	}
	written := func(f *found) int64 {
		if f.id() == known.file {
			return max(f.version().Modified+1, known.renamed)
		}
		return f.version().Modified
	}
	return cmp.Or(cmp.Compare(written(b), written(a)), a.ChangeTime().Compare(b.ChangeTime()))
}

// dirsOf returns the directories among what find has returned.
func dirsOf(copies []found) []found {
	if i := slices.IndexFunc(copies, func(f found) bool { return !f.IsDir() }); i >= 0 {
		return copies[:i]
	}
	return copies
}

func branchesOf(copies []found) (branches []*branch) {
	for _, f := range copies {
		branches = append(branches, f.on)
	}
	return branches
}

// merge describes what find has returned as one file. A directory has its first copy's owner and mode, and the latest dates.
func merge(copies []found) found {
	merged := copies[0]
	for _, f := range dirsOf(copies) {
		merged.Nlink = 1 // which tells find that the subdirectories are not counted
		if f.ModTime().After(merged.ModTime()) {
			merged.Mtime, merged.Mtimensec = f.Mtime, f.Mtimensec
		}
		if f.ChangeTime().After(merged.ChangeTime()) {
			merged.Ctime, merged.Ctimensec = f.Ctime, f.Ctimensec
		}
	}
	return merged
}
