package readload

import (
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestMutedDirectoryReportsClosedFilesAsRead(t *testing.T) {
	root := t.TempDir()
	write(t, root+"/d/closed", []byte("x"))
	write(t, root+"/d/open", []byte("x"))
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	meter := newMeter(kernel(t.TempDir()), time.Now(), nil)
	e := &events{root: root, queue: os.NewFile(uintptr(fd), "inotify"), budget: &meter.watches, done: make(chan struct{}), dirs: map[int32]string{}}
	defer e.close()
	e.watch("d")
	const dir = 1 // inotify numbers its watches from there
	open, err := os.Open(root + "/d/open")
	must(t, err)
	defer open.Close()
	expect := func(muted map[int32]string, want ...readEvent) {
		t.Helper()
		_, err := open.ReadAt(make([]byte, 1), 0)
		must(t, err)
		_, err = os.ReadFile(root + "/d/closed")
		must(t, err)
		var got []readEvent
		for len(got) == 0 {
			got, _, err = e.gather(make([]byte, 4096), muted)
			must(t, err)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	read, closed := readEvent{fileKey{dir, "closed"}, unix.IN_ACCESS}, readEvent{fileKey{dir, "closed"}, unix.IN_CLOSE_NOWRITE}
	expect(e.mute(map[int32]bool{dir: true}), read, closed)
	e.watch("d")
	expect(nil, readEvent{fileKey{dir, "open"}, unix.IN_ACCESS}, read, closed)
}
