package store

import (
	"cmp"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// The log numbers its decisions 1, 2, 3, and a file that is lost, or put back
// from a backup, repeats those numbers. A reader is therefore given ids. Each
// process starts a new series of them at the time in microseconds, and no node
// makes a million decisions a second, so no series reaches into a later one.
// An id that is in none of the file's series comes from a log that was lost.

var seriesKey = []byte("log-series")

// A series gives the decision with number after+n the id base+n, up to where the next series starts.
type series struct{ after, base uint64 }

// logIDs translates between numbers and ids, as of one transaction.
type logIDs struct {
	series []series // oldest first
	last   uint64   // the number of the newest decision
}

func readLogIDs(tx *bolt.Tx) (logIDs, error) {
	ids := logIDs{last: tx.Bucket(logBucket).Sequence()}
	value := tx.Bucket(metaBucket).Get(seriesKey)
	if value == nil {
		return ids, nil
	}
	in := unseal(value)
	for in.more() {
		ids.series = append(ids.series, series{after: uint64(in.int()), base: uint64(in.int())})
	}
	return ids, in.err
}

func (ids logIDs) write(tx *bolt.Tx) error {
	var b []byte
	for _, s := range ids.series {
		b = appendInts(b, int64(s.after), int64(s.base))
	}
	return tx.Bucket(metaBucket).Put(seriesKey, packed.Seal(b))
}

func (ids logIDs) newest() series { return ids.series[len(ids.series)-1] }

// end is the last number in series i.
func (ids logIDs) end(i int) uint64 {
	if i+1 < len(ids.series) {
		return ids.series[i+1].after
	}
	return ids.last
}

// highest is at least every id that the file has given out.
func (ids logIDs) highest() uint64 { return ids.newest().base + ids.last - ids.newest().after }

// idOf returns the id of a decision. Number 0, the place before the first, has one too.
func (ids logIDs) idOf(number uint64) uint64 {
	s := ids.series[sort.Search(len(ids.series)-1, func(i int) bool { return ids.end(i) >= number })]
	return s.base + number - s.after
}

// numberOf returns the number of the last decision whose id is at most id, and
// whether the file knows that very id.
func (ids logIDs) numberOf(id uint64) (number uint64, known bool) {
	for i, s := range slices.Backward(ids.series) {
		if id >= s.base {
			number = s.after + id - s.base
			return min(number, ids.end(i)), number <= ids.end(i)
		}
	}
	return 0, false
}

// logFeed is what a Store keeps in memory for the readers of its log.
type logFeed struct {
	base    atomic.Uint64 // of the series that this process started
	highest atomic.Uint64 // the last id given out, in case the file is replaced while the date is set back

	mu    sync.Mutex
	grown chan struct{} // nil while nobody waits
}

func (f *logFeed) started(ids logIDs) bool {
	return len(ids.series) > 0 && ids.newest().base == f.base.Load()
}

// prepare makes ids ready for so many more decisions. It starts this process's
// series if the file lacks it, and then forgets those that have been trimmed away.
func (f *logFeed) prepare(tx *bolt.Tx, more int) error {
	ids, err := readLogIDs(tx)
	if err != nil {
		return err
	}
	if !f.started(ids) {
		trimmed, err := lastTrimmed(tx.Bucket(logBucket))
		if err != nil {
			return err
		}
		ids.startSeries(max(uint64(max(time.Now().UnixMicro(), 0)), f.highest.Load()+1), trimmed)
		f.base.Store(ids.newest().base)
		if err := ids.write(tx); err != nil {
			return err
		}
	}
	f.highest.Store(ids.highest() + uint64(more))
	tx.OnCommit(f.wake)
	return nil
}

// startSeries gives the decisions to come ids above base.
func (ids *logIDs) startSeries(base, trimmed uint64) {
	if len(ids.series) == 0 { // any decisions are from a release that gave no ids
		ids.series = []series{{base: max(base, ids.last+1) - ids.last}}
		return
	}
	base = max(base, ids.highest()+1)
	if len(ids.series) > 1 && ids.newest().after == ids.last { // it has given out no id
		ids.series = ids.series[:len(ids.series)-1]
	}
	ids.series = append(ids.series, series{after: ids.last, base: base})
	for ids.end(0) < trimmed {
		ids.series = ids.series[1:]
	}
}

func (f *logFeed) wake() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.grown != nil {
		close(f.grown)
		f.grown = nil
	}
}

// LogGrown returns a channel that is closed when the log is next written. Call it before ReadLog.
func (s *Store) LogGrown() <-chan struct{} {
	s.feed.mu.Lock()
	defer s.feed.mu.Unlock()
	if s.feed.grown == nil {
		s.feed.grown = make(chan struct{})
	}
	return s.feed.grown
}

// lastTrimmed is the number before that of the oldest decision kept.
func lastTrimmed(log *bolt.Bucket) (uint64, error) {
	key, value := log.Cursor().First()
	if key == nil {
		return log.Sequence(), nil
	}
	batch, err := decodeDecisions(value)
	return sequenceOf(key) - uint64(len(batch)), err
}

// LogEnd, given to ReadLog, stands for the id of the newest decision.
const LogEnd = ^uint64(0)

// A LogRead says how far ReadLog has come.
type LogRead struct {
	// Next is the id to go on after. It is never 0.
	Next uint64
	// Gap says that decisions may have been lost, ahead of those that were read.
	Gap bool
}

// ReadLog calls take with each decision after the given id, oldest first, until
// it returns false. After 0 it starts at the oldest kept, and so it does, with
// a gap, after an id that is above all of this log's.
func (s *Store) ReadLog(after uint64, take func(id uint64, d Decision) (more bool)) (read LogRead, err error) {
	for {
		started := false
		err = s.transact(anyGeneration, false, func(tx *bolt.Tx) error {
			ids, err := readLogIDs(tx)
			started = s.feed.started(ids)
			if err == nil && started {
				read, err = readLog(tx.Bucket(logBucket), ids, after, take)
			}
			return err
		})
		if err != nil || started {
			return read, err
		}
		if err := s.transact(anyGeneration, true, func(tx *bolt.Tx) error { return s.feed.prepare(tx, 0) }); err != nil {
			return read, err
		}
	}
}

func readLog(log *bolt.Bucket, ids logIDs, after uint64, take func(uint64, Decision) bool) (LogRead, error) {
	trimmed, err := lastTrimmed(log)
	number, known := ids.numberOf(after)
	switch {
	case after == LogEnd:
		known = true
	case after == 0, after > ids.highest():
		number, known = trimmed, after == 0
	}
	gap := !known || number < trimmed
	number = max(number, trimmed)
	c, more := log.Cursor(), true
	for key, value := c.Seek(sequenceKey(number + 1)); key != nil && more && err == nil; key, value = c.Next() {
		var batch []Decision
		batch, err = decodeDecisions(value)
		unread := sequenceOf(key) - number
		if unread > uint64(len(batch)) {
			return LogRead{}, cmp.Or(err, damaged("the log lacks decision %d", number+1))
		}
		for i := len(batch) - int(unread); i < len(batch) && more; i++ {
			number++
			more = take(ids.idOf(number), batch[i])
		}
	}
	return LogRead{Next: ids.idOf(number), Gap: gap}, err
}
