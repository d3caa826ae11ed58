// Package handover keeps the mount from renaming, removing or changing a file while a move has it on two vats.
// The copy would show under the old name until it was retracted, and could be appended to.
//
// The lock is a flock on the .vatd directory of the move's source, so it ends with its process.
package handover

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

// A Lock is held until Release. The zero Lock holds nothing.
type Lock struct {
	fd   int
	held bool
}

// Release may be called once.
func (l Lock) Release() {
	if l.held {
		Resume(l.fd)         // a child that is just being started shares the descriptor
		_ = unix.Close(l.fd) // nothing was written to it
	}
}

// try gives vat.ErrBusy or no error: a vat that cannot be locked at all must not stop moves or renames.
func try(ownDir, how int) error {
	if errors.Is(unix.Flock(ownDir, how|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return vat.ErrBusy
	}
	return nil
}

// Defer keeps moves from ending on the vat whose .vatd directory is open as ownDir. It gives vat.ErrBusy while one is.
func Defer(ownDir int) error { return try(ownDir, unix.LOCK_SH) }

// Resume undoes Defer.
func Resume(ownDir int) { _ = unix.Flock(ownDir, unix.LOCK_UN) } // closing the directory does so too

// Begin waits until a move from the vat at path may end. It is given the files, or the bundle, that move.
func Begin(ctx context.Context, path string, moving []string) (Lock, error) {
	fd, err := unix.Open(path+"/.vatd", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	lock := Lock{fd, err == nil}
	var busy error
	Await(ctx, func() bool {
		busy = try(fd, unix.LOCK_EX)
		return busy == nil
	})
	if busy != nil {
		lock.Release()
		return Lock{}, busy
	}
	for _, path := range moving {
		mark(fd, path)
	}
	return lock, nil
}

// Await calls attempt until it succeeds or ctx ends. It polls, since a flock that blocks cannot be given up.
func Await(ctx context.Context, attempt func() bool) {
	for !attempt() && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}
