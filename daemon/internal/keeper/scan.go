package keeper

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/vat"
)

const (
	// scanSlice is how long scanning may keep deleting and requests waiting.
	scanSlice = 200 * time.Millisecond
	chunkSize = 1024   // names looked at by one worker at a time
	batchSize = 32_768 // files indexed in one commit
)

// A scan makes the index equal to the disk at and below one path, a slice at a time.
type scan struct {
	number   int
	root     string
	arrivals bool // what it finds counts as newly written
	blocking bool // nothing is deleted until it ends
	deferred bool // it sits out one turn, so that the vat opens first
	began    time.Time
	// grown is what it has added to the index. Until it has also removed what is
	// gone, that may be the same files under new names, and nothing is deleted for it.
	grown int64

	todo    []string
	visited map[string]bool
	swept   bool // the directories that only the index has are in todo
	// The directory being read: the names still to look at, and the last that was.
	dir, after string
	names      []string
	reading    bool
}

type scanQueue struct {
	pending       []*scan
	count         int
	lastWhole     time.Time
	lastTook      time.Duration
	warnedOfDates time.Time
}

// add queues a scan, unless one that has not begun covers the same ground.
func (q *scanQueue) add(root string, arrivals bool) *scan {
	for _, s := range slices.Backward(q.pending[max(len(q.pending)-8, 0):]) {
		if s.began.IsZero() && s.root == root && (root == "" || s.arrivals == arrivals) {
			return s
		}
	}
	q.count++
	s := &scan{number: q.count, root: root, arrivals: arrivals, todo: []string{root}}
	q.pending = append(q.pending, s)
	return s
}

// waiting reports whether a scan up to that number is unfinished.
func (q *scanQueue) waiting(number int, wholeToo bool) bool {
	return slices.ContainsFunc(q.pending, func(s *scan) bool { return s.number <= number && (wholeToo || s.blocking || s.root != "") })
}

func (q *scanQueue) blocking() bool {
	return slices.ContainsFunc(q.pending, func(s *scan) bool { return s.blocking })
}

func (q *scanQueue) doubtful() (bytes int64) {
	for _, s := range q.pending {
		bytes += max(s.grown, 0)
	}
	return bytes
}

func (k *Keeper) polled() bool { return k.space.Shared || k.watcher != nil && k.watcher.Gap() != nil }

func (k *Keeper) advanceScans(v *vat.Vat) error {
	q, interval := &k.scans, k.rules.Node.RescanInterval
	if k.polled() {
		interval = max(k.rules.Node.PollInterval, 4*q.lastTook) // at most a fifth of the time
	}
	isWhole := func(s *scan) bool { return s.root == "" }
	if !slices.ContainsFunc(q.pending, isWhole) && time.Since(q.lastWhole) > interval {
		q.add("", true)
	}
	// New directories go first; a long scan of the whole vat gets a slice after them.
	for _, wanted := range []bool{false, true} {
		for deadline := time.Now().Add(scanSlice); time.Now().Before(deadline); {
			i := slices.IndexFunc(q.pending, func(s *scan) bool { return isWhole(s) == wanted })
			if i < 0 {
				break
			} else if q.pending[i].deferred {
				q.pending[i].deferred = false
				break
			}
			group := q.pending[i : i+1]
			if !wanted { // many small ones share their commits
				arrivals := q.pending[i].arrivals
				group = slices.DeleteFunc(slices.Clone(q.pending), func(s *scan) bool { return isWhole(s) || s.arrivals != arrivals })
			}
			if err := k.scanSlice(v, slices.Clone(group), deadline); err != nil {
				return err
			}
		}
	}
	return nil
}

// A chunk is part of one directory on its way from the lister, through a worker
// that looks at each name, to the index.
type chunk struct {
	seen   []sighting
	dirs   int // so many of seen are already looked at
	ready  chan struct{}
	failed error
}

// scanSlice runs scans until they end or the deadline passes. Listing, looking
// and indexing overlap, but all has been indexed when it returns, so nothing
// seen here can overwrite what a later event brings.
func (k *Keeper) scanSlice(v *vat.Vat, scans []*scan, deadline time.Time) error {
	workers := min(max(runtime.GOMAXPROCS(0), 2), 8)
	work, inOrder := make(chan *chunk, batchSize/chunkSize), make(chan *chunk, batchSize/chunkSize)
	for range workers {
		go k.look(v, work)
	}
	lister, err := v.Clone()
	if err != nil {
		close(work)
		return err
	}
	for _, s := range scans {
		if s.began.IsZero() {
			if s.began, s.visited = time.Now(), map[string]bool{}; s.root == "" {
				k.pins.suspect(v)
			}
		}
	}
	var stop atomic.Bool
	var listErr error
	finished := 0
	go func() {
		defer close(inOrder)
		defer close(work)
		defer lister.Close()
		for finished < len(scans) && listErr == nil && !stop.Load() && time.Now().Before(deadline) {
			var c *chunk
			if c, listErr = k.nextChunk(lister, scans[finished]); c != nil {
				inOrder <- c
				work <- c
			} else if listErr == nil {
				finished++
			}
		}
	}()
	var batch []sighting
	grown := int64(0)
	flush := func() {
		if err == nil && len(batch) > 0 {
			var n int64
			n, err = k.record(v, batch, scans[0].arrivals)
			grown += n
		}
		batch = batch[:0]
		stop.Store(err != nil)
	}
	for c := range inOrder {
		if <-c.ready; err == nil {
			err = c.failed
		}
		if batch = append(batch, c.seen...); len(batch) >= batchSize {
			flush()
		}
	}
	if flush(); err != nil || listErr != nil {
		return errors.Join(err, listErr)
	}
	if finished < len(scans) {
		scans[finished].grown += grown
	}
	return k.finishScans(v, scans[:finished])
}

func (k *Keeper) look(shared *vat.Vat, work <-chan *chunk) {
	var v *vat.Vat
	for c := range work {
		if v == nil {
			if v, c.failed = shared.Clone(); v != nil {
				defer v.Close()
			}
		}
		for i := c.dirs; i < len(c.seen) && v != nil; i++ {
			s := &c.seen[i]
			s.info, s.err = v.Stat(s.path)
			if i%64 == 0 {
				k.beat()
			}
		}
		close(c.ready)
	}
}

// nextChunk returns the next names of a scan, or nil at its end. The names are
// those on the disk and those in the index, so that the gone are looked at too.
func (k *Keeper) nextChunk(v *vat.Vat, s *scan) (*chunk, error) {
	ix, c := k.index.Load(), &chunk{ready: make(chan struct{})}
	if !s.reading {
		if len(s.todo) == 0 && !s.swept {
			dirs, err := ix.Dirs(s.root)
			if s.todo, s.swept = slices.DeleteFunc(dirs, func(d string) bool { return s.visited[d] }), true; err != nil {
				return nil, err
			}
		}
		if len(s.todo) == 0 {
			return nil, nil
		}
		if err := k.enterDir(v, s, c); err != nil || !s.reading {
			return c, err
		}
	}
	indexed, err := ix.Names(s.dir, s.after, chunkSize)
	if err != nil {
		return nil, err
	}
	// While the index has more to give, stop where it did.
	moreIndexed := len(indexed) == chunkSize
	c.seen = slices.Grow(c.seen, min(len(s.names)+len(indexed), chunkSize))
	for n := 0; n < chunkSize && (len(indexed) > 0 || len(s.names) > 0 && !moreIndexed); n++ {
		if len(indexed) == 0 || len(s.names) > 0 && s.names[0] < indexed[0] {
			s.after = s.names[0]
		} else {
			s.after, indexed = indexed[0], indexed[1:]
		}
		if len(s.names) > 0 && s.names[0] == s.after {
			s.names = s.names[1:]
		}
		c.seen = append(c.seen, sighting{path: vat.Join(s.dir, s.after)})
	}
	s.reading = len(s.names) > 0 || len(indexed) > 0 || moreIndexed
	return c, nil
}

// enterDir lists the next directory, and puts what it saw of the directory itself in c.
func (k *Keeper) enterDir(v *vat.Vat, s *scan, c *chunk) error {
	dir := s.todo[len(s.todo)-1]
	s.todo, s.visited[dir] = s.todo[:len(s.todo)-1], true
	if info, err := v.Stat(dir); k.watcher != nil && (info.Dir || dir == "") { // List reports any error
		k.watcher.Add(dir)
		k.meter.Watch(dir)
	} else if err == nil && !info.Dir {
		c.seen, c.dirs = append(c.seen, sighting{dir, info, nil}), 1
	}
	l, err := v.List(dir)
	k.beat()
	switch {
	case err != nil && dir == "", errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return err
	case err == nil && dir != "":
		c.seen, c.dirs = append(c.seen, sighting{dir, l.Info, nil}), 1
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		c.seen, c.dirs = append(c.seen, sighting{path: dir, err: err}), 1
		return nil
	}
	for _, name := range slices.Backward(l.Dirs) {
		if sub := vat.Join(dir, name); !s.visited[sub] {
			s.todo = append(s.todo, sub)
		}
	}
	s.dir, s.after, s.names, s.reading = dir, "", l.Files, true
	return nil
}

func (k *Keeper) finishScans(v *vat.Vat, finished []*scan) error {
	done := map[*scan]bool{}
	for _, s := range finished {
		done[s] = true
	}
	k.scans.pending = slices.DeleteFunc(k.scans.pending, func(s *scan) bool { return done[s] })
	if len(finished) == 0 || finished[0].root != "" {
		return nil
	}
	s := finished[0]
	k.scans.lastWhole, k.scans.lastTook = time.Now(), time.Since(s.began)
	k.deleter.forgetSkips(s.began)
	k.ledger.forgetDirs() // one may have been removed with no event
	if err := k.dropLostPins(v); err != nil {
		return err
	}
	if files := k.index.Load().Totals().Files(); !s.arrivals {
		event.Scanned.Log(k.env.Log, fmt.Sprintf("vat %s: scanned %d files in %v", k.name, files, k.scans.lastTook.Round(time.Millisecond)),
			event.Vat(k.name), slog.Int64("files", files))
	}
	return k.setFacts(func(f *facts) { f.Labels = k.rules.labels })
}
