package indexer

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/vat"
)

// A slice is how long scanning goes on before the rest of a turn gets its share:
// for the least time if somebody is waiting, and else for the most.
type slice struct{ least, most time.Duration }

var (
	// A scan that finds little new can stop at any time for next to nothing.
	sliceOfKnown = slice{10 * time.Millisecond, 200 * time.Millisecond}
	// A first scan loses by every stop, and there is no deleting for it to hold up.
	sliceOfUnknown = slice{200 * time.Millisecond, time.Second}
	// New directories are what most requests wait for.
	sliceOfNew = slice{200 * time.Millisecond, 200 * time.Millisecond}
)

// beginSlice returns a test of whether the slice goes on.
func (x *Indexer) beginSlice(whole bool) (goOn func() bool) {
	began, s := time.Now(), sliceOfNew
	if whole && x.Known() {
		s = sliceOfKnown
	} else if whole {
		s = sliceOfUnknown
	}
	return func() bool {
		spent := time.Since(began)
		return spent < s.least || spent < s.most && !x.Awaited()
	}
}

// A scan makes the index equal to the disk at and below one path, a slice at a time.
type scan struct {
	number   int
	root     string
	arrivals bool // what it finds counts as newly written
	blocking bool // nothing is deleted until it ends
	urgent   bool // events were lost, so the vat may be filling unseen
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
	names      vat.Names
	reading    bool
}

type scanQueue struct {
	pending   []*scan
	count     int
	lastWhole time.Time
	lastTook  time.Duration
}

// mergeWindow is how many of the latest scans a new one may be merged with.
const mergeWindow = 8

// add queues a scan, unless one that has not begun covers the same ground.
func (q *scanQueue) add(root string, arrivals bool) *scan {
	for _, s := range slices.Backward(q.pending[max(len(q.pending)-mergeWindow, 0):]) {
		if s.began.IsZero() && s.root == root && (root == "" || s.arrivals == arrivals) {
			return s
		}
	}
	q.count++
	s := &scan{number: q.count, root: root, arrivals: arrivals, todo: []string{root}}
	q.pending = append(q.pending, s)
	return s
}

// Rescan queues a scan of the whole vat.
func (x *Indexer) Rescan() { x.scans.add("", true) }

// Relabel brings the index into line with a changed pin.
func (x *Indexer) Relabel(path string) { x.scans.add(path, false) }

// LastScan is the number of the newest scan.
func (x *Indexer) LastScan() int { return x.scans.count }

// Scanning reports whether a scan up to that number is unfinished. Without wholeToo,
// one of the whole vat counts only if the index cannot be gone on from meanwhile.
func (x *Indexer) Scanning(number int, wholeToo bool) bool {
	return slices.ContainsFunc(x.scans.pending, func(s *scan) bool { return s.number <= number && (wholeToo || s.blocking || s.root != "") })
}

func (q *scanQueue) blocking() bool {
	return slices.ContainsFunc(q.pending, func(s *scan) bool { return s.blocking })
}

// Doubtful is the bytes that unfinished scans have added.
func (x *Indexer) Doubtful() (bytes int64) {
	for _, s := range x.scans.pending {
		bytes += max(s.grown, 0)
	}
	return bytes
}

func (x *Indexer) advanceScans(v *vat.Vat) error {
	q, interval := &x.scans, x.Config().Node.RescanInterval
	if x.Polled() {
		interval = max(x.Config().Node.PollInterval, 4*q.lastTook) // at most a fifth of the time
	}
	isWhole := func(s *scan) bool { return s.root == "" }
	if !slices.ContainsFunc(q.pending, isWhole) && time.Since(q.lastWhole) > interval {
		q.add("", true)
	}
	defer func() { x.DirSizes.scanning = slices.ContainsFunc(q.pending, isWhole) }()
	// New directories go first; a long scan of the whole vat gets a slice after them.
	for _, wanted := range []bool{false, true} {
		for goOn := x.beginSlice(wanted); goOn(); {
			i := slices.IndexFunc(q.pending, func(s *scan) bool { return isWhole(s) == wanted })
			if i < 0 {
				break
			} else if q.pending[i].deferred {
				q.pending[i].deferred = false
				break
			}
			group := q.pending[i : i+1]
			if x.canWait(group[0]) {
				return x.scanInTurn(v, group[0])
			}
			if !wanted { // many small ones share their commits
				arrivals := q.pending[i].arrivals
				group = slices.DeleteFunc(slices.Clone(q.pending), func(s *scan) bool { return isWhole(s) || s.arrivals != arrivals })
			}
			if err := x.scanSlice(v, slices.Clone(group), goOn, chunkSize); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *Indexer) finishScans(finished []*scan) {
	done := map[*scan]bool{}
	for _, s := range finished {
		done[s] = true
	}
	x.scans.pending = slices.DeleteFunc(x.scans.pending, func(s *scan) bool { return done[s] })
	if len(finished) == 0 || finished[0].root != "" {
		return
	}
	s := finished[0]
	x.scans.lastWhole, x.scans.lastTook = time.Now(), time.Since(s.began)
	x.Skips.forget(s.began)
	x.Dirs.Doubt("") // one may have been removed with no event
	if files := x.Index().Totals().Files(); !s.arrivals {
		event.Scanned.Log(x.Log, fmt.Sprintf("vat %s: scanned %s in %v", x.Vat, english.Plural(int(files), "file", ""), x.scans.lastTook.Round(time.Millisecond)),
			event.Vat(x.Vat), slog.Int64("files", files))
	}
	x.complete = true
}
