// Package mount shows a node's vats as one tree, through FUSE. It is a client of the
// daemon, which it asks only where a new file should go. All else it learns from
// the vats, so either can restart without the other. docs/mount.md has the rules.
package mount

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// subtype makes the mount's type "fuse.vatd".
	subtype = "vatd"
	// upkeepEvery is how soon the mount notices a new configuration, or that the daemon is back.
	upkeepEvery = time.Second
	// maxBackground is how many releases and reads ahead may be under way. Those of a hung vat must leave some over.
	maxBackground = 256
	// The server has up to one more thread waiting for requests than Go has processors, and each keeps one. With
	// none to spare, the runtime takes them away and hands them round between every two requests.
	spareProcs = 4
)

// Options say what to mount, and where.
type Options struct {
	Dir    string
	Config *config.Config
	// Changed, if set, is called every second, and returns a new configuration or nil.
	Changed func() (*config.Config, error)
	// Ready, if set, is called once the tree can be used.
	Ready func()
	Log   *slog.Logger
}

// A tree answers the kernel's requests. The kernel itself keeps locks, and checks rights first.
type tree struct {
	fuse.RawFileSystem // says "not implemented" to the rest

	pool    *pool
	placer  *placer
	intents *intents
	bypass  bypass
	files   registry[handle]
	dirs    registry[listing]
}

// Run serves the tree until ctx ends or it is unmounted. It clears the process's umask, since each caller has its own,
// and raises GOMAXPROCS.
func Run(ctx context.Context, o Options) error {
	dir, err := prepareMountPoint(o.Dir, o.Config)
	if err != nil {
		return err
	}
	unix.Umask(0)
	t, err := newTree(o)
	if err != nil {
		return err
	}
	defer t.placer.daemon.Close()
	t.intents.resume()
	root := t.pool.callers.privileged
	server, err := fuse.NewServer(t, dir, &fuse.MountOptions{
		Name: subtype, FsName: subtype, Options: []string{"default_permissions"}, AllowOther: root, DirectMount: root,
		EnableAcl: true, DisableReadDirPlus: true, MaxBackground: maxBackground, Logger: slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
		// Without the first, the kernel would ask about set-user-ID bits before every write.
		ExtraCapabilities: fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK,
	})
	if err != nil {
		return fmt.Errorf("mount %s: %s; this takes /dev/fuse, and either root or fusermount3 and a directory of your own", dir, strings.TrimSpace(err.Error()))
	}
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + spareProcs)
	t.bypass.start(server)
	serving, unmounted := context.WithCancel(context.Background())
	defer unmounted()
	go func() {
		defer unmounted()
		server.Serve()
	}()
	go t.pool.nodes.trim(serving, server)
	go t.keepUp(serving, o.Changed)
	o.Log.Info("mounted", "dir", dir, "vats", len(o.Config.Vats))
	if o.Ready != nil {
		o.Ready()
	}
	select {
	case <-serving.Done():
		return nil
	case <-ctx.Done():
		return detach(dir)
	}
}

func newTree(o Options) (*tree, error) {
	if fd, err := openBelow(unix.AT_FDCWD, "", unix.O_PATH, 0); errors.Is(err, unix.ENOSYS) {
		return nil, errors.New("the mount needs the system call openat2, of Linux 5.6; upgrade, or let the sandbox allow it")
	} else if err == nil {
		closeFD(fd)
	}
	callers, err := newCallers()
	if err != nil {
		return nil, err
	}
	p := &pool{log: o.Log, nodes: newTable(), callers: callers}
	return &tree{RawFileSystem: fuse.NewDefaultRawFileSystem(), pool: p, bypass: bypass{log: o.Log},
		placer:  &placer{pool: p, daemon: client.New(o.Config.Node.Socket), batches: map[batchKey]*batch{}},
		intents: &intents{pool: p, searched: map[*branch]bool{}}}, p.install(o.Config)
}

func (t *tree) keepUp(ctx context.Context, changed func() (*config.Config, error)) {
	for ; ctx.Err() == nil; wake.After(ctx, upkeepEvery, nil) {
		if changed != nil {
			cfg, err := changed()
			if err == nil && cfg != nil {
				err = t.pool.install(cfg)
			}
			if err != nil {
				t.pool.log.Error("the mount keeps its old configuration", "error", err)
			} else if cfg != nil {
				t.pool.log.Info("the mount has read the new configuration", "vats", len(cfg.Vats))
			}
		}
		t.placer.upkeep(ctx)
		t.intents.resume()
	}
}

// prepareMountPoint checks the directory, and clears away the remains of a mount that was killed.
func prepareMountPoint(dir string, cfg *config.Config) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	dir = mounts.Resolve(filepath.Join(mounts.Resolve(filepath.Dir(dir)), filepath.Base(dir)))
	if m := mounts.Read().Of(dir); m.Point == dir && m.Kind == "fuse."+subtype {
		if !errors.Is(unix.Statfs(dir, new(unix.Statfs_t)), unix.ENOTCONN) {
			return "", fmt.Errorf("vatd is already mounted at %s; stop that mount first", dir)
		} else if err := detach(dir); err != nil {
			return "", err
		}
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return "", fmt.Errorf("%s is not a directory; make an empty one to mount on", dir)
	}
	for _, v := range cfg.Vats {
		if mounts.Under(dir, v.Path) || mounts.Under(v.Path, dir) {
			return "", fmt.Errorf("%s overlaps vat %q; mount on a directory outside the vats", dir, v.Name)
		}
	}
	return dir, nil
}

// detach unmounts even while files are open.
func detach(dir string) error {
	if unix.Unmount(dir, unix.MNT_DETACH) == nil {
		return nil
	} else if said, err := exec.Command("fusermount3", "-u", "-z", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", dir, err, strings.TrimSpace(string(said)))
	}
	return nil
}

// PathInVats turns an absolute path under a mount into the path within the vats. The file need not exist.
func PathInVats(absolute string) (path string, underMount bool) {
	table, rest := mounts.Read(), ""
	for dir := filepath.Clean(absolute); ; dir, rest = filepath.Dir(dir), filepath.Join(filepath.Base(dir), rest) {
		if real, err := filepath.EvalSymlinks(dir); err == nil || dir == filepath.Dir(dir) {
			absolute = filepath.Join(real, rest)
			break
		}
	}
	m := table.Of(absolute)
	if m.Kind != "fuse."+subtype {
		return "", false
	}
	return strings.TrimPrefix(filepath.Join(m.Root, absolute[len(m.Point):]), "/"), true
}
