// Package segment cuts an endless stream into files that wait in a spool
// directory until they have been stored.
package segment

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"
)

// A Spool holds the unstored segments of one stream.
type Spool struct {
	dir      string
	ownsRoot bool // it is the default, or did not exist
	count    int
	last     time.Time
}

// A Segment is a spool file. It is locked while open, which tells a later run
// that its writer is still alive.
type Segment struct {
	*os.File
	// Leftover says that an earlier run wrote it, and may have stored it too.
	Leftover bool
}

// OpenSpool opens the spool of the stream that key names, under root. For "" that
// is a directory of the user's own in $TMPDIR or /var/tmp.
func OpenSpool(root, key string) (*Spool, error) {
	_, err := os.Lstat(root)
	s := &Spool{ownsRoot: err != nil}
	root = cmp.Or(root, filepath.Join(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), fmt.Sprint("vatctl-", os.Geteuid())))
	sum := sha256.Sum256([]byte(key))
	s.dir = filepath.Join(root, fmt.Sprintf("%x", sum[:8]))
	return s, s.inDir(func() error { return nil })
}

// spoolName matches the directories that OpenSpool makes under a root.
var spoolName = regexp.MustCompile(`^[0-9a-f]{16}$`)

// inDir makes the directory and calls use. It starts again if another put, as it
// ends, removes the directory for being empty.
func (s *Spool) inDir(use func() error) (err error) {
	const attempts = 10
	for range attempts {
		if err = s.makeDir(); err == nil {
			err = use()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func (s *Spool) makeDir() error {
	root := filepath.Dir(s.dir)
	if err := os.MkdirAll(root, 0o700); err != nil {
		return err
	}
	// The default root has a name that anyone could have taken first.
	if info, err := os.Lstat(root); err != nil {
		return err
	} else if owner := info.Sys().(*syscall.Stat_t).Uid; int(owner) != os.Geteuid() && owner != 0 {
		return fmt.Errorf("%s belongs to another user; name a directory of your own with --spool", root)
	}
	return os.MkdirAll(s.dir, 0o700)
}

// Close removes the empty spools under the root, also those of runs that were
// killed, and then an empty root unless the user made it.
func (s *Spool) Close() {
	root := filepath.Dir(s.dir)
	entries, _ := os.ReadDir(root) // another put may have removed it
	for _, entry := range entries {
		if spoolName.MatchString(entry.Name()) {
			_ = syscall.Rmdir(filepath.Join(root, entry.Name())) // it fails for one that holds segments
		}
	}
	if s.ownsRoot {
		_ = syscall.Rmdir(root)
	}
}

// DefaultBound is 1 GiB or a backlog of segments, whichever is more, but no more
// than half of the room that the spool has: a full disk would end the stream.
func (s *Spool) DefaultBound(segmentSize int64) int64 {
	bound := max(1<<30, backlog*min(segmentSize, math.MaxInt64/backlog))
	var space syscall.Statfs_t
	if syscall.Statfs(s.dir, &space) != nil || space.Blocks == 0 {
		return bound
	}
	room := int64(space.Bavail * uint64(space.Frsize))
	entries, _ := os.ReadDir(s.dir) // Leftovers reports the error
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			room += info.Size()
		}
	}
	return min(bound, room/2)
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
	if errors.Is(err, fs.ErrNotExist) { // another put has removed it for being empty
		return nil, nil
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
	var file *os.File
	err := s.inDir(func() (err error) {
		file, err = os.OpenFile(filepath.Join(s.dir, name), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		return err
	})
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

// Remove ends a segment that has been stored or dropped.
func (s Segment) Remove() error { return errors.Join(os.Remove(s.Name()), s.Close()) }
