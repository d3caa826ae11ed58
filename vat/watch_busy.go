package vat

import (
	"time"

	"github.com/fsnotify/fsnotify"
)

// A program that writes in small calls pays for waking the watcher at each one. While the
// watcher pauses, the kernel instead merges each event into an equal one before it.

const (
	// So many repeats within repeatsWithin call for a pause: 8,000 writes a second.
	busyRepeats   = 8
	repeatsWithin = time.Millisecond
	// pauseFor is far too short for others to fill the kernel's queue of 16,384 events.
	pauseFor = 4 * time.Millisecond
	// busyPauses tells a writer that keeps on from one burst.
	busyPauses = 2
)

// repeats counts the write events that equal the one before. The kernel would have merged the two
// had both been in its queue, so a repeat also shows that no backlog is kept waiting by a pause.
type repeats struct {
	last  string // the file of the last event, if that was a write
	count int
	since time.Time
}

// tooFast takes each event, and reports whether it is time for a pause.
func (r *repeats) tooFast(e fsnotify.Event) bool {
	if e.Op != fsnotify.Write {
		r.last = ""
		return false
	} else if e.Name != r.last {
		r.last = e.Name
		return false
	}
	if now := time.Now(); now.Sub(r.since) > repeatsWithin {
		r.count, r.since = 0, now
	}
	r.count++
	return r.count == busyRepeats
}

// pause takes no events for a moment, for the sake of the file at path.
func (w *Watcher) pause(path string) {
	dir, _ := Split(path)
	w.mu.Lock()
	w.pauses[dir]++
	w.mu.Unlock()
	if w.awaited.Load() {
		return
	}
	select {
	case <-w.hurry:
	case <-time.After(pauseFor):
	}
}

// TakeBusy returns the directories in which a file has been written at a great rate since the last call.
func (w *Watcher) TakeBusy() (dirs []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for dir, pauses := range w.pauses {
		if pauses >= busyPauses {
			dirs = append(dirs, dir)
		}
	}
	clear(w.pauses)
	return dirs
}

// Suspend ends a directory's events, with those that are still queued, until it is added again. The caller
// has to find its changes meanwhile. It refuses the root, and a directory that has others in it.
func (w *Watcher) Suspend(dir string) bool {
	d := w.dirs[dir]
	if dir == "" || d == nil || len(d.children) > 0 || w.unwatched[dir] {
		return false
	}
	w.unwatch(dir)
	return true
}

// signal never blocks.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
