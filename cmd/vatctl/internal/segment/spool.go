// Package segment cuts an endless stream into files that wait in a spool
// directory until they have been stored.
package segment

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A Spool holds the unstored segments of one stream.
type Spool struct {
	dir   string
	count int
	last  time.Time
}

// A Segment is a spool file. It is locked while open, which tells a later run
// that its writer is still alive.
type Segment struct {
	*os.File
	// Leftover says that an earlier run wrote it, and may have stored it too.
	Leftover bool
}

// OpenSpool opens the spool of the stream that key names, under root.
func OpenSpool(root, key string) (*Spool, error) {
	if err := os.MkdirAll(root, 0o700); err != nil {
		return nil, err
	}
	// The default root has a name that anyone could have taken first.
	if info, err := os.Lstat(root); err != nil {
		return nil, err
	} else if owner := info.Sys().(*syscall.Stat_t).Uid; int(owner) != os.Geteuid() && owner != 0 {
		return nil, fmt.Errorf("%s belongs to another user; name a directory of your own with --spool", root)
	}
	sum := sha256.Sum256([]byte(key))
	s := &Spool{dir: filepath.Join(root, fmt.Sprintf("%x", sum[:8]))}
	return s, os.MkdirAll(s.dir, 0o700)
}

// Dir is where the segments wait.
func (s *Spool) Dir() string { return s.dir }

// Leftovers opens the segments of runs that have ended, oldest first.
func (s *Spool) Leftovers() (segments []Segment, err error) {
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		file, openErr := os.Open(filepath.Join(s.dir, entry.Name()))
		if openErr != nil {
			continue // its writer has just stored it
		}
		if syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil {
			segments = append(segments, Segment{file, true})
		} else {
			_ = file.Close()
		}
	}
	return segments, err
}

func (s *Spool) create() (Segment, error) {
	// Names keep their order even if the date is set back.
	if now := time.Now().UTC().Truncate(time.Microsecond); now.After(s.last) {
		s.last = now
	}
	s.count++
	name := fmt.Sprintf("%s-%06d", strings.Replace(s.last.Format("20060102T150405.000000Z"), ".", "", 1), s.count)
	file, err := os.OpenFile(filepath.Join(s.dir, name), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
	}
	return Segment{File: file}, err
}

// ObjectName is the name under which the segment of the named stream is stored.
func (s Segment) ObjectName(stream string) string {
	ext := path.Ext(stream)
	if ext == path.Base(stream) {
		ext = ""
	}
	return strings.TrimSuffix(stream, ext) + "-" + filepath.Base(s.Name()) + ext
}

// Remove ends a segment that has been stored.
func (s Segment) Remove() error { return errors.Join(os.Remove(s.Name()), s.Close()) }
