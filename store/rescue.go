package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/store/internal/packed"
)

func unwritable(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.EIO)
}

func (s *Store) note(change func(*Trouble)) {
	s.troubleMu.Lock()
	defer s.troubleMu.Unlock()
	change(&s.trouble)
}

// abandon lets go of the database without waiting: after a panic bbolt may
// still hold locks of its own.
func (s *Store) abandon() {
	if db := s.db; db != nil {
		_ = unix.Flock(int(s.file.Fd()), unix.LOCK_UN) // Close does the same, if it gets that far
		go func() { _ = recoverDamage(db.Close) }()
	}
	s.db, s.file = nil, nil
}

// setAside replaces a damaged file with an empty one. The last damaged file is
// kept for whoever wants to look at it.
func (s *Store) setAside(damage error) error {
	s.abandon()
	s.generation++
	s.note(func(t *Trouble) {
		*t = Trouble{Damage: fmt.Errorf("%w; it is kept as %s.damaged", damage, s.path)}
	})
	err := os.Rename(s.path, s.path+".damaged")
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = s.openDisk()
	}
	if err != nil {
		return s.attachCopy(nil, err)
	}
	return nil
}

// Replaced reports whether the index has gone with a damaged file, and has to be opened again.
func (ix *Index) Replaced() bool {
	ix.store.mu.RLock()
	defer ix.store.mu.RUnlock()
	return ix.generation != ix.store.generation
}

// moveToMemory carries on with a copy of the file in memory. A failed commit
// leaves the file as it was before, so the copy is whole.
func (s *Store) moveToMemory(cause error) error {
	if s.Trouble().Unwritable != nil {
		return fmt.Errorf("write the state in memory: %w", cause)
	}
	s.abandon()
	if old, err := os.Open(s.path); err == nil {
		defer old.Close()
		if err := s.attachCopy(old, cause); err == nil || errors.Is(err, errNewer) {
			return err
		}
	}
	s.generation++
	return s.attachCopy(nil, cause)
}

func (s *Store) attachCopy(from *os.File, cause error) error {
	fd, err := unix.MemfdCreate(fileName, unix.MFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("%w, and there is no memory file to use instead: %w", cause, err)
	}
	memory := os.NewFile(uintptr(fd), s.path)
	if from != nil {
		if _, err := io.Copy(memory, from); err != nil {
			return errors.Join(err, memory.Close())
		}
	}
	if err := s.attach(memory); err != nil {
		return err
	}
	s.note(func(t *Trouble) { t.Unwritable = cause })
	return nil
}

// Persist tries to put a store that lives in memory back on disk. It does
// nothing if the store is on disk, or if there is plainly still no room.
func (s *Store) Persist() error {
	if s.Trouble().Unwritable == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db == nil {
		return errClosed
	}
	dir := filepath.Dir(s.path)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	if s.lock == nil {
		if err := s.takeLock(dir); err != nil {
			_ = s.lock.Close() // it was only opened, if that
			s.lock = nil
			return err
		}
	}
	info, err := s.file.Stat()
	if err != nil {
		return err
	}
	var space unix.Statfs_t
	if err := unix.Statfs(dir, &space); err != nil {
		return err
	} else if int64(space.Bavail*uint64(space.Frsize)) < info.Size()+1<<20 {
		return nil
	}
	memory := s.db
	if err := s.writeCopy(io.NewSectionReader(s.file, 0, info.Size())); err != nil {
		return err
	}
	s.note(func(t *Trouble) { t.Unwritable = nil })
	return memory.Close()
}

// writeCopy makes contents the file on disk, and attaches it.
func (s *Store) writeCopy(contents io.Reader) error {
	temp := s.path + ".new"
	file, err := os.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err = io.Copy(file, contents); err == nil {
		// Sync first, so that a power cut leaves the old file or the whole new one.
		if err = file.Sync(); err == nil {
			err = os.Rename(temp, s.path)
		}
	}
	if err != nil {
		return errors.Join(err, file.Close(), os.Remove(temp))
	}
	return s.attach(file)
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", packed.ErrDamaged, fmt.Sprintf(format, args...))
}
