package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/store"
)

// stateFile is the name that docs/formats.md gives the store's file.
const stateFile = "vatd.db"

// stateSpare is the free space below which a state directory is called nearly full.
const stateSpare = 64 << 20

type stateReport struct {
	findings
	modified time.Time
	readable bool // the index can be checked
}

func (e exam) state(ctx context.Context) stateReport {
	r, answered := withTimeout(ctx, e.timeout, e.lookAtState)
	if !answered {
		r.add(api.LevelProblem, "state", "", "%s has not answered in %v; %s", e.cfg.Node.StateDir, e.timeout, slowRemedy)
	} else if r.readable {
		// Reading millions of entries from a slow disk takes a while.
		index, answered := withTimeout(ctx, 30*e.timeout, e.index)
		r.findings = append(r.findings, index...)
		if !answered {
			r.add(api.LevelProblem, "index", "", "it could not be read in %v; %s", 30*e.timeout, slowRemedy)
		}
	}
	return r
}

func (e exam) lookAtState() (r stateReport) {
	dir := e.cfg.Node.StateDir
	r.findings, r.readable = e.alerts(event.StoreUnwritable, api.LevelProblem, "state"), e.running != nil
	// One that does not exist will be made in the nearest that does.
	existing := dir
	for _, err := os.Stat(existing); errors.Is(err, fs.ErrNotExist); _, err = os.Stat(existing) {
		existing = filepath.Dir(existing)
	}
	var space unix.Statfs_t
	if err := unix.Statfs(existing+"/.", &space); err != nil {
		r.add(api.LevelProblem, "state", "", "%s", withRemedy(&fs.PathError{Op: "open", Path: dir, Err: err}))
		return r
	}
	fileSize := int64(0)
	if info, err := os.Stat(filepath.Join(dir, stateFile)); err == nil {
		r.modified, r.readable, fileSize = info.ModTime(), true, info.Size()
	}
	free, m := int64(space.Bavail*uint64(space.Frsize)), e.mounts.Of(mounts.Resolve(existing))
	switch err := unix.Faccessat2(unix.AT_FDCWD, existing, unix.W_OK, unix.AT_EACCESS); {
	case r.findings != nil:
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EROFS):
		r.add(api.LevelProblem, "state", "", "uid %d cannot write in %s (%v); let vatd's user write there, or set another state_dir in [node]", os.Geteuid(), existing, err)
	case free < fileSize+stateSpare:
		r.add(api.LevelWarning, "state", "", "%s has only %s free, and once that is gone the state is kept in memory; free space there", dir, event.Size(free))
	case m.Kind == "tmpfs" || m.Kind == "ramfs":
		r.add(api.LevelWarning, "state", "", "%s is in memory, so a reboot loses the decision log and what guards against a wrong disk or date; set a state_dir on a disk", dir)
	default:
		r.add(api.LevelOK, "state", "", "%s has %s free", dir, event.Size(free))
	}
	if e.running == nil && locked(dir) {
		r.readable = false // it is changing
		r.add(api.LevelProblem, "state", "", "a vatd that does not answer is using %s; name its socket with --socket, or restart it", dir)
	} else if !r.readable {
		r.add(api.LevelOK, "index", "", "there is none yet; vatd builds it as it starts")
	}
	if info, err := os.Stat(filepath.Join(dir, stateFile+".damaged")); err == nil {
		r.add(api.LevelWarning, "index", "", "one that was last written on %s was damaged, and has been rebuilt; check that disk, then remove %s/%s",
			info.ModTime().Format(time.DateOnly), dir, info.Name())
	}
	return r
}

func locked(dir string) bool {
	file, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}

func (e exam) index() (out findings) {
	check := e.checkCopy
	if e.running != nil {
		check = e.running.CheckIndex
	}
	switch found, err := check(); {
	case errors.Is(err, store.ErrReplaced):
		out.add(api.LevelWarning, "index", "", "it is damaged, and vatd sets it aside and rebuilds it from the disks, with all holds; check the disk under %s", e.cfg.Node.StateDir)
	case err != nil:
		out.add(api.LevelProblem, "index", "", "%s", withRemedy(err))
	case len(found) > 0:
		out.add(api.LevelProblem, "index", "", "it has %d inconsistencies, such as that %s; with vatd running, run 'vatctl rescan --rebuild'", len(found), found[0])
	default:
		out.add(api.LevelOK, "index", "", "it is sound in itself ('vatctl check' compares it with the disks)")
	}
	return out
}

// checkCopy checks a copy of the state file, since opening a damaged one sets it aside.
func (e exam) checkCopy() ([]string, error) {
	original, err := os.Open(filepath.Join(e.cfg.Node.StateDir, stateFile))
	if err != nil {
		return nil, err
	}
	defer original.Close()
	dir, err := os.MkdirTemp("", "vatd-doctor-")
	if err == nil {
		defer func() { _ = os.RemoveAll(dir) }()
		var file *os.File
		if file, err = os.Create(filepath.Join(dir, stateFile)); err == nil {
			_, err = io.Copy(file, original)
			err = errors.Join(err, file.Close())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("it could not be copied to be checked (%w); set TMPDIR to a directory with room", err)
	}
	s, err := store.Open(dir)
	if err != nil {
		return nil, errors.New(strings.ReplaceAll(err.Error(), dir, e.cfg.Node.StateDir))
	}
	defer s.Close()
	if s.Trouble().Damage != nil {
		return nil, store.ErrReplaced
	}
	return s.Check()
}
