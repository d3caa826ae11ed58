package vat

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"golang.org/x/sys/unix"
)

// maxChanged bounds the paths waiting to be looked at. Past it a scan is cheaper.
const maxChanged = 200_000

// A Watcher collects the paths that have changed in a vat. inotify is not
// recursive, so each directory has to be added. One goroutine at a time may call
// its methods.
type Watcher struct {
	root  string
	queue *eventQueue // nil until inotify is to be had
	wake  func()
	dirs  map[string]*watchedDir
	// unwatched are the dirs that have no watch, and gap is why the first has none.
	unwatched map[string]bool
	gap       error

	mu        sync.Mutex
	byWatch   map[int32]*watchedDir
	changed   map[string]bool // true if the name was created, removed or renamed
	muted     map[string]struct{}
	lost, cut bool
	scratch   []byte
}

type watchedDir struct {
	path     string
	watch    int32 // its own only while byWatch agrees
	children map[*watchedDir]struct{}
}

// Watch starts a watcher with no directories. It calls wake, which must not
// block, when there are changes to take.
func Watch(root string, wake func()) *Watcher {
	return &Watcher{root: root, wake: wake, dirs: map[string]*watchedDir{}, unwatched: map[string]bool{},
		byWatch: map[int32]*watchedDir{}, changed: map[string]bool{}}
}

// Close stops the watcher.
func (w *Watcher) Close() {
	if w.queue != nil {
		w.queue.close()
		w.queue = nil
	}
}

func (w *Watcher) collect() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.catchUp()
	w.tell()
}

// tell needs the lock held.
func (w *Watcher) tell() {
	if len(w.changed) > 0 || w.lost || w.cut {
		w.wake()
	}
}

// catchUp takes in all that the kernel has queued. The lock must be held.
func (w *Watcher) catchUp() {
	if w.queue != nil && !w.queue.drain(w.handle) {
		w.lost = true
	}
}

func (w *Watcher) handle(watch int32, mask uint32, name []byte) {
	switch d := w.byWatch[watch]; {
	case mask&unix.IN_Q_OVERFLOW != 0:
		w.lost = true
	case d == nil: // dropped since
	case mask&unix.IN_IGNORED != 0:
		delete(w.byWatch, watch)
		w.cut = w.cut || d.path == ""
	case len(name) == 0: // the directory itself, of which its parent tells too
	case d.path != "":
		w.scratch = append(append(append(w.scratch[:0], d.path...), '/'), name...)
		w.note(w.scratch, mask)
	case !notData(string(name)):
		w.note(name, mask)
	}
}

func (w *Watcher) note(path []byte, mask uint32) {
	if _, muted := w.muted[string(path)]; muted && mask == unix.IN_DELETE {
		delete(w.muted, string(path))
		return
	}
	renamed := mask&nameEvents != 0
	if was, known := w.changed[string(path)]; !known && len(w.changed) >= maxChanged {
		w.lost = true
	} else if !known || renamed && !was {
		w.changed[string(path)] = renamed
	}
}

// Take returns the paths that have changed since the last call, up to this
// instant: with true those that were created, removed or renamed. If lost is set
// there were others too.
func (w *Watcher) Take() (changed map[string]bool, lost bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.catchUp()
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
	w.muted = muted
	return func(spared []string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.catchUp()
		for _, path := range spared {
			if _, unused := muted[path]; !unused { // so somebody else has unlinked it
				w.changed[path] = true
			}
		}
		w.muted = nil
		w.tell()
	}
}

// Add watches a directory. Call it before listing the directory, so that no
// file falls between the two.
func (w *Watcher) Add(dir string) {
	d := w.dirs[dir]
	if d == nil {
		d = &watchedDir{path: dir}
		w.dirs[dir] = d
		if above, _ := Split(dir); dir != "" && w.dirs[above] != nil {
			if w.dirs[above].children == nil {
				w.dirs[above].children = map[*watchedDir]struct{}{}
			}
			w.dirs[above].children[d] = struct{}{}
		}
	}
	if err := w.watch(d); err != nil {
		w.unwatched[dir], w.gap = true, cmp.Or(w.Gap(), err)
	} else {
		delete(w.unwatched, dir)
	}
}

func (w *Watcher) watch(d *watchedDir) (err error) {
	// Under the lock, so that no event is read before its watch is known.
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.queue == nil {
		if w.queue, err = newEventQueue(w.collect); err != nil {
			return fmt.Errorf("inotify is not to be had (%w); raise the sysctl fs.inotify.max_user_instances", err)
		}
	}
	var watch int
	switch err := again(func() (err error) {
		watch, err = unix.InotifyAddWatch(w.queue.fd, w.root+"/"+d.path, watchedMask|unix.IN_MASK_ADD)
		return err
	}); {
	case errors.Is(err, unix.ENOSPC):
		// inotify's word for it, which has nothing to do with the disk.
		return errors.New("inotify has run out of watches; raise the sysctl fs.inotify.max_user_watches")
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR):
		return nil
	case err != nil:
		return fmt.Errorf("%.200q cannot be watched (%w); move it or mend its rights", w.root+"/"+d.path, err)
	}
	if d.watch != int32(watch) { // another directory had this name
		w.unwatch(d)
	}
	d.watch, w.byWatch[int32(watch)] = int32(watch), d // a renamed one brings its watch along
	return nil
}

// unwatch needs the lock held.
func (w *Watcher) unwatch(d *watchedDir) {
	if w.byWatch[d.watch] == d {
		delete(w.byWatch, d.watch)
		_, _ = unix.InotifyRmWatch(w.queue.fd, uint32(d.watch)) // the kernel may have dropped it first
	}
}

// Cut reports that the kernel has dropped the watches, as it does when a disk is
// unmounted, even if the same disk is back a moment later.
func (w *Watcher) Cut() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.catchUp()
	return w.cut
}

// Drop stops watching a directory and all below it, and reports whether it was one.
func (w *Watcher) Drop(dir string) bool {
	d := w.dirs[dir]
	if d == nil {
		return false
	}
	for child := range d.children {
		w.Drop(child.path)
	}
	delete(w.dirs, dir)
	delete(w.unwatched, dir)
	if above, _ := Split(dir); w.dirs[above] != nil {
		delete(w.dirs[above].children, d)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unwatch(d)
	return true
}

// Gap says why some changes bring no event; nil if all do.
func (w *Watcher) Gap() error {
	if len(w.unwatched) == 0 {
		return nil
	}
	return w.gap
}
