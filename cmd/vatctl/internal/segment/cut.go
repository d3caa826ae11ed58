package segment

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxLine is the longest line that is kept in one segment.
	maxLine = 16 << 20
	// drainFor is how long an interrupted Cut reads on from a pipe that is not silent.
	drainFor = time.Second
)

// Rules say where a segment ends. A zero size or time is no limit.
type Rules struct {
	Size  int64
	Time  time.Duration
	Lines bool
}

// cutter writes every byte to a spool file as soon as it has read it, so that
// nothing is only in memory.
type cutter struct {
	Rules
	spool *Spool
	done  func(Segment)

	open  Segment
	began time.Time
	size  int64
	whole int64 // the length up to the last newline
}

// Cut reads input to its end, and hands each finished segment to done. When ctx
// ends it first reads what a pipe already holds. The last segment is handed over
// whatever happens.
func (s *Spool) Cut(ctx context.Context, input *os.File, rules Rules, done func(Segment)) (err error) {
	c := cutter{Rules: rules, spool: s, done: done}
	if c.Size == 0 {
		c.Size = math.MaxInt64
	}
	defer c.finish()
	buf := make([]byte, 256<<10)
	var stopAt time.Time
	for err == nil {
		ready := readable(input)
		if ctx.Err() != nil && stopAt.IsZero() {
			stopAt = time.Now().Add(drainFor)
			continue
		} else if !stopAt.IsZero() && (!ready || time.Now().After(stopAt) || isRegular(input)) {
			return nil
		}
		if ready {
			n, readErr := input.Read(buf)
			if err = c.write(buf[:n]); err == nil && errors.Is(readErr, io.EOF) {
				return nil
			}
			err = errors.Join(err, readErr)
		}
		if err == nil && c.Time > 0 && c.size > 0 && time.Since(c.began) >= c.Time && (!c.Lines || c.whole > 0) {
			err = c.cutAtLine()
		}
	}
	return err
}

func (c *cutter) write(p []byte) error {
	for len(p) > 0 {
		n := min(int64(len(p)), c.Size-c.size)
		if n <= 0 { // one line fills the segment: let it end
			if n = int64(bytes.IndexByte(p, '\n') + 1); n == 0 {
				n = int64(len(p))
			}
		}
		if err := c.append(p[:n]); err != nil {
			return err
		}
		if p = p[n:]; c.size >= c.Size && (!c.Lines || c.whole > 0 || c.size >= maxLine) {
			if err := c.cutAtLine(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cutter) append(p []byte) (err error) {
	if c.open.File == nil {
		if c.open, err = c.spool.create(); err != nil {
			return err
		}
		c.began = time.Now()
	}
	if i := bytes.LastIndexByte(p, '\n'); i >= 0 {
		c.whole = c.size + int64(i) + 1
	}
	n, err := c.open.Write(p)
	c.size += int64(n)
	return err
}

// cutAtLine ends the segment. Under Lines, an unfinished line starts the next.
func (c *cutter) cutAtLine() error {
	if !c.Lines || c.whole == 0 || c.whole == c.size || c.size-c.whole > maxLine {
		c.finish()
		return nil
	}
	full, length, tail := c.open, c.whole, make([]byte, c.size-c.whole)
	if _, err := full.ReadAt(tail, length); err != nil {
		return err
	}
	c.open, c.size, c.whole = Segment{}, 0, 0
	// Copy before truncating: a kill in between repeats part of a line, and loses none.
	err := c.append(tail)
	if err == nil {
		err = full.Truncate(length)
	}
	c.done(full)
	return err
}

func (c *cutter) finish() {
	if c.open.File != nil {
		c.done(c.open)
	}
	c.open, c.size, c.whole = Segment{}, 0, 0
}

// pollInterval is how often a wait for input looks at its context and its deadline.
const pollInterval = 50 * time.Millisecond

// readable waits up to pollInterval for input. A blocking read could not be
// called off, and a goroutine left in one would swallow the next bytes.
func readable(file *os.File) bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(file.Fd()), Events: unix.POLLIN}}, int(pollInterval.Milliseconds()))
	return n > 0 || err != nil && !errors.Is(err, unix.EINTR) // Read reports the error
}

// Interruptible returns a reader of file that fails when ctx ends, even while a
// pipe is silent. A regular file, which is never silent, is returned as it is.
func Interruptible(ctx context.Context, file *os.File) io.Reader {
	if isRegular(file) {
		return file
	}
	return interruptible{ctx, file}
}

func isRegular(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().IsRegular()
}

type interruptible struct {
	ctx  context.Context
	file *os.File
}

func (r interruptible) Read(p []byte) (int, error) {
	for r.ctx.Err() == nil {
		if readable(r.file) {
			n, err := r.file.Read(p)
			// Ctrl-C ends the writer too, and its end of file is then no sign of whole data.
			if errors.Is(err, io.EOF) && r.ctx.Err() != nil {
				break
			}
			return n, err
		}
	}
	return 0, r.ctx.Err()
}
