package daemon

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A moment is a place in the one order of all that the actors do and the disks show.
type moment int

const never moment = math.MaxInt

// A period runs from one moment to another, which is never while it lasts.
type period struct{ from, to moment }

func (p period) has(m moment) bool      { return p.from <= m && m <= p.to }
func (p period) meets(q period) bool    { return p.from <= q.to && q.from <= p.to }
func (p period) encloses(q period) bool { return p.from <= q.from && q.to <= p.to }

// A crowdFile is one version of some data, under whatever name and on whichever vat.
type crowdFile struct {
	class crowdClass
	size  int64
	age   time.Duration // 0 for all that is written during the run
}

// A fate is how a file lost a name.
type fate int

const (
	stillThere fate = iota
	unlinked        // and no other vat had it
	leftToCopy      // unlinked while another vat had it
	overwritten
	renamed
)

// A residence is the time that a file spent under one name on one vat.
type residence struct {
	period
	*crowdFile
	vat, path string
	fate      fate
}

func (r *residence) String() string { return r.vat + "/" + r.path }

// A writeKind says what a write is entitled to.
type writeKind int

const (
	sizedPut writeKind = iota
	pipedPut
	misnamedPut // cannot be stored, whatever room there is
	reservation
	directWrite // by a program, which vatd cannot refuse
)

// A crowdWrite lasts from its call until the daemon has surely let go of it.
type crowdWrite struct {
	period
	kind    writeKind
	class   crowdClass
	path    string
	size    int64
	sent    int64
	version uint64
	begun   moment // when the daemon had asked for the data
	vat     string // "" unless it was acknowledged
}

// A guard is a hold or an open descriptor. It may be in force from the call
// that makes it to the return of the one that ends it, and surely is in between.
type guard struct {
	maybe, surely period
	hold          bool
	path          string
	file          *crowdFile
}

// A crowdRead is a get. Its version is 0 for a file from before the run.
type crowdRead struct {
	period
	path    string
	found   bool
	version uint64
}

// A crowdDrain may move files during moving, and has been reported as done during done.
type crowdDrain struct{ moving, done period }

// A history records a run. One inotify queue has the events of all vats, and is emptied
// before each note of an actor's, so that the order is true however slow the machine is.
type history struct {
	t    testing.TB
	dirs map[int32]watchedDir
	crowdSizes
	bundles bool

	mu         sync.Mutex
	inotify    int
	clock      moment
	events     []byte
	present    map[[2]string]*residence // by vat and path
	renaming   map[uint32]*residence    // by inotify's cookie
	setAside   map[[2]string]*residence // bundles, by vat and path
	residences []*residence
	writes     []*crowdWrite
	guards     []*guard
	reads      []crowdRead
	drains     []*crowdDrain
	turns      []period // calls that every vat's keeper has served, one after the other
	faults     map[string][]string
}

type watchedDir struct{ vat, dir string }

func newHistory(t testing.TB) *history {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	h := &history{t: t, inotify: fd, dirs: map[int32]watchedDir{}, events: make([]byte, 64*kib),
		present: map[[2]string]*residence{}, renaming: map[uint32]*residence{}, setAside: map[[2]string]*residence{}, faults: map[string][]string{}}
	t.Cleanup(func() {
		h.note(func(moment) { h.inotify = -1 }) // net/http may still be reading a refused put's data
		must(t, unix.Close(fd))
	})
	return h
}

func (h *history) watch(root, vat, dir string) {
	id, err := unix.InotifyAddWatch(h.inotify, root+"/"+vat+"/"+dir, unix.IN_CREATE|unix.IN_DELETE|unix.IN_MOVE)
	must(h.t, err)
	h.dirs[int32(id)] = watchedDir{vat, dir}
}

// note runs record at a new moment, after all that has happened on the disks so far.
func (h *history) note(record func(now moment)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for {
		n, _ := unix.Read(h.inotify, h.events) // it fails when the queue is empty
		if n <= 0 {
			break
		}
		for rest := h.events[:n]; len(rest) > 0; {
			var e unix.InotifyEvent
			head, _ := binary.Decode(rest, binary.NativeEndian, &e) // the kernel gives whole events
			name := bytes.TrimRight(rest[head:head+int(e.Len)], "\x00")
			h.observe(e, string(name))
			rest = rest[head+int(e.Len):]
		}
	}
	h.clock++
	record(h.clock)
}

func (h *history) now() (m moment) {
	h.note(func(now moment) { m = now })
	return m
}

// fault is for those who have the lock, or are alone.
func (h *history) fault(check, format string, args ...any) {
	h.faults[check] = append(h.faults[check], fmt.Sprintf(format, args...))
}

// complain is fault for actors.
func (h *history) complain(check, format string, args ...any) {
	h.note(func(moment) { h.fault(check, format, args...) })
}

func (h *history) observe(e unix.InotifyEvent, name string) {
	h.clock++
	in := h.dirs[e.Wd]
	path := in.dir + "/" + name
	old := h.present[[2]string{in.vat, path}]
	switch {
	case h.bundles && h.observeBundle(e, in, path):
	case e.Mask&(unix.IN_CREATE|unix.IN_MOVED_TO) != 0:
		file := h.identify(e.Cookie, path, old)
		if old != nil {
			h.leave(old, overwritten)
		}
		h.arrive(in.vat, path, file)
	case old == nil:
		h.fault("history", "event %#x is about %s/%s, which is not known", e.Mask, in.vat, path)
	case e.Mask&unix.IN_MOVED_FROM != 0:
		h.leave(old, renamed)
		h.renaming[e.Cookie] = old
	case len(h.copies(path)) > 1:
		h.leave(old, leftToCopy)
	default:
		h.leave(old, unlinked)
	}
}

// identify says which file has just got a name. All versions of one name have one size.
func (h *history) identify(cookie uint32, path string, replaced *residence) *crowdFile {
	if from := h.renaming[cookie]; from != nil {
		return from.crowdFile
	}
	moving := h.moving(period{h.clock, h.clock})
	if others := h.copies(path); replaced == nil && len(others) > 0 {
		if !moving {
			h.fault("one copy", "%v has got a second copy, though nothing is being moved", others[0])
		}
		return others[0].crowdFile
	}
	for _, w := range h.writes {
		if w.path == path && w.to == never {
			return &crowdFile{class: w.class, size: w.size}
		}
	}
	for _, r := range slices.Backward(h.residences) {
		if r.path == path && moving { // its original went while it was being copied
			return r.crowdFile
		}
	}
	h.fault("one copy", "%s has appeared, though nobody is writing it", path)
	return &crowdFile{}
}

func (h *history) arrive(vat, path string, file *crowdFile) {
	r := &residence{period: period{h.clock, never}, crowdFile: file, vat: vat, path: path}
	h.present[[2]string{vat, path}], h.residences = r, append(h.residences, r)
}

func (h *history) leave(r *residence, how fate) {
	r.to, r.fate = h.clock, how
	delete(h.present, [2]string{r.vat, r.path})
}

func (h *history) copies(path string) (found []*residence) {
	for _, v := range crowdVats {
		if r := h.present[[2]string{v.name, path}]; r != nil && r.class != noClass {
			found = append(found, r)
		}
	}
	return found
}

func (h *history) moving(during period) bool {
	return slices.ContainsFunc(h.drains, func(d *crowdDrain) bool { return d.moving.meets(during) })
}

func (h *history) beginWrite(w *crowdWrite) *crowdWrite {
	h.note(func(now moment) {
		h.writes = append(h.writes, w)
		w.period, w.begun, w.version = period{now, never}, never, uint64(len(h.writes))
	})
	return w
}

func (h *history) endWrite(w *crowdWrite, vat string) {
	h.note(func(now moment) { w.to, w.vat = now, vat })
}

func (h *history) beginGuard(path string, hold bool) *guard {
	g := &guard{path: objectOf(path), hold: hold, surely: period{never, never}}
	h.note(func(now moment) { g.maybe, h.guards = period{now, never}, append(h.guards, g) })
	return g
}

// window is the time in which the deletion at a moment was decided on, and its batch ended.
// A keeper serves calls between batches. One turn more lets its counts catch up with its index.
func (h *history) window(at moment) period {
	w := period{0, never}
	for i, turn := range h.turns {
		if turn.to < at && i > 0 {
			w.from = h.turns[i-1].from
		} else if turn.from > at {
			w.to = turn.to
			break
		}
	}
	return w
}
