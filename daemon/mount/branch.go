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
	root := &openRoot{share(fd), openMoveLock(fd)}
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
