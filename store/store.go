// Package store keeps a node's state in one bbolt file: the index of each
// vat's files, a bounded log of decisions, and small typed records such as
// plans and histories. It touches nothing outside its directory.
//
// All of it can be lost. A file that turns out to be damaged is set aside and
// replaced by an empty one, and one that cannot be written is carried on in
// memory, so that neither keeps the node from freeing space.
package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"sync"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/vatd-project/vatd/store/internal/packed"
)

const (
	fileName = "vatd.db"
	// format numbers the layout that docs/formats.md describes.
	format = 2
)

var (
	metaBucket = []byte("meta")
	formatKey  = []byte("format")
	vatsBucket = []byte("vats")
	logBucket  = []byte("log")
)

// ErrReplaced means that the file was damaged and has been replaced by an
// empty one. Every Index has to be opened again.
var ErrReplaced = errors.New("the index was damaged and is being rebuilt")

var (
	errNewer     = errors.New("newer than this vatd can read; upgrade vatd, or move the file away to rebuild the index without its history")
	errClosed    = errors.New("the store is closed")
	errUnchanged = errors.New("nothing to commit")
)

// A Store is an open state directory. It is safe for concurrent use.
type Store struct {
	path string
	lock *os.File

	// Transactions hold mu for reading; whatever swaps db holds it for writing.
	mu         sync.RWMutex
	db         *bolt.DB
	file       *os.File // under db
	unchecked  bool     // the pages are checked whenever a file is attached
	generation int      // counts the replacements

	// commits is held from the start of an index's commit until its counts are in memory; see Steady.
	commits sync.RWMutex

	troubleMu sync.Mutex
	trouble   Trouble

	feed logFeed
}

// Trouble is what has gone wrong with the file.
type Trouble struct {
	// Unwritable is why the state lives in memory for now; nil when it is on disk.
	Unwritable error
	// Damage is why the file was last set aside; nil if it never was.
	Damage error
}

// Open opens the store in dir, and makes it if need be. It fails at once if
// another process has it open.
func Open(dir string) (*Store, error) {
	s := &Store{path: filepath.Join(dir, fileName)}
	err := os.MkdirAll(dir, 0o750)
	if err == nil {
		err = s.takeLock(dir)
	}
	if err == nil {
		s.unchecked = !s.takeCleanMark()
		err = s.openDisk()
	}
	switch {
	case errors.Is(err, packed.ErrDamaged):
		err = s.setAside(err)
	case unwritable(err):
		err = s.moveToMemory(err)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", s.path, err), s.Close())
	}
	return s, nil
}

var errLocked = errors.New("another vatd is using it; stop that one, or give this one its own state_dir")

// takeLock locks the directory, which unlike the file is never replaced.
func (s *Store) takeLock(dir string) (err error) {
	if s.lock, err = os.Open(dir); err != nil {
		return err
	}
	if errors.Is(syscall.Flock(int(s.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		return errLocked
	}
	return nil
}

func (s *Store) openDisk() error {
	file, err := os.OpenFile(s.path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return s.attach(file)
}

// attach opens file as the database, and takes it over.
func (s *Store) attach(file *os.File) error {
	var db *bolt.DB
	err := recoverDamage(func() (err error) {
		db, err = bolt.Open(s.path, 0o600, &bolt.Options{
			Timeout:         200 * time.Millisecond,
			FreelistType:    bolt.FreelistMapType,
			InitialMmapSize: 1 << 30, // remapping stops every reader
			NoStatistics:    true,
			OpenFile:        func(string, int, os.FileMode) (*os.File, error) { return file, nil },
		})
		if _, system := errors.AsType[syscall.Errno](err); errors.Is(err, bolterrors.ErrTimeout) {
			return errLocked
		} else if err != nil && !system {
			return fmt.Errorf("%w: %w", packed.ErrDamaged, err)
		} else if err != nil {
			return err
		}
		db.AllocSize = 1 << 20
		return prepare(db, file, s.unchecked)
	})
	if err != nil {
		if db != nil {
			_ = recoverDamage(db.Close) // the first error says more
		}
		_ = file.Close()
		return err
	}
	s.db, s.file = db, file
	return nil
}

// prepare checks the length and format of a file, and lays out a new one.
func prepare(db *bolt.DB, file *os.File, unchecked bool) error {
	err := db.Update(func(tx *bolt.Tx) error {
		if info, err := file.Stat(); err != nil {
			return err
		} else if info.Size() < tx.Size() {
			return fmt.Errorf("%w: the file is cut short", packed.ErrDamaged)
		}
		if unchecked {
			if err := checkPages(tx, file); err != nil {
				return err
			}
		}
		if first, _ := tx.Cursor().First(); first == nil {
			return layOut(tx)
		}
		found, err := strconv.Atoi(string(tx.Bucket(metaBucket).Get(formatKey)))
		if found > format {
			return fmt.Errorf("its format, %d, is %w", found, errNewer)
		} else if err != nil || found < 1 {
			return fmt.Errorf("%w: it has no format version", packed.ErrDamaged)
		} else if found < format { // format 2 only adds to format 1
			return putFormat(tx)
		}
		return errUnchanged
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

func layOut(tx *bolt.Tx) error {
	for _, name := range [][]byte{metaBucket, vatsBucket, logBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return putFormat(tx)
}

func putFormat(tx *bolt.Tx) error {
	return tx.Bucket(metaBucket).Put(formatKey, []byte(strconv.Itoa(format)))
}

// Close waits for transactions to end, and releases the directory.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.db != nil {
		if err, s.db = recoverDamage(s.db.Close), nil; err == nil && s.Trouble().Unwritable == nil {
			s.leaveCleanMark()
		}
	}
	if s.lock != nil {
		_ = syscall.Flock(int(s.lock.Fd()), syscall.LOCK_UN) // a child that is just being started shares the descriptor
		err, s.lock = errors.Join(err, s.lock.Close()), nil
	}
	return err
}

// Trouble says what has gone wrong with the file. It never waits for the disk.
func (s *Store) Trouble() Trouble {
	s.troubleMu.Lock()
	defer s.troubleMu.Unlock()
	return s.trouble
}

// recoverDamage turns the panics and memory faults of a damaged file into errors.
func recoverDamage(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: %v", packed.ErrDamaged, r)
		}
	}()
	return fn()
}

// anyGeneration is for transactions that do not depend on earlier ones.
const anyGeneration = -1

// commitError marks a failure to write, as opposed to one of the caller's.
type commitError struct{ error }

// transact runs fn in a transaction. A writing fn may be run twice, and returns
// errUnchanged to skip the commit.
func (s *Store) transact(generation int, write bool, fn func(*bolt.Tx) error) error {
	db, err := s.attempt(generation, write, fn)
	if failed, ok := errors.AsType[commitError](err); ok {
		if err = s.swap(db, func() error { return s.moveToMemory(failed.error) }); err == nil {
			db, err = s.attempt(generation, write, fn)
		}
	}
	if errors.Is(err, packed.ErrDamaged) {
		return errors.Join(ErrReplaced, s.swap(db, func() error { return s.setAside(err) }))
	}
	return err
}

func (s *Store) attempt(generation int, write bool, fn func(*bolt.Tx) error) (*bolt.DB, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.db == nil {
		return nil, errClosed
	} else if generation != anyGeneration && generation != s.generation {
		return nil, ErrReplaced
	}
	return s.db, recoverDamage(func() error {
		tx, err := s.db.Begin(write)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only after a commit
		if err := fn(tx); errors.Is(err, errUnchanged) {
			return nil
		} else if err != nil || !write {
			return err
		}
		if err := tx.Commit(); err != nil {
			return commitError{err}
		}
		return nil
	})
}

// swap runs change with no transaction open, unless another caller has already
// replaced the database that failed.
func (s *Store) swap(failed *bolt.DB, change func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db != failed {
		return nil
	}
	return change()
}
