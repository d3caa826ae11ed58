package versions

import (
	"context"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

// readWait is how long callers wait for a vat's notes. After that the vat counts as away until they are read.
const readWait = 3 * time.Second

// A Shelf has the books of a node's vats. Its zero value is ready, and safe for concurrent use.
type Shelf struct {
	mu    sync.Mutex
	slots map[string]*slot // by vat
}

type slot struct {
	book    *Book
	reading chan struct{} // nil unless the file is being read; closed when it has been
	since   time.Time
}

// Book returns a vat's book, which it reads from the disk the first time; nil if that cannot be done.
// It stays in memory while the vat is away.
func (s *Shelf) Book(ctx context.Context, k *keeper.Keeper) *Book {
	book, reading, since := s.look(k)
	if reading == nil {
		return book
	}
	wake.After(ctx, readWait-time.Since(since), reading)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.slots[k.Name()].book
}

// look starts to read the book if that is due.
func (s *Shelf) look(k *keeper.Keeper) (_ *Book, reading chan struct{}, since time.Time) {
	status := k.Status()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.slots == nil {
		s.slots = map[string]*slot{}
	}
	at := s.slots[k.Name()]
	if at == nil {
		at = &slot{}
		s.slots[k.Name()] = at
	}
	if b := at.book; b != nil && (b.keeper != k || status.ID != "" && status.ID != b.diskID) {
		at.book = nil
	}
	if at.book == nil && at.reading == nil && (status.ID != "" || status.State == api.StateScanning) {
		at.reading, at.since = make(chan struct{}), time.Now()
		go s.read(k, at)
	}
	return at.book, at.reading, at.since
}

func (s *Shelf) read(k *keeper.Keeper, at *slot) {
	if k.Status().ID == "" { // its keeper has only just started
		_ = k.Refresh(context.Background()) // readBook meets the same trouble
	}
	book, _ := readBook(k) // the vat's state says why it cannot be read
	s.mu.Lock()
	defer s.mu.Unlock()
	close(at.reading)
	at.book, at.reading = book, nil
}
