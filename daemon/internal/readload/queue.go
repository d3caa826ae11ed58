package readload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel makes an event for every read, which adds a tenth to one of 4 KiB from the
// page cache even if nobody takes the event. So a directory in which a file is being read
// at a great rate is muted for the length of a pause, and reports only closes.

const (
	mutedMask = unix.IN_CLOSE_NOWRITE | unix.IN_ONLYDIR | unix.IN_DONT_FOLLOW | unix.IN_EXCL_UNLINK
	watchMask = mutedMask | unix.IN_ACCESS

	// A file is busy if it has so many events within busyWithin: 8,000 reads a second.
	busyEvents = 16
	busyWithin = 2 * time.Millisecond
	// muteShare is the part of the time that muting may take. Older kernels
	// visit every cached name of a directory whenever its watch changes.
	muteShare = 100
)

// A readEvent is one of inotify's.
type readEvent struct {
	fileKey
	mask uint32
}

// collect counts the events, a pause's worth at a time.
func (e *events) collect() {
	buf := make([]byte, 256<<10)
	var muted map[int32]string
	var nextMute time.Time
	for {
		batch, busy, err := e.gather(buf, muted)
		if err != nil {
			return
		}
		muted = nil
		if began := time.Now(); began.After(nextMute) {
			muted = e.mute(busy)
			nextMute = began.Add(muteShare * time.Since(began))
		}
		e.count(batch)
		select {
		case <-e.done:
			return
		case <-time.After(pause):
		case <-e.hurry:
		}
		for _, dir := range muted {
			e.watch(dir)
		}
	}
}

// gather waits for events, and then listens on for a moment to find the directories with a busy
// file. In those that were muted, a file that has been closed is taken to have been read.
func (e *events) gather(buf []byte, muted map[int32]string) (batch []readEvent, busy map[int32]bool, err error) {
	var deadline time.Time
	if len(muted) > 0 { // a close that comes later says nothing of the pause
		deadline = time.Now().Add(pause)
	}
	queued, err := e.read(buf, deadline)
	for _, event := range queued {
		if _, found := muted[event.dir]; found && event.mask == unix.IN_CLOSE_NOWRITE {
			batch = append(batch, readEvent{event.fileKey, unix.IN_ACCESS})
		}
		batch = append(batch, event)
	}
	busy, deadline = map[int32]bool{}, time.Now().Add(busyWithin)
	reads := map[fileKey]int{}
	for len(queued) > 0 && len(busy) == 0 {
		queued, err = e.read(buf, deadline)
		batch = append(batch, queued...)
		for _, event := range queued {
			if event.mask != unix.IN_ACCESS {
				continue
			}
			reads[event.fileKey]++
			if reads[event.fileKey] >= busyEvents {
				busy[event.dir] = true
			}
		}
	}
	return batch, busy, err
}

// read returns the events in the queue, or none once the deadline has passed. A zero deadline never does.
func (e *events) read(buf []byte, deadline time.Time) (queued []readEvent, err error) {
	_ = e.queue.SetReadDeadline(deadline) // it fails only after close, as the read then does
	n, err := e.queue.Read(buf)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, nil
	}
	for buf = buf[:n]; len(buf) >= unix.SizeofInotifyEvent; {
		dir, mask := int32(binary.NativeEndian.Uint32(buf)), binary.NativeEndian.Uint32(buf[4:])
		end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(buf[12:]))
		name := bytes.TrimRight(buf[unix.SizeofInotifyEvent:end], "\x00")
		queued, buf = append(queued, readEvent{fileKey{dir, string(name)}, mask}), buf[end:]
	}
	return queued, err
}

// mute stops the directories' events for reads until they are watched again, and returns their paths.
func (e *events) mute(dirs map[int32]bool) (muted map[int32]string) {
	muted = map[int32]string{}
	for id := range dirs {
		e.mu.Lock()
		dir, known := e.dirs[id]
		e.mu.Unlock()
		if known {
			e.watchFor(dir, mutedMask)
			muted[id] = dir
		}
	}
	return muted
}
