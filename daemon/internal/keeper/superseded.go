package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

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
		info, err := v.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			return true, nil
		} else if err != nil {
			return true, err
		} else if info.Inode != old.Inode || info.Changed != old.Changed {
			return true, vat.ErrChanged
		} else if err := checkNotRenamed(v, path, old.Since); err != nil {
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

// checkNotRenamed fails if a directory above path may have been renamed since then, which
// would have brought the file to its name without changing it. New entries change both of a directory's times.
func checkNotRenamed(v *vat.Vat, path string, since int64) error {
	for dir, _ := vat.Split(path); dir != ""; dir, _ = vat.Split(dir) {
		info, err := v.Stat(dir)
		if err != nil {
			return err
		} else if info.Changed >= since && info.Changed != info.Modified {
			return fmt.Errorf("its directory %q may have been renamed since the overwrite", dir)
		}
	}
	return nil
}
