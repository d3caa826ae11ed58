package indexer

import (
	"cmp"
	"errors"
	"io/fs"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/vat"
)

const (
	chunkSize = 1024 // names looked at by one worker at a time
	// progressEvery spares most files a reading of the clock.
	progressEvery = 64
	// Two workers overlap waiting for the disk even on one processor. More than eight gain nothing.
	minWorkers, maxWorkers = 2, 8
	// The files indexed in one commit are an eighth of those before them, within
	// these bounds. Nothing overlaps the last commit, and each adds a run to the index.
	minCommit, maxCommit = 8192, 32_768
)

// A chunk is names on their way from the lister, through a worker that looks at
// each, to the index.
type chunk struct {
	seen   []sighting
	dirs   []sighting // already looked at
	ready  chan struct{}
	failed error
}

var spareChunks = sync.Pool{New: func() any { return new(chunk) }}

// scanSlice runs scans until they end or the slice does, size names at a time. Listing, looking
// and indexing overlap, but all has been indexed when it returns, so nothing
// seen here can overwrite what a later event brings.
func (x *Indexer) scanSlice(v *vat.Vat, scans []*scan, goOn func() bool, size int) error {
	workers := min(max(runtime.GOMAXPROCS(0), minWorkers), maxWorkers)
	work, inOrder := make(chan *chunk, workers), make(chan *chunk, maxCommit/chunkSize)
	for range workers {
		go x.look(v, work)
	}
	lister, err := v.Clone()
	if err != nil {
		close(work)
		return err
	}
	roots := map[string]bool{}
	for _, s := range scans {
		if s.began.IsZero() {
			s.began, s.visited, roots[s.root] = time.Now(), map[string]bool{}, true
		}
	}
	x.Pins.Verify(v, roots, x.Progress)
	var stop atomic.Bool
	var listErr error
	finished := 0
	go func() {
		defer close(inOrder)
		defer close(work)
		defer lister.Close()
		// The first chunk is owed even to a slice that is over, or a busy machine could stall the scan.
		for more := true; more; more = finished < len(scans) && listErr == nil && !stop.Load() && goOn() {
			c := spareChunks.Get().(*chunk)
			*c = chunk{seen: c.seen[:0], dirs: c.dirs[:0], ready: make(chan struct{})}
			for finished < len(scans) && listErr == nil && len(c.seen)+len(c.dirs) < size/2 {
				var ended bool
				ended, listErr = x.extend(lister, scans[finished], c, size)
				if ended {
					finished++
				} else if !goOn() {
					break
				}
			}
			inOrder <- c
			work <- c
		}
	}()
	var batch []sighting
	grown := int64(0)
	flush := func() {
		if err == nil && scans[0].root != "" { // a link in a new directory brings no event of its own
			batch, err = x.withOtherNames(v, batch)
		}
		if err == nil && len(batch) > 0 {
			var n int64
			n, err = x.record(v, batch, scans[0].arrivals)
			grown += n
		}
		clear(batch) // or its paths would stay in memory beside the next ones
		batch = batch[:0]
		stop.Store(err != nil)
	}
	for c := range inOrder {
		<-c.ready
		err = cmp.Or(err, c.failed)
		batch = append(append(batch, c.dirs...), c.seen...)
		clear(c.seen)
		spareChunks.Put(c)
		if len(batch) >= x.commitSize() {
			flush()
		}
	}
	flush()
	if err != nil || listErr != nil {
		return errors.Join(err, listErr)
	}
	if finished < len(scans) {
		scans[finished].grown += grown
	}
	x.finishScans(scans[:finished])
	return nil
}

func (x *Indexer) commitSize() int {
	return int(min(max(x.Index().Totals().Files()/8, minCommit), maxCommit))
}

func (x *Indexer) look(shared *vat.Vat, work <-chan *chunk) {
	var v *vat.Vat
	for c := range work {
		if v == nil {
			v, c.failed = shared.Clone()
		}
		for i := 0; i < len(c.seen) && v != nil; i++ {
			s := &c.seen[i]
			s.info, s.err = v.Stat(s.path)
			if i%progressEvery == 0 {
				x.Progress()
			}
		}
		close(c.ready)
	}
	if v != nil {
		v.Close()
	}
}

// extend adds the next names of a scan to c, or reports its end. The names are
// those on the disk and those in the index, so that the gone are looked at too.
func (x *Indexer) extend(v *vat.Vat, s *scan, c *chunk, size int) (ended bool, err error) {
	ix := x.Index()
	if !s.reading {
		if len(s.todo) == 0 && !s.swept {
			dirs, err := ix.Dirs(s.root)
			if err != nil {
				return false, err
			}
			s.todo, s.swept = slices.DeleteFunc(dirs, func(d string) bool { return s.visited[d] }), true
		}
		if len(s.todo) == 0 {
			return true, nil
		}
		if err := x.enterDir(v, s, c); err != nil || !s.reading {
			return false, err
		}
	}
	room := size - len(c.seen)
	indexed, err := ix.Names(s.dir, s.after, room)
	if err != nil {
		return false, err
	}
	// While the index has more to give, stop where it did.
	moreIndexed, prefix := len(indexed) == room, vat.Join(s.dir, "")
	for name := s.names.Peek(); len(c.seen) < size && (len(indexed) > 0 || name != nil && !moreIndexed); name = s.names.Peek() {
		var path string
		if len(indexed) == 0 || name != nil && string(name) < indexed[0] {
			path = prefix + string(name)
		} else {
			path, indexed = prefix+indexed[0], indexed[1:]
		}
		s.after = path[len(prefix):]
		if string(name) == s.after {
			s.names.Pop()
		}
		c.seen = append(c.seen, sighting{path: path})
	}
	s.reading = s.names.Peek() != nil || len(indexed) > 0 || moreIndexed
	return false, nil
}

// enterDir lists the next directory, and puts what it saw of the directory itself in c.
func (x *Indexer) enterDir(v *vat.Vat, s *scan, c *chunk) error {
	dir := s.todo[len(s.todo)-1]
	s.todo, s.visited[dir] = s.todo[:len(s.todo)-1], true
	if info, err := v.Stat(dir); x.watcher != nil && (info.Dir || dir == "") { // List reports any error
		x.watcher.Add(dir)
		x.Meter.Watch(dir)
	} else if err == nil && !info.Dir {
		c.dirs = append(c.dirs, sighting{dir, info, nil})
	}
	l, err := v.List(dir)
	x.Progress()
	switch {
	case err != nil && dir == "", errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return err
	case err == nil && dir != "":
		c.dirs = append(c.dirs, sighting{dir, l.Info, nil})
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		c.dirs = append(c.dirs, sighting{path: dir, err: err})
		return nil
	}
	x.DirSizes.listed(dir, l)
	for _, name := range slices.Backward(l.Dirs) {
		if sub := vat.Join(dir, name); !s.visited[sub] {
			s.todo = append(s.todo, sub)
		}
	}
	s.dir, s.after, s.names, s.reading = dir, "", l.Files, true
	return nil
}
