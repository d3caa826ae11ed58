package mount

import (
	"errors"
	"hash/fnv"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

const (
	// rootLife is how long a vat's directory stays open before its marker is read
	// again. In between nothing keeps an idle disk from being unmounted.
	rootLife = time.Second
	// lookWait is how long a vat may take over a call that another vat could answer.
	lookWait = 3 * time.Second
	// changeWait is for the calls that only one vat can answer. A busy disk must not fail them.
	changeWait = 30 * time.Second
)

var errAway = errors.New("the vat is missing or does not answer")

// A branch is one vat, as a part of the tree.
type branch struct {
	name, path string
	seed       uint64 // sets its inode numbers apart from other vats'
	log        *slog.Logger
	// prepare is run on the vat when it first answers, and after each absence.
	prepare func(*vat.Vat)

	overdue   atomic.Int32              // calls that were given up on, and have not returned
	missed    atomic.Pointer[time.Time] // when a search last got no answer from it
	used      atomic.Int64              // bytes, as the daemon last said, and those created since
	draining  atomic.Bool               // as the daemon last said
	reclassed atomic.Pointer[map[string]string]
	pinned    atomic.Pointer[map[uint64][]vat.Pin] // of files, by inode
	mirroring sync.Mutex                           // held while a directory is copied here

	mu       sync.Mutex
	root     *openRoot
	retry    time.Time // set while it is missing
	prepared bool
	pins     vat.Info // of the file that reclassed was read from
}

func hashOf(text string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text)) // a hash takes everything
	return h.Sum64()
}

// An openRoot is a vat's directory while it is open.
type openRoot struct {
	dir   *sharedFD
	moves *moveLock
	local bool // see statsFromMemory
}

func (r *openRoot) use() *openRoot {
	if r.dir.use(); r.moves != nil {
		r.moves.use()
	}
	return r
}

func (r *openRoot) drop() {
	if r.dir.drop(); r.moves != nil {
		r.moves.drop()
	}
}

// open returns the vat's directory, which the caller drops.
func (b *branch) open() (*openRoot, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.root != nil {
		return b.root.use(), nil
	} else if time.Now().Before(b.retry) {
		return nil, errAway
	}
	fd, err := b.openMarked()
	if err != nil {
		if b.retry.IsZero() {
			b.log.Warn("a vat is missing, and the mount goes on without it", "vat", b.name, "error", err)
		}
		b.retry, b.prepared = time.Now().Add(rootLife), false
		return nil, errAway
	} else if !b.retry.IsZero() {
		b.log.Info("a vat is back in the mount", "vat", b.name)
	}
	root := &openRoot{share(fd), openMoveLock(fd), statsFromMemory(fd)}
	b.root, b.retry = root, time.Time{}
	time.AfterFunc(rootLife, func() {
		b.mu.Lock()
		b.root = nil
		b.mu.Unlock()
		root.drop()
	})
	return root.use(), nil
}

// isMissing reports whether a call has failed because the vat is gone, and not because it hangs.
func (b *branch) isMissing(err error) bool { return errors.Is(err, errAway) && b.overdue.Load() == 0 }

func (b *branch) openMarked() (int, error) {
	v, err := vat.Open(b.path, b.name)
	if err != nil {
		return -1, err
	}
	defer v.Close()
	if !b.prepared {
		b.prepare(v)
		b.prepared = true
	}
	b.readPins(v)
	fd, err := unix.Open(b.path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || st.Dev != v.Device() || st.Ino != v.Inode() {
		closeFD(fd)
		return -1, errors.New("its directory has just been replaced")
	}
	return fd, nil
}

// readPins learns which paths have been given another class, and which files have pins. What cannot be read stays as it was.
func (b *branch) readPins(v *vat.Vat) {
	info, err := v.Stat(ownDir + "/pins")
	if err != nil || info == b.pins {
		return
	}
	pins, err := v.Pins()
	if err != nil {
		return
	}
	classes, files := map[string]string{}, map[uint64][]vat.Pin{}
	for _, pin := range pins {
		if pin.Class != "" && (pin.Missing == nil || !pin.Missing.Dormant) {
			classes[pin.Path] = pin.Class
		}
		if !pin.Dir && pin.Released == "" {
			files[pin.Inode] = append(files[pin.Inode], pin)
		}
	}
	b.pins = info
	b.reclassed.Store(&classes)
	b.pinned.Store(&files)
}

// A call says with whose rights the vats are asked, and how long each may take.
type call struct {
	who  *caller // nil for the mount's own
	wait time.Duration
}

var (
	look   = call{wait: lookWait}
	change = call{wait: changeWait}
)

func (c call) as(who *caller) call { return call{who, c.wait} }

// An answer is what one vat said.
type answer[T any] struct {
	on    *branch
	value T
	err   error
}

// A discarder is a value that has to be undone if nobody waits for it any more.
type discarder interface{ discard() }

// each runs fn on the vats in turn. A system call cannot be cut off, so they run on
// another goroutine, which is left behind if a vat takes too long. That vat then
// counts as away until the call returns. fn must keep to what it returns: the
// request's memory is reused by then.
func each[T any](branches []*branch, c call, fn func(b *branch, root int) (T, error)) []answer[T] {
	answers := make([]answer[T], len(branches))
	for i, b := range branches {
		answers[i].on = b
	}
	for rest := answers; len(rest) > 0; {
		r := &round[T]{answers: rest, began: time.Now(), done: make(chan struct{})}
		go r.run(c.who, fn)
		rest = rest[r.await(c.wait):]
	}
	return answers
}

// ask is each for one vat.
func ask[T any](b *branch, c call, fn func(root int) (T, error)) (T, error) {
	a := each([]*branch{b}, c, func(_ *branch, root int) (T, error) { return fn(root) })[0]
	return a.value, a.err
}

// do is ask for a call with no result.
func (b *branch) do(c call, fn func(root int) error) error {
	_, err := ask(b, c, func(root int) (struct{}, error) { return struct{}{}, fn(root) })
	return err
}

// A round is one goroutine's way through the vats.
type round[T any] struct {
	done chan struct{}

	mu        sync.Mutex
	answers   []answer[T]
	next      int
	began     time.Time // of the call on the next vat
	abandoned bool
}

func (r *round[T]) run(who *caller, fn func(*branch, int) (T, error)) {
	for i := range r.answers {
		b := r.answers[i].on
		value, err := callOn(b, who, fn)
		if r.record(value, err) {
			continue
		}
		if d, ok := any(value).(discarder); ok && err == nil {
			d.discard()
		}
		if b.overdue.Add(-1) == 0 {
			b.log.Info("a vat answers again", "vat", b.name)
		}
		return
	}
	close(r.done)
}

func callOn[T any](b *branch, who *caller, fn func(*branch, int) (T, error)) (value T, err error) {
	if b.overdue.Load() > 0 {
		return value, errAway
	}
	root, err := b.open()
	if err != nil {
		return value, err
	}
	defer root.drop()
	err = who.act(func() error {
		value, err = fn(b, root.dir.fd)
		return err
	})
	return value, err
}

func (r *round[T]) record(value T, err error) (wanted bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.abandoned {
		r.answers[r.next].value, r.answers[r.next].err = value, err
		r.next, r.began = r.next+1, time.Now()
	}
	return !r.abandoned
}

// await returns how many vats have answered or been given up on.
func (r *round[T]) await(wait time.Duration) int {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	for {
		select {
		case <-r.done:
			return len(r.answers)
		case <-timer.C:
		}
		r.mu.Lock()
		if left := wait - time.Since(r.began); left > 0 || r.next == len(r.answers) {
			r.mu.Unlock()
			timer.Reset(max(left, time.Millisecond))
			continue
		}
		late := &r.answers[r.next]
		r.abandoned, late.err = true, errAway
		first := late.on.overdue.Add(1) == 1
		r.mu.Unlock()
		if first {
			late.on.log.Warn("a vat does not answer, and the mount goes on without it", "vat", late.on.name, "waited", wait)
		}
		return r.next + 1
	}
}
