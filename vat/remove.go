package vat

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Why a file was left alone.
var (
	ErrChanged = errors.New("it has changed since it was chosen")
	ErrBusy    = errors.New("it is open for writing")
	ErrRecent  = errors.New("it was written too recently to be taken as finished")
	errLocked  = errors.New("it is immutable or append-only")
)

// A Victim is a file as it was when it was chosen.
type Victim struct {
	Path     string
	Inode    uint64
	Modified int64
	// Size, unless 0, is the size that it must have: a writer can put the date back.
	Size int64
	// BornBy, unless 0, is the latest birth time that it may have: a new copy can get the same inode and date.
	BornBy int64
	// MaxLinks, unless 0, is the most names that it may have.
	MaxLinks uint32
	// Settled says that it has not been written for so long that it may go even
	// where no lease can show that nobody has it open.
	Settled bool
	// NoLease is for file systems on which a lease proves nothing.
	NoLease bool
	// Exported says that NFS clients may be writing it. A lease finds only this
	// machine's writers, so it has to be Settled as well.
	Exported bool
}

// Remove unlinks a file, unless it has changed or is open for writing. It
// returns what the file was at that moment.
func (v *Vat) Remove(victim Victim) (Info, error) {
	return v.inspect(victim, func(dir int, name string) error {
		return retryInterrupted(func() error { return unix.Unlinkat(dir, name, 0) })
	})
}

// Removable makes Remove's checks and removes nothing.
func (v *Vat) Removable(victim Victim) (Info, error) {
	return v.inspect(victim, func(dir int, _ string) error {
		// Not every kernel can check this for a capability, so only a plain no counts.
		if err := unix.Faccessat2(dir, ".", unix.W_OK, unix.AT_EACCESS); errors.Is(err, unix.EACCES) || errors.Is(err, unix.EROFS) {
			return err
		}
		return nil
	})
}

// inspect runs act on a victim that passes the checks. A read lease is refused
// exactly when some process has the file open for writing, and while it is held
// nobody can open the file to write.
func (v *Vat) inspect(victim Victim, act func(dir int, name string) error) (Info, error) {
	dir, name, err := v.parent(victim.Path)
	if err != nil {
		return Info{}, v.fail("remove", victim.Path, err)
	}
	leased := false
	if !victim.NoLease {
		fd, err := openat(dir, name, readFlags, 0)
		if err == nil {
			// Closing last also frees the blocks outside the directory's lock.
			defer func() { _ = unix.Close(fd) }()
			_, err = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_RDLCK)
		}
		switch {
		case errors.Is(err, unix.EAGAIN): // from the open, if another program has a write lease
			return Info{}, ErrBusy
		case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE), errors.Is(err, unix.ENOMEM):
			return Info{}, v.fail("remove", victim.Path, err) // a lease is to be had, only not now
		}
		leased = err == nil
	}
	// By name, and last, so that it is this file that the unlink takes.
	info, err := v.statAt(dir, name)
	switch {
	case err != nil:
		return info, v.fail("remove", victim.Path, err)
	case info.Dir || info.Inode != victim.Inode || info.Modified != victim.Modified, victim.MaxLinks > 0 && info.Links > victim.MaxLinks:
		return info, ErrChanged
	case victim.Size != 0 && info.Size != victim.Size, victim.BornBy != 0 && info.Born > victim.BornBy:
		return info, ErrChanged
	case info.Locked:
		return info, errLocked
	case (!leased || victim.Exported) && !victim.Settled:
		return info, ErrRecent
	}
	return info, v.fail("remove", victim.Path, act(dir, name))
}
