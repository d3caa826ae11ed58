package readload

import (
	"os"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// pause lets the kernel merge a reader's events, and bounds the work spent on
	// them: past one full queue in each pause, the rest are dropped.
	pause = 100 * time.Millisecond
	// maxFiles bounds the files remembered, and so the calls to stat, in one interval.
	maxFiles = 8192

	// An event says that a file was read, not how much of it. These are the bytes
	// that one touch stands for, typically and at most.
	touchTypical = 4 << 20
	touchMost    = 256 << 20
)

// guess is what events suggest was read. A file that was read and closed counts with
// its size. One that is still open counts once in each pause in which it was read.
type guess struct{ closed, open Flow }

// whole is the guess where nothing tells of the page cache.
func (g guess) whole() Flow {
	f := g.closed.Plus(g.open)
	return Flow{max(f.Requests, f.Bytes/Chunk), f.Bytes}
}

// most is the most bytes that the reads can have cost the disk.
func (g guess) most() float64 {
	return g.closed.Bytes + g.closed.Requests*readahead + g.open.Requests*touchMost
}

// events turns a vat's inotify read events into guesses by kind. fsnotify does
// not expose such events.
type events struct {
	root   string
	kindOf func(path string) Kind
	queue  *os.File
	budget *atomic.Int64 // watches left, for all vats
	done   chan struct{}
	hurry  chan struct{} // ends a pause early

	mu      sync.Mutex
	dirs    map[int32]string
	partial bool           // some directory is not watched
	own     map[string]int // files that vatd is reading, and how many times over
	guesses map[Kind]guess
	stale   bool // files is from the last interval

	files map[fileKey]*file // used by collect alone
}

type fileKey struct {
	dir  int32
	name string
}

type file struct {
	path string
	kind Kind
	size float64
	read bool // since it was last closed
}

// watchReads returns nil if inotify is not to be had.
func watchReads(root string, kindOf func(string) Kind, budget *atomic.Int64) *events {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil
	}
	e := &events{
		root: root, kindOf: kindOf, queue: os.NewFile(uintptr(fd), "inotify"), budget: budget, done: make(chan struct{}), hurry: make(chan struct{}),
		dirs: map[int32]string{}, own: map[string]int{}, guesses: map[Kind]guess{}, files: map[fileKey]*file{},
	}
	go e.collect()
	return e
}

// close does not wait for collect, which may be stuck on a disk that hangs.
func (e *events) close() {
	close(e.done)
	_ = e.queue.Close() // it has nothing to flush
	e.mu.Lock()
	defer e.mu.Unlock()
	e.budget.Add(int64(len(e.dirs)))
	clear(e.dirs)
}

// watch adds a directory, or learns the new name of one that was renamed.
func (e *events) watch(dir string) { e.watchFor(dir, watchMask) }

func (e *events) watchFor(dir string, mask uint32) {
	conn, err := e.queue.SyscallConn()
	if err != nil {
		return
	}
	_ = conn.Control(func(fd uintptr) { // it fails only after close
		id, err := unix.InotifyAddWatch(int(fd), e.root+"/"+dir, mask)
		e.mu.Lock()
		defer e.mu.Unlock()
		if err != nil {
			e.partial = e.partial || err == unix.ENOSPC
			return
		}
		if _, known := e.dirs[int32(id)]; !known && e.budget.Add(-1) < 0 {
			e.budget.Add(1)
			_, _ = unix.InotifyRmWatch(int(fd), uint32(id)) // its events would be ignored anyway
			e.partial = true
			return
		}
		e.dirs[int32(id)] = dir
	})
}

// ignore leaves out a file's events until a little after the returned call.
func (e *events) ignore(path string) (done func()) {
	add := func(n int) {
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.own[path] += n; e.own[path] == 0 {
			delete(e.own, path)
		}
	}
	add(1)
	return func() { time.AfterFunc(5*pause, func() { add(-1) }) }
}

// take returns the guesses since the last call.
func (e *events) take() (guesses map[Kind]guess, partial bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	guesses, e.guesses, e.stale = e.guesses, map[Kind]guess{}, true
	return guesses, e.partial
}

func (e *events) count(batch []readEvent) {
	e.mu.Lock()
	if e.stale {
		e.stale = false
		clear(e.files)
	}
	e.mu.Unlock()
	closes := map[*file]float64{} // has every file that was touched
	for _, event := range batch {
		dir, name, mask := event.dir, event.name, event.mask
		switch {
		case mask&unix.IN_IGNORED != 0:
			e.forget(dir)
		case mask&unix.IN_ISDIR != 0 || len(name) == 0: // a listing, such as vatd's own scan
		case mask&unix.IN_ACCESS != 0:
			if f := e.file(event.fileKey); f != nil {
				f.read = true
				closes[f] += 0
			}
		default:
			if f := e.files[event.fileKey]; f != nil && f.read {
				f.read = false
				closes[f]++
			}
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for f, n := range closes {
		if e.own[f.path] > 0 {
			continue
		}
		g := e.guesses[f.kind]
		if n > 0 {
			g.closed = g.closed.Plus(Flow{n, n * f.size})
		} else {
			g.open = g.open.Plus(Flow{1, min(max(f.size/8, 1), touchTypical)})
		}
		e.guesses[f.kind] = g
	}
}

func (e *events) forget(dir int32) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, known := e.dirs[dir]; known {
		delete(e.dirs, dir)
		e.budget.Add(1)
	}
}

// file returns nil for a file that is gone, or one too many.
func (e *events) file(key fileKey) *file {
	if f := e.files[key]; f != nil || len(e.files) == maxFiles {
		return f
	}
	e.mu.Lock()
	dir, known := e.dirs[key.dir]
	e.mu.Unlock()
	f := &file{path: path.Join(dir, key.name)}
	info, err := os.Lstat(e.root + "/" + f.path)
	if !known || err != nil {
		return nil
	}
	f.kind, f.size = e.kindOf(f.path), float64(info.Size())
	e.files[key] = f
	return f
}
