package objects

import (
	"io"
	"os"

	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/streams"
)

// servedFile is an object on its way to the caller of get.
type servedFile struct {
	*streams.Transfer
	file   *os.File
	cursor cursor
	done   func()
}

// A cursor reads on from the last seek.
type cursor struct {
	disk *diskio.Reader
	at   int64
}

func (c *cursor) Read(p []byte) (int, error) {
	n, err := c.disk.ReadAt(p, c.at)
	c.at += int64(n)
	return n, err
}

func (f *servedFile) Seek(offset int64, whence int) (at int64, err error) {
	if whence == io.SeekCurrent {
		offset, whence = f.cursor.at+offset, io.SeekStart
	}
	if at, err = f.file.Seek(offset, whence); err == nil {
		f.cursor.at = at
	}
	return at, err
}

// Want lets a range cost the disk one request.
func (f *servedFile) Want(bytes int64) { f.cursor.disk.Want(f.cursor.at, bytes) }

func (f *servedFile) Close() error {
	defer f.done()
	f.End()
	return f.file.Close()
}
