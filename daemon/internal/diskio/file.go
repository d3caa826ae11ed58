package diskio

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/policy/device"
)

const (
	page = 4096
	// bulkRequest is the size in which the kernel is taken to write when it is left to itself.
	bulkRequest = 1 << 20
	// hintStep is the usual read-ahead, which is as much as one hint is sure to read.
	hintStep = 128 << 10
)

// A lane is the way of one file's data to or from the disk.
type lane struct {
	ctx  context.Context
	gate *Gate
	file *os.File
	// admitted is the largest request of the stream that the data belongs to, or 0 if it is vatd's own.
	admitted int64
}

// piece is the size of the requests, in whole pages, or 0 if the kernel may choose.
func (l lane) piece() int64 {
	if l.admitted > 0 {
		return (l.admitted + page - 1) &^ (page - 1)
	}
	a, _ := l.gate.Allowance()
	return a.Piece
}

func (l lane) request(cost func(device.Model) float64, work func() error) error {
	if l.admitted > 0 {
		return work()
	}
	return l.gate.inTurn(l.ctx, cost, work)
}

// A Reader reads a file from front to back, in requests that the disk can afford.
type Reader struct {
	lane
	end      int64 // nothing past it is wanted
	from, to int64 // what has been brought into the page cache
	// excerpt says that a short stretch is wanted, which is best read in one request even with the gate open.
	excerpt bool
	random  bool // the kernel's own reading ahead is off
}

// Reader starts on a file of that size. admitted is the largest request of the
// stream that reads it, which then waits for no turn, or else 0.
func (g *Gate) Reader(ctx context.Context, file *os.File, size, admitted int64) *Reader {
	return &Reader{lane: lane{ctx, g, file, admitted}, end: size}
}

// Want says that only so many bytes will be read, from that offset on.
func (r *Reader) Want(at, bytes int64) { r.end, r.excerpt = at+bytes, bytes <= bulkRequest }

// ReadAt implements io.ReaderAt, for one goroutine.
func (r *Reader) ReadAt(p []byte, at int64) (int, error) {
	if at < r.from || at > r.to {
		r.from, r.to = at, at
	}
	for r.to < min(at+int64(len(p)), r.end) {
		piece := r.piece()
		if piece == 0 && r.excerpt {
			piece = bulkRequest
		}
		r.adviseRandom(piece > 0)
		if piece == 0 {
			break
		}
		n := min(piece, r.end-r.to)
		err := r.request(func(m device.Model) float64 { return m.ServiceTime(float64(n)) }, func() error { return r.fetch(r.to, n) })
		if err != nil {
			return 0, err
		}
		r.to += n
	}
	return r.file.ReadAt(p, at)
}

// adviseRandom turns reading ahead off or on. Like all hints here, it does no harm where it is not taken.
func (r *Reader) adviseRandom(random bool) {
	if random == r.random {
		return
	}
	advice := unix.FADV_NORMAL
	if r.random = random; random {
		advice = unix.FADV_RANDOM
	}
	_ = unix.Fadvise(int(r.file.Fd()), 0, 0, advice)
}

// fetch brings a stretch into the page cache, and waits for its last byte. What goes wrong, the real read reports.
func (r *Reader) fetch(at, n int64) error {
	// The kernel cuts a hint to what fits one request, and passes over what an earlier one has begun.
	for done := int64(0); done < n; done += hintStep {
		_ = unix.Fadvise(int(r.file.Fd()), at+done, n-done, unix.FADV_WILLNEED)
	}
	_, _ = r.file.ReadAt(make([]byte, 1), at+n-1)
	return nil
}

// A Writer sends what has been written to a file on to the disk, a piece at a time. Left
// to the page cache, it would reach the disk in bursts that no stream could wait out.
type Writer struct {
	lane
	from, to int64 // what is still only in the page cache
	total    int64
}

// Writer starts on a file that is written from front to back. admitted is as for Reader.
func (g *Gate) Writer(ctx context.Context, file *os.File, admitted int64) *Writer {
	return &Writer{lane: lane{ctx, g, file, admitted}}
}

// Wrote is to be called after each write. It returns once less than a piece is waiting.
func (w *Writer) Wrote(at, n int64) error {
	if at != w.to { // a hole
		if err := w.Flush(); err != nil {
			return err
		}
		w.from = at
	}
	w.to = at + n
	w.gate.bytes.Add(n)
	if w.piece() == 0 {
		begun := func(bytes int64) int64 { return (bytes + bulkRequest - 1) / bulkRequest }
		w.gate.requests.Add(begun(w.total+n) - begun(w.total))
		w.from, w.total = w.to, w.total+n
	}
	return w.send(false)
}

// Flush sends the rest. It makes nothing durable: that takes a sync, in Commit.
func (w *Writer) Flush() error { return w.send(true) }

func (w *Writer) send(all bool) error {
	for piece := w.piece(); piece > 0 && (w.to-w.from >= piece || all && w.to > w.from); piece = w.piece() {
		n := min(piece, w.to-w.from)
		w.gate.requests.Add(1)
		err := w.request(func(m device.Model) float64 { return m.WriteTime(float64(n)) }, func() error { return w.writeOut(w.from, n) })
		if err != nil {
			return err
		}
		w.from += n
	}
	return nil
}

func (w *Writer) writeOut(at, n int64) error {
	err := unix.SyncFileRange(int(w.file.Fd()), at, n, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	if err == nil || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	// The kernel reports a failed write once, so a later sync would say that all is well.
	return &fs.PathError{Op: "write", Path: w.file.Name(), Err: err}
}
