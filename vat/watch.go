package vat

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"
)

// maxChanged bounds the paths waiting to be looked at. Past it a scan is cheaper.
const maxChanged = 200_000

// A Watcher collects the paths that have changed in a vat. inotify is not
// recursive, so each directory has to be added. One goroutine at a time may call
// its methods.
type Watcher struct {
	root     string
	notify   *fsnotify.Watcher // nil until inotify is to be had
	wake     func()
	done     chan struct{}
	caughtUp chan struct{}
	// awaited is true while CatchUp waits, and hurry ends a pause.
	awaited atomic.Bool
	hurry   chan struct{}
	dirs    map[string]*watchedDir
	// unwatched are the dirs that have no watch, and gap is why the first has none.
	unwatched map[string]bool
	gap       error
	nextCheck time.Time

	mu      sync.Mutex
	changed map[string]bool // true if the name was created, removed or renamed
	muted   map[string]struct{}
	pauses  map[string]int // by directory, since the last TakeBusy
	lost    bool
}

type watchedDir struct{ children map[string]struct{} }

// Watch starts a watcher with no directories. It calls wake, which must not
// block, when there are changes to take.
func Watch(root string, wake func()) *Watcher {
	return &Watcher{root: root, wake: wake, done: make(chan struct{}), caughtUp: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
		dirs: map[string]*watchedDir{}, unwatched: map[string]bool{}, changed: map[string]bool{}, pauses: map[string]int{}}
}

// Close stops the watcher.
func (w *Watcher) Close() {
	if w.notify != nil {
		_ = w.notify.Close() // it has nothing to flush
		<-w.done
	}
}

func (w *Watcher) collect() {
	defer close(w.done)
	var repeats repeats
	for {
		select {
		case e, open := <-w.notify.Events:
			if !open {
				return
			}
			path := strings.TrimPrefix(e.Name[min(len(w.root), len(e.Name)):], "/")
			if path == ownDir {
				signal(w.caughtUp)
			} else if path != "" && !notData(path) {
				w.note(path, e.Op)
			}
			if repeats.tooFast(e) {
				w.pause(path)
			}
		case err, open := <-w.notify.Errors:
			if !open {
				return
			}
			// EINVAL is fsnotify dropping a watch that the kernel already has.
			if !errors.Is(err, unix.EINVAL) {
				w.mu.Lock()
				w.lost = true
				w.mu.Unlock()
				w.wake()
			}
		}
	}
}

func (w *Watcher) note(path string, op fsnotify.Op) {
	w.mu.Lock()
	if _, muted := w.muted[path]; muted && op.Has(fsnotify.Create|fsnotify.Remove) {
		// A new file of that name ends the muting too, in case the unlink's event was lost.
		delete(w.muted, path)
		if op == fsnotify.Remove {
			w.mu.Unlock()
			return
		}
	}
	first, renamed := len(w.changed) == 0, op.Has(fsnotify.Create|fsnotify.Remove|fsnotify.Rename)
	if len(w.changed) >= maxChanged {
		w.lost = true
	} else if renamed || !w.changed[path] {
		w.changed[path] = renamed
	}
	w.mu.Unlock()
	if first {
		w.wake()
	}
}

// Take returns the paths that have changed since the last call: with true those
// that were created, removed or renamed. If lost is set there were others too.
func (w *Watcher) Take() (changed map[string]bool, lost bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed, lost = w.changed, w.lost
	w.changed, w.lost = map[string]bool{}, false
	return changed, lost
}

// Mute leaves out one unlinking of each of the files, which the caller is about
// to make and need not be told of. It then calls end with those that it did not
// unlink after all.
func (w *Watcher) Mute(paths []string) (end func(spared []string)) {
	muted := make(map[string]struct{}, len(paths))
	for _, path := range paths {
		muted[path] = struct{}{}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.muted = muted // what is still to come of the last batch is looked at, needlessly
	return func(spared []string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, path := range spared {
			if _, unused := muted[path]; !unused { // so somebody else has unlinked it
				w.changed[path] = true
				w.wake()
			}
			delete(muted, path)
		}
	}
}

// EndMute forgets the unlinkings whose events have not come, as they never do from a suspended directory.
func (w *Watcher) EndMute() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.muted = nil
}

// CatchUp returns once Take would include every change made before the call.
// It touches vatd's own directory, and waits for that event to come through.
func (w *Watcher) CatchUp(v *Vat) {
	select {
	case <-w.caughtUp:
	default:
	}
	now := []unix.Timespec{{Nsec: unix.UTIME_NOW}, {Nsec: unix.UTIME_NOW}}
	if w.notify == nil || w.Gap() != nil || w.dirs[""] == nil || unix.UtimesNanoAt(v.root(), ownDir, now, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return
	}
	w.awaited.Store(true)
	defer w.awaited.Store(false)
	signal(w.hurry)
	select {
	case <-w.caughtUp:
	case <-time.After(2 * time.Second): // the queue overflowed, and Take will say so
	}
}

// Add watches a directory. Call it before listing the directory, so that no
// file falls between the two.
func (w *Watcher) Add(dir string) {
	if w.dirs[dir] == nil {
		w.dirs[dir] = &watchedDir{}
		if above, _ := Split(dir); dir != "" && w.dirs[above] != nil {
			if w.dirs[above].children == nil {
				w.dirs[above].children = map[string]struct{}{}
			}
			w.dirs[above].children[dir] = struct{}{}
		}
	}
	if err := w.watch(dir); err != nil {
		w.unwatched[dir], w.gap = true, cmp.Or(w.Gap(), err)
	} else {
		delete(w.unwatched, dir)
	}
}

func (w *Watcher) watch(dir string) error {
	if w.notify == nil {
		notify, err := fsnotify.NewWatcher() // with no buffer, so that it pauses when collect does
		if err != nil {
			return fmt.Errorf("inotify is not to be had (%w); raise the sysctl fs.inotify.max_user_instances", err)
		}
		w.notify = notify
		go w.collect()
	}
	switch err := w.notify.Add(w.root + "/" + dir); {
	case errors.Is(err, unix.ENOSPC):
		// inotify's word for it, which has nothing to do with the disk.
		return errors.New("inotify has run out of watches; raise the sysctl fs.inotify.max_user_watches")
	case err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR):
		errno, _ := errors.AsType[unix.Errno](err)
		return fmt.Errorf("%.200q cannot be watched (%w); move it or mend its rights", w.root+"/"+dir, errno)
	}
	return nil
}

// Cut reports that the kernel has dropped the watches, as it does without a
// word when a disk is unmounted, even if the same disk is back a moment later.
func (w *Watcher) Cut() bool {
	if w.notify == nil || w.dirs[""] == nil || w.unwatched[""] || time.Now().Before(w.nextCheck) {
		return false
	}
	w.nextCheck = time.Now().Add(time.Second/2 + time.Duration(len(w.dirs))*100*time.Microsecond) // it lists them all
	return !slices.Contains(w.notify.WatchList(), filepath.Clean(w.root))
}

// Drop stops watching a directory and all below it, and reports whether it was
// one. A renamed directory has to be dropped before it is added under its new name.
func (w *Watcher) Drop(dir string) bool {
	d := w.dirs[dir]
	if d == nil {
		return false
	}
	for child := range d.children {
		w.Drop(child)
	}
	delete(w.dirs, dir)
	delete(w.unwatched, dir)
	if above, _ := Split(dir); w.dirs[above] != nil {
		delete(w.dirs[above].children, dir)
	}
	if w.notify != nil {
		w.unwatch(dir)
	}
	return true
}

// unwatch ends a directory's watch. If one watched directory was renamed to the name of another
// and added again, fsnotify 1.10 keeps that name with no watch. Removing it then
// dereferences nil, after the name is gone and with the lock released, so no harm is done.
func (w *Watcher) unwatch(dir string) {
	defer func() { _ = recover() }()
	_ = w.notify.Remove(w.root + "/" + dir) // the kernel may have dropped it first
}

// Gap says why some changes bring no event; nil if all do.
func (w *Watcher) Gap() error {
	if len(w.unwatched) == 0 {
		return nil
	}
	return w.gap
}
