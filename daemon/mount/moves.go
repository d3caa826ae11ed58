package mount

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/handover"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// A moveLock keeps moves from ending on a vat while any call holds it. It stays open as long as the vat's directory.
type moveLock struct {
	*sharedFD

	mu      sync.Mutex
	holders int
}

// openMoveLock returns nil for a vat that cannot be locked, which must not stop renames.
func openMoveLock(root int) *moveLock {
	fd, err := openBelow(root, ownDir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil
	}
	return &moveLock{sharedFD: share(fd)}
}

// take gives vat.ErrBusy while a move is ending. The caller must be using the vat's directory.
func (l *moveLock) take() (*moveLock, error) {
	if l == nil {
		return nil, nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holders == 0 {
		if err := handover.Defer(l.fd); err != nil {
			return nil, err
		}
	}
	l.holders++
	l.use()
	return l, nil
}

// discard undoes take.
func (l *moveLock) discard() {
	if l == nil {
		return
	}
	defer l.drop()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holders--; l.holders == 0 {
		handover.Resume(l.fd)
	}
}

// lockMoves makes one attempt on a vat.
func (b *branch) lockMoves() (*moveLock, error) {
	return ask(b, look, func(int) (*moveLock, error) {
		root, err := b.open()
		if err != nil {
			return nil, err
		}
		defer root.drop()
		return root.moves.take()
	})
}

// isMoving reports whether the move that is ending on the vat has to do with any of the paths.
func (b *branch) isMoving(paths []string) bool {
	affected, _ := ask(b, look, func(root int) (bool, error) { // a vat that does not answer has no files in the tree
		fd, err := openBelow(root, ownDir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
		if err != nil {
			return false, err
		}
		defer closeFD(fd)
		return slices.ContainsFunc(paths, func(path string) bool { return handover.Affects(fd, path) }), nil
	})
	return affected
}

// deferMoves waits for the moves from some vats that are just ending, and lets no other end until resume, which
// is never nil. A move that is stuck holds up other files as long as a hung vat would; for its own it gives EBUSY.
func deferMoves(from []*branch, paths ...string) (resume func(), err error) {
	var held []*moveLock
	waiting, began := slices.Clone(from), time.Now()
	attempt := func() bool {
		waiting = slices.DeleteFunc(waiting, func(b *branch) bool {
			lock, err := b.lockMoves()
			held = append(held, lock)
			return !errors.Is(err, vat.ErrBusy) || time.Since(began) > lookWait && !b.isMoving(paths)
		})
		held = slices.DeleteFunc(held, func(lock *moveLock) bool { return lock == nil })
		return len(waiting) == 0
	}
	if !attempt() {
		ctx, cancel := context.WithTimeout(context.Background(), changeWait)
		defer cancel()
		if handover.Await(ctx, attempt); len(waiting) > 0 {
			err = unix.EBUSY
		}
	}
	return func() {
		for _, lock := range held {
			lock.discard()
		}
	}, err
}

// findAtRest is find, and no move of what it returns can end until resume, which is never nil.
func (p *pool) findAtRest(path string, known sighting) (copies []found, resume func(), err error) {
	// A lone file can only be moved from where it is. Of an object of several
	// files, the originals may have been set aside, and may yet be put back.
	alone := rules.KinshipOf(p.current.Load().Config, path).Alone()
	if home := known.file.on; home != nil && alone {
		if resume, err = deferMoves([]*branch{home}, path); err != nil {
			return nil, resume, err
		}
		copies, err = p.find(path, known)
		if len(copies) == 1 && copies[0].on == home {
			return copies, resume, err
		}
		resume()
	}
	if resume, err = deferMoves(p.branches(), path); err != nil {
		return nil, resume, err
	} else if !alone {
		p.restoreAside()
	}
	copies, err = p.find(path, known)
	return copies, resume, err
}
