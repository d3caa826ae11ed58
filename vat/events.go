package vat

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

const (
	nameEvents  = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	watchedMask = nameEvents | unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_ONLYDIR | unix.IN_DONT_FOLLOW | unix.IN_EXCL_UNLINK

	// readPause lets events pile up in the kernel, whose queue holds 16,384 by
	// default. Waking for each one would cost more than the unlink behind it.
	readPause = 5 * time.Millisecond
)

// An eventQueue is an inotify instance. It is read directly because fsnotify
// can neither be emptied on demand, which catching up needs, nor read in batches.
type eventQueue struct {
	fd, stop int
	done     chan struct{}
	buf      []byte
}

// newEventQueue calls ready, on a goroutine of its own, whenever there is something to drain.
func newEventQueue(ready func()) (*eventQueue, error) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	q := &eventQueue{fd: fd, stop: stop, done: make(chan struct{}), buf: make([]byte, 64<<10)}
	go func() {
		defer close(q.done)
		for fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}, {Fd: int32(stop), Events: unix.POLLIN}}; ; time.Sleep(readPause) {
			if _, err := unix.Poll(fds, -1); err == nil && fds[1].Revents != 0 {
				return
			}
			ready()
		}
	}()
	return q, nil
}

func (q *eventQueue) close() {
	_, _ = unix.Write(q.stop, binary.NativeEndian.AppendUint64(nil, 1)) // an eventfd always has room for this
	<-q.done
	_, _ = unix.Close(q.stop), unix.Close(q.fd) // they have nothing to flush
}

// drain hands over every event that was queued before the call, and reports
// whether it could. The kernel queues an event before the call that caused it
// returns. One goroutine at a time may drain.
func (q *eventQueue) drain(handle func(watch int32, mask uint32, name []byte)) bool {
	queued, err := unix.IoctlGetUint32(q.fd, unix.TIOCINQ)
	for left := int(queued); err == nil && left > 0; {
		var n int
		err = again(func() (err error) { n, err = unix.Read(q.fd, q.buf); return err })
		left -= n
		for rest := q.buf[:max(n, 0)]; len(rest) > 0; { // struct inotify_event
			end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(rest[12:])
			name, _, _ := bytes.Cut(rest[unix.SizeofInotifyEvent:end], []byte{0})
			handle(int32(binary.NativeEndian.Uint32(rest)), binary.NativeEndian.Uint32(rest[4:]), name)
			rest = rest[end:]
		}
	}
	return err == nil
}
