package mount

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

const (
	// daemonWait is how long a new file waits for the daemon, whose socket takes calls even while it restarts.
	daemonWait = 2 * time.Second
	// A writer that uses up its placements within batchLife gets twice as many the next time, up to
	// maxBatch. So a burst of small files asks seldom, and a recorder asks for each file.
	batchLife = 100 * time.Millisecond
	maxBatch  = 128
)

// A placer picks the vat for each new file.
type placer struct {
	pool    *pool
	daemon  *client.Client
	fellows fellows
	// alone says that the daemon is not asked until it gives its status again.
	alone       atomic.Bool
	lastRefusal atomic.Int64 // in Unix seconds; the log gets one a second
	lastStatus  atomic.Int64

	mu      sync.Mutex
	batches map[batchKey]*batch
}

type batchKey struct {
	class *config.Class
	// dir keeps a batch from a directory whose new class the mount has not read yet.
	dir    string
	uid    uint32
	beside *branch
}

// A batch is the vats that the daemon has picked for a writer's next files.
type batch struct {
	vats  []string
	size  int
	until time.Time
}

// place picks a vat for the file at path, other than those that have failed it.
func (pl *placer) place(path string, who *caller, failed []*branch) (*branch, error) {
	s := pl.pool.current.Load()
	key := batchKey{class: s.classOf(path)}
	if key.beside = pl.fellows.find(s.branches, rules.KinshipOf(s.Config, path), path); slices.Contains(failed, key.beside) {
		key.beside = nil
	}
	if key.beside == nil {
		key.beside = reclassedHome(s, key.class, path, failed)
	}
	if len(failed) == 0 && !pl.alone.Load() {
		name, err := pl.next(key, path, who)
		if b := s.branch(name); err == nil && b != nil {
			return b, nil
		} else if route.HasCode(err, api.CodeRefused) {
			return nil, pl.refuse(path, err)
		} else if errors.Is(err, unix.EACCES) {
			return nil, err
		} else if route.HasCode(err, api.CodeBadRequest) { // the mount checks all else
			return nil, unix.ENAMETOOLONG
		} else if err != nil && !pl.alone.Swap(true) {
			pl.pool.log.Warn("the daemon does not place files, so the mount places them by free space", "error", err)
		}
	}
	if key.class != nil && key.class.RequireAdmission {
		return nil, pl.refuse(path, errors.New("the class requires admission"))
	} else if key.beside != nil && !key.beside.draining.Load() {
		return key.beside, nil
	} else if b := roomiest(s, key.class, failed); b != nil {
		return b, nil
	}
	return nil, pl.refuse(path, errors.New("no vat that its class accepts is there and has room"))
}

// checkUnused keeps a new file from hiding one on a vat that could not be searched, whose data the caller
// would expect to find. The daemon's index knows. Without it, only a caller that wants no old file may go on.
func (pl *placer) checkUnused(path string, exclusive bool) error {
	req := api.FileRequest{Path: api.Path(path)}
	for _, b := range pl.pool.branches() {
		if missed := b.missed.Load(); missed != nil && time.Since(*missed) < lookWait {
			req.Unseen = append(req.Unseen, b.name)
		}
	}
	if len(req.Unseen) == 0 {
		return nil
	}
	err := errors.New("the daemon cannot be asked whether a missing vat has it")
	if !pl.alone.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), daemonWait)
		defer cancel()
		_, err = pl.daemon.PlaceFile(ctx, req)
	}
	switch exists := route.HasCode(err, api.CodeExists); {
	case exists && exclusive:
		return unix.EEXIST
	case err == nil, exclusive:
		return nil
	}
	_ = pl.refuse(path, err) // for the log
	return unix.EIO
}

// reclassedHome returns a vat on which the file would have its class, if there are others on which it would
// not: those added since its directory was reclassified, or all that lack it if it was by its absolute path.
func reclassedHome(s *setup, class *config.Class, path string, failed []*branch) *branch {
	if class == s.Class(s.ClassOf(path)) { // as for nearly all files
		return nil
	}
	var unaware []*branch
	for i, b := range s.branches {
		if s.classOn(s.branches[i:i+1], path) != class {
			unaware = append(unaware, b)
		}
	}
	if len(unaware) == 0 {
		return nil
	}
	return roomiest(s, class, append(unaware, failed...))
}

// next takes a vat from the writer's batch, or asks for a new one.
func (pl *placer) next(key batchKey, path string, who *caller) (string, error) {
	req := api.FileRequest{Path: api.Path(path), Files: 1}
	key.dir, _ = vat.Split(path)
	if who != nil {
		key.uid, req.For = who.UID, &api.User{UID: who.UID, GID: who.GID, Groups: who.Groups}
	}
	if key.beside != nil {
		req.Beside = key.beside.name
	}
	pl.mu.Lock()
	if b := pl.batches[key]; b != nil && time.Now().Before(b.until) {
		if len(b.vats) > 0 {
			defer pl.mu.Unlock()
			name := b.vats[0]
			b.vats = b.vats[1:]
			return name, nil
		}
		req.Files = min(2*b.size, maxBatch)
	}
	pl.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), daemonWait)
	defer cancel()
	placed, err := pl.daemon.PlaceFile(ctx, req)
	if err != nil {
		return "", err
	} else if len(placed.Vats) == 0 {
		return "", unix.EACCES
	}
	pl.mu.Lock()
	defer pl.mu.Unlock()
	pl.batches[key] = &batch{placed.Vats[1:], req.Files, time.Now().Add(batchLife)}
	return placed.Vats[0], nil
}

func (pl *placer) refuse(path string, why error) error {
	if now := time.Now().Unix(); pl.lastRefusal.Swap(now) != now {
		pl.pool.log.Warn("a new file was refused", "path", path, "reason", why)
	}
	return unix.ENOSPC
}

// placeOther picks a vat for a directory, a link or a special file: one that has its parent. A
// bundle's directory is placed like a file, since its files will follow it.
func (pl *placer) placeOther(e entry, isDir bool, who *caller, failed []*branch) (*branch, error) {
	s := pl.pool.current.Load()
	if isDir && rules.BundleAround(s.Config, e.path) != "" {
		return pl.place(inside(e.path), who, failed)
	}
	parents, err := pl.pool.find(e.dirPath, sighting{})
	if err != nil {
		return nil, err
	}
	usable := slices.DeleteFunc(append(branchesOf(dirsOf(parents)), s.branches...), func(b *branch) bool { return slices.Contains(failed, b) })
	if len(usable) == 0 {
		return nil, unix.ENOSPC
	}
	// No drain would take it off a vat that is about to be taken out.
	return usable[max(slices.IndexFunc(usable, func(b *branch) bool { return !b.draining.Load() }), 0)], nil
}

// upkeep drops old batches, and finds out whether the daemon is back.
func (pl *placer) upkeep(ctx context.Context) {
	pl.mu.Lock()
	for key, b := range pl.batches {
		if time.Now().After(b.until) {
			delete(pl.batches, key)
		}
	}
	pl.mu.Unlock()
	if (pl.alone.Load() || time.Since(time.Unix(0, pl.lastStatus.Load())) > usageLife) && pl.learnUsage(ctx) && pl.alone.Swap(false) {
		pl.pool.log.Info("the daemon places files again")
	}
}
