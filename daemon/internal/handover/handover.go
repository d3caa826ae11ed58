// Package handover keeps the mount from renaming or removing a file while a move has it on two vats.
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
		_ = unix.Flock(l.fd, unix.LOCK_UN) // a child that is just being started shares the descriptor
		_ = unix.Close(l.fd)               // nothing was written to it
	}
}

// try gives vat.ErrBusy or no error: a vat that cannot be locked at all must not stop moves or renames.
func try(dir int, path string, how int) (Lock, error) {
	fd, err := unix.Openat(dir, path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	lock := Lock{fd, err == nil}
	if lock.held && errors.Is(unix.Flock(fd, how|unix.LOCK_NB), unix.EWOULDBLOCK) {
		lock.Release()
		return Lock{}, vat.ErrBusy
	}
	return lock, nil
}

// Defer keeps moves from ending on the vat whose directory is root. It gives vat.ErrBusy while one is.
func Defer(root int) (Lock, error) { return try(root, ".vatd", unix.LOCK_SH) }

// Begin waits until a move from the vat at path may end.
func Begin(ctx context.Context, path string) (lock Lock, err error) {
	Await(ctx, func() bool {
		lock, err = try(unix.AT_FDCWD, path+"/.vatd", unix.LOCK_EX)
		return err == nil
	})
	return lock, err
}

// Await calls attempt until it succeeds or ctx ends. It polls, since a flock that blocks cannot be given up.
func Await(ctx context.Context, attempt func() bool) {
	for !attempt() && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}
