package objects

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Doubts keeps a disk that dies under a put from coming back with an older
// version of a name that has since been put on another vat. The index cannot, as
// it never learns of that disk's last files. Restore must be called first.
type Doubts struct {
	Vats  *vats.Set
	Names *NameLocks
	Store *store.Store

	mu     sync.Mutex
	recent map[string]recentPut // by path

	failedMu sync.Mutex // held while the store works
	failed   []failedPut
}

// A recentPut has been acknowledged, and may not be in its vat's index yet.
type recentPut struct {
	vat string
	at  time.Time
}

// A failedPut broke off while it was being given its name, which it may have all the same. Its JSON is stored.
type failedPut struct {
	Vat      string   `json:"vat"`
	Path     api.Path `json:"path"`
	Inode    uint64   `json:"inode"`
	Born     int64    `json:"born"`
	Modified int64    `json:"modified"`
	Size     int64    `json:"size"`
}

const (
	reviewDoubtsEvery = time.Second
	// indexedAfter is ample time for a vat that is at work to index a put.
	indexedAfter = 5 * time.Second
)

func (d *Doubts) table() store.Table[[]failedPut] {
	return store.NewTable[[]failedPut](d.Store, "failed-puts")
}

// Restore reads what the last run left.
func (d *Doubts) Restore() {
	d.recent = map[string]recentPut{}
	d.failed, _, _ = d.table().Get("all") // the store has its own alert
}

// check refuses a name that a vat took just before it became unreachable.
func (d *Doubts) check(ctx context.Context, s *vats.Setup, path string) error {
	d.mu.Lock()
	last := d.recent[path]
	d.mu.Unlock()
	k, known := s.Keeper(last.vat)
	if !known {
		return nil
	} else if _, found := k.Find(path); found {
		return nil
	}
	return k.CatchUp(ctx) // after which its absence is certain
}

// publish runs name, which gives a draft on that vat its path, and notes how that went.
func (d *Doubts) publish(vatName, path string, draft *vat.Draft, name func() error) error {
	info, err := draft.Stat()
	if err != nil {
		return err
	}
	err = name()
	if _, refused := errors.AsType[*api.Error](err); err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.recent[path] = recentPut{vatName, time.Now()}
	} else if !refused && !errors.Is(err, fs.ErrExist) {
		d.edit(func() {
			d.failed = append(d.failed, failedPut{vatName, api.Path(path), info.Inode, info.Born, info.Modified, info.Size})
		})
	}
	return err
}

func (d *Doubts) edit(change func()) {
	d.failedMu.Lock()
	defer d.failedMu.Unlock()
	change()
	_ = d.table().Put("all", d.failed) // the store has its own alert
}

// Review settles the doubts as their vats can be reached, until ctx ends.
func (d *Doubts) Review(ctx context.Context) {
	for wake.After(ctx, reviewDoubtsEvery, nil) {
		s, away := d.Vats.Current(), map[string]bool{}
		for _, k := range s.Keepers {
			st := k.Status()
			away[k.Name()] = st.ID == "" || st.State == api.StateScanning || k.BlockedFor() > keeper.SlowAfter
		}
		d.mu.Lock()
		maps.DeleteFunc(d.recent, func(_ string, p recentPut) bool { return !away[p.vat] && time.Since(p.at) > indexedAfter })
		d.mu.Unlock()

		d.failedMu.Lock()
		failed := slices.Clone(d.failed)
		d.failedMu.Unlock()
		for _, p := range failed {
			if !away[p.Vat] && d.retract(ctx, s, p) == nil {
				d.edit(func() { d.failed = slices.DeleteFunc(d.failed, func(other failedPut) bool { return other == p }) })
			}
		}
	}
}

// retract removes a failed put's file if it is unchanged and not held, and another
// vat has a newer one of that name. Otherwise it stays, as an object like any other.
func (d *Doubts) retract(ctx context.Context, s *vats.Setup, p failedPut) error {
	k, known := s.Keeper(p.Vat)
	if !known {
		return nil
	}
	path := string(p.Path)
	unlock, err := d.Names.Lock(ctx, path)
	if err != nil {
		return err
	}
	defer unlock()
	if err := k.CatchUp(ctx); err != nil {
		return err
	}
	own, there := k.Find(path)
	superseded := slices.ContainsFunc(s.Keepers, func(other vats.Vat) bool {
		f, found := other.Find(path)
		return found && other.Name() != p.Vat && f.Modified >= p.Modified
	})
	if !there || own.Held || !superseded {
		return nil
	}
	info := vat.Info{Inode: p.Inode, Born: p.Born, Modified: p.Modified, Size: p.Size}
	return k.Moves().Retract(ctx, []keeper.MoveFile{{Info: info, Names: []keeper.Name{{Path: path, Label: own.Label}}}})
}
