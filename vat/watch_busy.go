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

func (w *Watcher) pause() {
	if w.awaited.Load() {
		return
	}
	select {
	case <-w.hurry:
	case <-time.After(pauseFor):
	}
}

// signal never blocks.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
