package segment

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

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
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		return file
	}
	return interruptible{ctx, file}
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
