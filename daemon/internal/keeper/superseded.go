package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A Superseded is a copy that an overwrite on another vat has replaced.
type Superseded struct {
	Vat  string   `json:"vat"`
	Path api.Path `json:"path"`
	// Inode and Changed are as they were when the copy was judged.
	Inode   uint64 `json:"inode"`
	Changed int64  `json:"changed"`
	// By is the vat that got the overwrite, and Since when that began, by this node's clock.
	By    string `json:"by"`
	Since int64  `json:"since"`
}

// RemoveSuperseded unlinks the copy, or says why it stays. allowed can refuse it for the overwriter's rights.
func (k *Keeper) RemoveSuperseded(ctx context.Context, old Superseded, allowed func(*vat.Vat, store.File) error) error {
	path := string(old.Path)
	return k.await(ctx, request{needs: caughtUp, run: func(v *vat.Vat, p parts) (bool, error) {
		if p.pins.AwaitsShared() { // a hold may have been placed while the vat was away
			return false, nil
		} else if last := k.ledger.Last(); !last.State.MayDelete && !last.State.MayExpire {
			return true, fmt.Errorf("nothing is deleted from its vat while that is %s", last.State.Name)
		} else if last.QuotaUnverified { // the first scan may yet find it to be a held file under a new name
			return true, errors.New("its vat is still being scanned")
		} else if k.env.Clock.Read().Skew != 0 {
			return true, errors.New("its node's date has jumped, so it may have been written since")
		}
		since := old.Since
		if steps := k.env.Clock.Read().Steps; steps.Last.After(time.Unix(0, since)) {
			since = steps.Earliest(since, 0)
		}
		info, err := v.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			return true, nil
		} else if err != nil {
			return true, err
		} else if info.Inode != old.Inode || info.Changed != old.Changed {
			return true, vat.ErrChanged
		} else if info.Changed >= since {
			return true, errors.New("its node's date has been changed, so it may have been written since")
		} else if err := p.dirNames.checkNotRenamed(v, path, since); err != nil {
			return true, err
		} else if rules.KinshipOf(p.settings.Config, path).Bundle != "" {
			return true, errors.New("it is part of a bundle, which only goes whole")
		}
		f, err := p.describeMember(v, path, info)
		if err != nil {
			return true, err
		} else if err := allowed(v, f); err != nil {
			return true, err
		}
		removal := p.reclaimer.Remove(v)
		if err := removal.Unlink(rules.Supersede, f, false); err != nil {
			return true, err
		}
		record := store.Decision{Time: k.env.Clock.Now().UnixNano(), Action: string(api.ActionDeleted), Reason: "an overwrite on vat " + old.By + " superseded it"}
		return true, removal.End([]store.Decision{p.departed(record, f)})
	}})
}

// maxDirNames bounds dirNames. A directory that is forgotten keeps its older copies at worst.
const maxDirNames = 65_536

// dirNames has, by path, a span in which each directory has surely had that path. It is
// remembered because later work on the vat, such as removing a copy, moves the evidence on.
type dirNames map[string]dirName

type dirName struct {
	inode       uint64
	born        int64
	from, until int64
}

// checkNotRenamed fails if a directory above path may have been renamed since then, which would have brought
// the file to its name without changing it. A rename changes the directory and its new parent. So do
// new entries in both, and the two cannot be told apart.
func (known dirNames) checkNotRenamed(v *vat.Vat, path string, since int64) error {
	if len(known) > maxDirNames {
		clear(known)
	}
	now := time.Now().UnixNano()
	for dir, _ := vat.Split(path); dir != ""; dir, _ = vat.Split(dir) {
		info, err := v.Stat(dir)
		if err != nil {
			return err
		}
		name := known[dir]
		if name.inode != info.Inode || name.born != info.Born || name.until < since {
			above, _ := vat.Split(dir)
			changed, err := entriesChanged(v, above)
			if err != nil {
				return err
			}
			name = dirName{info.Inode, info.Born, min(info.Changed, changed), now}
			known[dir] = name
		}
		if name.from >= since {
			return fmt.Errorf("its directory %q may have been renamed since the overwrite", dir)
		}
	}
	return nil
}

// entriesChanged is the latest time at which a directory can have got an entry.
func entriesChanged(v *vat.Vat, dir string) (int64, error) {
	if dir == "" { // its change time also moves when the whole vat is renamed
		root, err := v.StatRoot()
		return root.Modified, err
	}
	info, err := v.Stat(dir)
	return info.Changed, err
}
