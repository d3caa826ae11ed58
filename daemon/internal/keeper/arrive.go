package keeper

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Here a MoveFile is the copy: its Info is that of the draft on this vat.

// CopyPins gives the copies the holds and classes of their originals, durably.
// Call it before they get their names, so that they are never unprotected, and
// again after, since a scan drops a pin that has no file. made has the
// directories that the move has made.
func (k *Keeper) CopyPins(ctx context.Context, copies []MoveFile, made map[string]bool) error {
	_, err := once(ctx, k, asItIs, func(v *vat.Vat) (none struct{}, _ error) {
		var u store.Update
		for _, t := range copies {
			for _, name := range t.Names {
				info, err := v.Stat(name.Path)
				if err == nil && info.Inode != t.Inode {
					continue // somebody else's file has taken the name
				}
				if err := k.pinLike(v, name, t.Info, made); err != nil {
					return none, err
				}
				if err == nil && t.Written != t.Modified { // it is not aged from its date
					f := k.describe(name.Path, info, k.env.Clock.Read())
					f.Written = t.Written
					u.Changes = append(u.Changes, gone(name.Path), store.Change{File: f})
				}
			}
		}
		if k.pins.unsaved {
			if err := k.pins.save(v); err != nil {
				return none, err
			}
		}
		// An entry that the index has already would keep its own age, so that goes first.
		for _, remove := range []bool{true, false} {
			changes := slices.DeleteFunc(slices.Clone(u.Changes), func(c store.Change) bool { return c.Gone != remove })
			if err := k.apply(store.Update{Changes: changes}); err != nil {
				return none, err
			}
		}
		return none, nil
	})
	return err
}

// pinLike makes name be treated here as it was where it came from. A hold on a
// directory stays one, so that one release ends it. A directory's class must not
// spread to the files that were here before, so then the file alone gets it.
func (k *Keeper) pinLike(v *vat.Vat, name Name, file vat.Info, made map[string]bool) (err error) {
	edit := func(path string, change func(*vat.Pin)) {
		info, statErr := file, error(nil)
		if path != name.Path {
			info, statErr = v.Stat(path)
		}
		old, pinned := k.pins.byPath[path]
		if !pinned && len(k.pins.byPath) >= maxPins {
			statErr = api.Errorf(api.CodeFailed, "vat %s has the limit of %d holds and reclassifications", k.name, maxPins)
		}
		pin := old
		pin.Path, pin.Inode, pin.Born = path, info.Inode, info.Born
		if change(&pin); statErr != nil {
			err = statErr
		} else if pin != old {
			k.pins.set(pin)
			k.relabel(path)
		}
	}
	for _, from := range name.Pins {
		if here := k.pins.byPath[from.Path].Hold; from.Hold != nil && outlasts(from.Hold, here) {
			edit(from.Path, func(pin *vat.Pin) { pin.Hold = from.Hold })
		}
		if from.Class != "" && (from.Path == name.Path || made[from.Path]) {
			edit(from.Path, func(pin *vat.Pin) { pin.Class = from.Class })
		}
	}
	if k.label(name.Path).Class != name.Class {
		edit(name.Path, func(pin *vat.Pin) { pin.Class = name.Class })
	}
	return err
}

func outlasts(hold, other *vat.Hold) bool {
	return other == nil || !other.Until.IsZero() && (hold.Until.IsZero() || hold.Until.After(other.Until))
}

// Land runs name, which gives the claim's draft its names. The room stays
// claimed until the index has the file.
func (c *Claim) Land(t MoveFile, name func() error) error {
	l := &c.k.ledger
	l.mu.Lock()
	c.inode, l.aimed[t.Inode] = t.Inode, c
	l.mu.Unlock()
	err := name()
	l.mu.Lock()
	defer l.mu.Unlock()
	c.landed = true // some of the names may be there even so
	for _, n := range t.Names {
		l.landed = append(l.landed, landing{n.Path, c})
	}
	signal(c.k.events)
	return err
}

// Retract removes the names that still lead to the copies, unless a copy has
// been written to, which makes it somebody's file.
func (k *Keeper) Retract(ctx context.Context, copies []MoveFile) error {
	_, err := once(ctx, k, caughtUp, func(v *vat.Vat) (none struct{}, _ error) {
		u, dirs, freed := store.Update{}, map[string]bool{}, int64(0)
		var failed error
		for _, t := range copies {
			for _, name := range t.Names {
				dir, _ := vat.Split(name.Path)
				info, err := v.Stat(name.Path)
				if err == nil && (info.Born != t.Born || info.Size != t.Size) {
					continue
				} else if err == nil {
					info, err = v.Remove(vat.Victim{Path: name.Path, Inode: t.Inode, Modified: t.Modified, Settled: true, NoLease: k.space.Shared})
				}
				switch k.beat(); {
				case err == nil, errors.Is(err, fs.ErrNotExist):
					u.Changes, dirs[dir] = append(u.Changes, gone(name.Path)), true
					if info.Links == 1 {
						freed += info.Bytes
					}
				case !errors.Is(err, vat.ErrChanged):
					failed = err
				}
			}
		}
		return none, errors.Join(k.unlinked(v, u, dirs, freed), failed)
	})
	return err
}

// Present reports which names still lead to their files. Since it runs on the
// keeper's goroutine, no earlier call can change the answer afterwards.
func (k *Keeper) Present(ctx context.Context, files []MoveFile) (map[string]bool, error) {
	return once(ctx, k, asItIs, func(v *vat.Vat) (map[string]bool, error) {
		present := map[string]bool{}
		for _, t := range files {
			for _, name := range t.Names {
				info, err := v.Stat(name.Path)
				if err != nil && !errors.Is(err, fs.ErrNotExist) {
					return nil, err
				}
				present[name.Path] = err == nil && info.Inode == t.Inode && info.Born == t.Born
			}
		}
		return present, v.Verify(k.name)
	})
}
