package mount

import (
	"errors"

	"golang.org/x/sys/unix"
)

// errMoved says that a node's file is not where it was last seen.
var errMoved = errors.New("the file has left its vat")

// A target is a node's file on a vat.
type target struct {
	found
	fd   int    // perhaps opened with O_PATH
	root int    // of its vat
	path string // if it was reached by its name
	lost bool   // it was not, because others have removed it
}

// reach runs fn on a node's file, wherever a move has taken it; for a directory, on its
// first copy. ESTALE makes the kernel look the name up again and repeat the call.
func reach[T any](p *pool, s sighting, c call, fn func(target) (T, error)) (value T, err error) {
	for range raceTries {
		if !s.named {
			break
		}
		if !s.isDir() {
			value, err = reachByName(s.file.on, s, c, fn)
			if !errors.Is(err, errMoved) && !s.file.on.isMissing(err) {
				return value, err
			}
		}
		copies, err := p.find(s.path, s)
		switch {
		case err != nil && !absent(err):
			return value, err
		case err != nil || !p.nodes.follow(s.node, &copies[0]):
			p.nodes.lose(s.node, s.at)
		case s.isDir():
			value, err = reachByName(copies[0].on, s, c, fn)
			if !errors.Is(err, errMoved) {
				return value, err
			}
		}
		s = p.nodes.sight(s.node)
	}
	return reachHeld(p, s.node, c, fn)
}

func reachByName[T any](on *branch, s sighting, c call, fn func(target) (T, error)) (T, error) {
	return ask(on, c, func(root int) (value T, _ error) {
		fd, err := openBelow(root, s.path, unix.O_PATH, 0)
		if absent(err) {
			return value, errMoved
		} else if err != nil {
			return value, err
		}
		defer closeFD(fd)
		t := target{found: found{on: on}, fd: fd, root: root, path: s.path}
		t.stat, err = statAt(fd, "")
		if err != nil {
			return value, err
		} else if t.Mode&typeBits != s.kind || !s.isDir() && t.id() != s.file {
			return value, errMoved
		}
		return fn(t)
	})
}

// reachHeld is reach for a file that is open, or has just been replaced.
func reachHeld[T any](p *pool, n *node, c call, fn func(target) (T, error)) (value T, err error) {
	held, on, lost := p.nodes.held(n)
	if held == nil {
		return value, unix.ESTALE
	}
	if on == nil { // a directory, which stays on no vat
		defer held.drop()
		t := target{fd: held.fd}
		t.stat, err = statAt(held.fd, "")
		if err == nil {
			err = c.who.act(func() error {
				value, err = fn(t)
				return err
			})
		}
		return value, err
	}
	return askHeld(on, held, c, func(t target) (T, error) {
		t.lost = lost
		return fn(t)
	})
}

// askHeld runs fn on an open file, and drops it.
func askHeld[T any](on *branch, held *sharedFD, c call, fn func(target) (T, error)) (T, error) {
	// The call may begin after it has been given up on, or never, so it takes the descriptor only if that is still to be had.
	offer := make(chan *sharedFD, 1)
	offer <- held
	close(offer)
	defer func() { (<-offer).drop() }()
	return ask(on, c, func(root int) (value T, err error) {
		held := <-offer
		if held == nil {
			return value, errAway
		}
		defer held.drop()
		t := target{found: found{on: on}, fd: held.fd, root: root}
		t.stat, err = statAt(held.fd, "")
		if err != nil {
			return value, err
		}
		return fn(t)
	})
}

// alter runs fn on a node's file, or on every copy of a directory, and describes it afterwards.
func (p *pool) alter(s sighting, who *caller, fn func(fd int) error) (found, error) {
	if !s.named {
		return p.alterOne(s, who, fn)
	} else if !s.isDir() {
		return p.alterFile(s, who, fn)
	}
	copies, err := p.find(s.path, s)
	if err != nil {
		return found{}, err
	} else if !copies[0].IsDir() {
		return found{}, unix.ESTALE
	}
	defer p.nodes.changed(s.node, nil)
	// The first copy decides, as it is the one that the tree shows.
	for i, f := range dirsOf(copies) {
		err := f.on.do(change.as(who), func(root int) error { return withPath(root, s.path, fn) })
		if err != nil && i == 0 && !absent(err) {
			return found{}, err
		}
	}
	return p.describe(s)
}

func (p *pool) alterFile(s sighting, who *caller, fn func(fd int) error) (found, error) {
	// A change between a move's last look and its unlink would be lost with the original.
	copies, resume, err := p.findAtRest(s.path, s)
	defer resume()
	if errors.Is(err, unix.EBUSY) { // any other is met again
		return found{}, err
	}
	after, err := p.alterOne(s, who, fn)
	if err != nil || len(copies) < 2 || after.id() != copies[0].id() || after.ModTime().After(copies[0].ModTime()) {
		return after, err
	}
	// A move that was cut short has left two. Unless this one is newer now, either may be the one that stays.
	for _, twin := range copies[1:] {
		if twin.version() == copies[0].version() {
			_ = twin.on.do(change.as(who), func(root int) error { return withPath(root, s.path, fn) }) // the one that shows decides
		}
	}
	return after, nil
}

func (p *pool) alterOne(s sighting, who *caller, fn func(fd int) error) (found, error) {
	return reach(p, s, change.as(who), func(t target) (_ found, err error) {
		if err := fn(t.fd); err != nil {
			return t.found, err
		}
		t.stat, err = statAt(t.fd, "")
		return t.found, err
	})
}

// describe returns a node's attributes.
func (p *pool) describe(s sighting) (found, error) {
	if !s.isDir() || !s.named {
		return reach(p, s, look, func(t target) (found, error) { return t.found, nil })
	}
	copies, err := p.find(s.path, s)
	if absent(err) && s.node == p.nodes.root { // with every vat away, the tree is empty
		var empty found
		empty.Mode, empty.Nlink = unix.S_IFDIR|0o755, 1
		return empty, nil
	} else if absent(err) || err == nil && !copies[0].IsDir() {
		return found{}, unix.ESTALE
	} else if err != nil {
		return found{}, err
	}
	return merge(copies), nil
}
