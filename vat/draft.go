package vat

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const draftDir = ownDir + "/tmp"

// writeBehind is how much is written before the kernel is asked to start on it,
// so that the final sync has little left to do.
const writeBehind = 8 << 20

// publishTries bounds the races with RemoveDir that one Publish may lose.
const publishTries = 5

// A Draft is a file being written. Nobody sees it until Publish.
type Draft struct {
	vat              *Vat
	file             *os.File
	name             string // in draftDir; "" once it is gone from there
	written, started int64
}

// Create starts a draft. End it with Discard, whether or not it is published.
func (v *Vat) Create() (*Draft, error) {
	if err := v.MakeDir(draftDir, nil); err != nil {
		return nil, err
	}
	dir, err := v.dir(draftDir)
	if err != nil {
		return nil, v.fail("create a file in", draftDir, err)
	}
	name := rand.Text()
	fd, err := openat(dir, name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, 0o600)
	if err != nil {
		return nil, v.fail("create a file in", draftDir, err)
	}
	// The lock tells Sweep that the draft's writer is alive.
	_ = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	return &Draft{vat: v, file: os.NewFile(uintptr(fd), v.path+"/"+draftDir+"/"+name), name: name}, nil
}

// File is the draft's open file, for setting its owner, mode and the like.
func (d *Draft) File() *os.File { return d.file }

// Stat describes the draft.
func (d *Draft) Stat() (Info, error) {
	info, err := d.vat.statAt(int(d.file.Fd()), "")
	return info, d.vat.fail("stat a file in", draftDir, err)
}

func (d *Draft) Write(p []byte) (int, error) {
	n, err := d.file.Write(p)
	if d.written += int64(n); d.written-d.started >= writeBehind {
		// Only a hint: Publish's sync reports what goes wrong.
		_ = unix.SyncFileRange(int(d.file.Fd()), d.started, d.written-d.started, unix.SYNC_FILE_RANGE_WRITE)
		d.started = d.written
	}
	return n, err
}

// Publish gives the draft its name, and returns once that would survive a power
// cut. Without replace it fails with fs.ErrExist if the name is taken. New
// directories on the way go to owner, if there is one.
func (d *Draft) Publish(path string, replace bool, owner *Owner) error {
	v := d.vat
	d.trim()
	// Data before name: otherwise a crash could leave the name on a partial file.
	if err := d.file.Sync(); err != nil {
		return err
	}
	dir, _ := Split(path)
	err := d.giveName(path, true, replace)
	// A directory that was just made may be pruned before the file is in it.
	for try := 0; try < publishTries && errors.Is(err, fs.ErrNotExist); try++ {
		v.Forget()
		if err = v.MakeDir(dir, owner); err == nil {
			err = d.giveName(path, true, replace)
		}
	}
	if err != nil {
		return err
	}
	// Every directory up to the root: another writer may have made one and not yet synced it.
	return v.SyncDirs(dir)
}

// Name gives a synced draft a name in a directory that exists, or fails with
// fs.ErrExist. Every name but the last is a hard link. Unlike Publish it leaves
// SyncDirs to the caller, who can then sync once for many files.
func (d *Draft) Name(path string, last bool) error { return d.giveName(path, last, false) }

// giveName is the one way in which a draft gets a name: the last by a rename,
// which may replace a file, and any before it by a hard link.
func (d *Draft) giveName(path string, last, replace bool) error {
	v := d.vat
	v.Forget()
	drafts, err := v.dir(draftDir)
	if err == nil { // a copy outlasts the next call of dir
		drafts, err = unix.FcntlInt(uintptr(drafts), unix.F_DUPFD_CLOEXEC, 0)
	}
	if err != nil {
		return v.fail("publish", path, err)
	}
	defer func() { _ = unix.Close(drafts) }()
	dir, name, err := v.parent(path)
	if err == nil && !last {
		err = unix.Linkat(drafts, d.name, dir, name, 0)
	} else if err == nil {
		if err = rename(drafts, d.name, dir, name, replace); err == nil {
			d.name = ""
		}
	}
	return v.fail("publish", path, err)
}

// trim gives back what XFS has set aside past the draft's end. Closing does too,
// but by then the file has its name, and may have been counted at that size.
func (d *Draft) trim() {
	var st unix.Stat_t
	fd := int(d.file.Fd())
	if unix.Fstat(fd, &st) == nil && st.Blocks*512-st.Size >= 64<<10 && unix.Ftruncate(fd, st.Size) == nil {
		_ = unix.UtimesNanoAt(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(fd), []unix.Timespec{st.Atim, st.Mtim}, 0) // a moved file keeps its date
	}
}

// Discard closes the draft, and removes it unless it was published.
func (d *Draft) Discard() {
	if d.name != "" {
		if dir, err := d.vat.dir(draftDir); err == nil {
			_ = unix.Unlinkat(dir, d.name, 0) // or else Sweep does
		}
		d.name = ""
	}
	_ = d.file.Close() // what was published has been synced
}

// MakeDir makes a directory and its parents. New ones go to owner, if there is one.
func (v *Vat) MakeDir(dir string, owner *Owner) error {
	if _, err := v.dir(dir); !errors.Is(err, fs.ErrNotExist) {
		return v.fail("open", dir, err)
	}
	above, _ := Split(dir)
	if err := v.MakeDir(above, owner); err != nil {
		return err
	}
	parent, name, err := v.parent(dir)
	if err != nil {
		return v.fail("make directory", dir, err)
	}
	made := unix.Mkdirat(parent, name, 0o777)
	if made != nil && !errors.Is(made, fs.ErrExist) {
		return v.fail("make directory", dir, made)
	}
	fd, err := v.dir(dir)
	if made != nil && errors.Is(err, fs.ErrNotExist) {
		err = unix.ENOTDIR // a file, a link or a mount is in the way
	}
	if err == nil && made == nil && owner != nil {
		err = owner.suit(fd).apply(fd)
	}
	return v.fail("make directory", dir, err)
}

// Sweep removes the drafts and stages that a crash left behind.
func (v *Vat) Sweep() error { return errors.Join(sweepDrafts(v), sweepStages(v)) }

func sweepDrafts(v *Vat) error {
	l, err := v.list(draftDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for name := range l.Files.Drain() {
		dir, _ := v.dir(draftDir) // list has opened it
		fd, openErr := openat(dir, name, readFlags, 0)
		if openErr != nil || !errors.Is(unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
			if failed := unix.Unlinkat(dir, name, 0); !errors.Is(failed, fs.ErrNotExist) {
				err = errors.Join(err, failed)
			}
		}
		if openErr == nil {
			_ = unix.Close(fd)
		}
	}
	return v.fail("sweep", draftDir, err)
}
