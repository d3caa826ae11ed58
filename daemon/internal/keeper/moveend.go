package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

var (
	// ErrPinChanged is why a file stays that can be moved again at once.
	ErrPinChanged  = errors.New("its hold or class has changed since it was copied")
	errUnconfirmed = errors.New("a change of the configuration waits for 'vatctl confirm' on its vat")
)

// A Name is one of a file's names, and how it is treated.
type Name struct {
	Path string
	store.Label
	// Pins are those on the name and on the directories above it, nearest first.
	Pins []vat.Pin
}

// A MoveFile is a file with all its names, as it was when a move began; or the copy of one.
type MoveFile struct {
	vat.Info
	Names []Name
	// Written, Arrived and Lent are as in the index.
	Written, Arrived, Lent int64
	// Bundle is set if it stands for a bundle that is already moved, or is to be retracted.
	Bundle BundleID
	// Err says why it has to stay.
	Err error
}

// under is the file as the index would have it under one of its names.
func (f MoveFile) under(name Name) store.File {
	return store.File{Path: name.Path, Label: name.Label, Inode: f.Inode, Modified: f.Modified, Written: f.Written, Links: f.Links,
		Arrived: f.Arrived, Born: f.Born}
}

// A MoveEnd is a vat as the source or the target of moves. It is safe for concurrent use.
type MoveEnd struct {
	name   string
	await  awaiter
	gate   *diskio.Gate
	ledger *ledger.Ledger
}

// Moves returns the vat's end of moves.
func (k *Keeper) Moves() MoveEnd { return MoveEnd{k.name, k.await, k.gate, k.ledger} }

func (p parts) nameOf(path string) Name {
	return Name{path, p.pins.Label(p.settings.Config, path), p.pins.Over(path)}
}

// Prepare describes indexed files for a move. Names of one file give one MoveFile.
func (m MoveEnd) Prepare(ctx context.Context, files []store.File) ([]MoveFile, error) {
	return once(ctx, m.await, asItIs, func(v *vat.Vat, p parts) (prepared []MoveFile, _ error) {
		seen := map[uint64]bool{}
		for _, f := range files {
			if !seen[f.Inode] || f.Links < 2 {
				seen[f.Inode], prepared = true, append(prepared, p.prepare(v, f, p.standsAlone))
			}
		}
		// A vat that had none of these files has accepted the change, and would delete them.
		if m.ledger.Last().State.Name == api.StateNeedsConfirm {
			for i := range prepared {
				prepared[i].Err = errUnconfirmed
			}
		}
		return prepared, nil
	})
}

// prepare is told which of the file's other names may go with it.
func (p parts) prepare(v *vat.Vat, f store.File, mayGo func(path string) bool) MoveFile {
	out := MoveFile{Written: f.Written, Arrived: f.Arrived, Lent: f.Lent, Names: []Name{p.nameOf(f.Path)}}
	f.Class, f.Held = out.Names[0].Class, out.Names[0].Held
	known, info := p.reclaimer.Examine(v, f)
	out.Info, out.Err, f.Links = info, known.DiskSays, info.Links
	if out.Err != nil {
		out.Bytes = f.Bytes
		p.indexer.Recheck(f.Path)
	} else if info.Links > 1 {
		var others []string
		others, out.Err = p.indexer.OtherNames(f)
		for _, path := range others {
			out.Names = append(out.Names, p.nameOf(path))
		}
		known.LinkedOutside = len(out.Names) != int(info.Links) || slices.ContainsFunc(out.Names, func(n Name) bool { return n.Class == "" || !mayGo(n.Path) })
	}
	if why := rules.WhyKeep(rules.Move, known); why != 0 && out.Err == nil {
		out.Err = errors.New(why.Sentences(known)[0])
	}
	return out
}

// A Departure is the last step of moving some files, whose copies are published.
type Departure struct {
	Files []MoveFile
	// Resumed says that some of their names may be unlinked already.
	Resumed bool
	// Record is the decision to log, but for what each file has of its own.
	Record store.Decision
	// Unlinked is called after each name.
	Unlinked func()
}

// Depart unlinks the files that are as they were when they were copied, and
// returns once that is durable. It gives the reason for each name that stays.
func (m MoveEnd) Depart(ctx context.Context, d Departure) (map[string]error, error) {
	defer m.gate.Owe()()
	return once(ctx, m.await, caughtUp, func(v *vat.Vat, p parts) (map[string]error, error) {
		stays, removal := map[string]error{}, p.reclaimer.Remove(v)
		var records []store.Decision
		for _, f := range d.Files {
			var why error
			if !d.Resumed {
				why = p.unchanged(v, f)
			}
			for i, name := range f.Names {
				if why == nil {
					why = removal.Unlink(rules.Move, f.under(name), d.Resumed)
				}
				if why != nil {
					stays[name.Path] = why
					continue
				}
				d.Unlinked()
				logged := f.under(name)
				if i == len(f.Names)-1 {
					logged.Bytes = f.Bytes
				}
				if f.Bundle.Dir == "" {
					records = append(records, p.departed(d.Record, logged))
				} else if len(records) == 0 { // a batch has one bundle, and the first file has its bytes
					logged.Path, logged.Bytes = f.Bundle.Dir, f.Bytes
					records = append(records, p.departed(d.Record, logged))
				}
			}
		}
		return stays, removal.End(records)
	})
}

// unchanged looks at the change time too, which tells of a new owner, mode or
// attribute, and of a write whose date was put back.
func (p parts) unchanged(v *vat.Vat, f MoveFile) error {
	for _, name := range f.Names {
		if info, err := v.Stat(name.Path); err != nil {
			return err
		} else if info.Inode != f.Inode || info.Changed != f.Changed || info.Size != f.Size {
			return vat.ErrChanged
		} else if !reflect.DeepEqual(p.nameOf(name.Path), name) {
			return ErrPinChanged
		}
	}
	return nil
}

// Evict deletes files that a drain has no room for, unless something protects them.
func (m MoveEnd) Evict(ctx context.Context, files []store.File) ([]store.Decision, error) {
	return once(ctx, m.await, caughtUp, func(v *vat.Vat, p parts) ([]store.Decision, error) {
		if !m.ledger.Last().State.MayDelete {
			return nil, fmt.Errorf("nothing may be deleted now: %w", unavailable(m.ledger.Status()))
		}
		return p.reclaimer.Evict(v, files, "its vat was drained with --delete, and no other had room for data of its value")
	})
}

// CopyPins gives the copies the holds and classes of their originals, durably.
// Call it before they get their names, so that they are never unprotected, and
// again after, since a pin that has no file goes dormant. made has the
// directories that the move has made.
func (m MoveEnd) CopyPins(ctx context.Context, copies []MoveFile, made map[string]bool) error {
	return m.await(ctx, request{run: func(v *vat.Vat, p parts) (bool, error) {
		return true, p.adoptCopies(v, copies, made, false)
	}})
}

// adoptCopies pins copies, and indexes those that an event would misdate. A bundle's come here
// only once, just after they have got their names, and are all indexed.
func (p parts) adoptCopies(v *vat.Vat, copies []MoveFile, made map[string]bool, bundle bool) error {
	var outdated, redated []store.Change
	for _, f := range copies {
		for _, name := range f.Names {
			info, statErr := v.Stat(name.Path)
			if statErr == nil && info.Inode != f.Inode {
				continue // somebody else's file has taken the name
			}
			if err := p.copyPins(v, name, f.Info, statErr == nil && !bundle, made); err != nil {
				return err
			} else if statErr != nil {
				continue
			}
			if entry, needed := p.indexer.DescribeCopy(name.Path, info, f.Written, f.Arrived); needed || bundle {
				outdated, redated = append(outdated, indexer.Gone(name.Path)), append(redated, store.Change{File: entry})
			}
		}
	}
	// An entry that the index has already would keep its own age, so that goes first.
	return errors.Join(p.pins.Save(v), p.indexer.Apply(store.Update{Changes: outdated}), p.indexer.Apply(store.Update{Changes: redated}))
}

// copyPins is CopyPins for one name. A copy that is named has its own pin already, and an
// admin may have changed that since. So the pin is only looked up, which wakes it.
func (p parts) copyPins(v *vat.Vat, name Name, file vat.Info, named bool, made map[string]bool) error {
	if named {
		above := slices.DeleteFunc(slices.Clone(name.Pins), func(pin vat.Pin) bool { return pin.Path == name.Path })
		return p.pins.Copy(v, name.Path, file, append(above, vat.Pin{Path: name.Path}), made)
	}
	err := p.pins.Copy(v, name.Path, file, name.Pins, made)
	if err == nil && p.nameOf(name.Path).Class != name.Class {
		err = p.pins.Copy(v, name.Path, file, []vat.Pin{{Path: name.Path, Class: name.Class}}, nil)
	}
	return err
}

// Retract removes the names that still lead to the copies, unless a copy has
// been written to, which makes it somebody's file.
func (m MoveEnd) Retract(ctx context.Context, copies []MoveFile) error {
	return m.await(ctx, request{needs: caughtUp, run: func(v *vat.Vat, p parts) (_ bool, failed error) {
		removal := p.reclaimer.Remove(v)
		for _, f := range copies {
			if f.Bundle.Dir != "" {
				failed = cmp.Or(retractBundle(v, removal, f.Bundle), failed)
				continue
			}
			f.Links = 0 // only some of its names may be listed
			for _, name := range f.Names {
				if info, err := v.Stat(name.Path); err == nil && (info.Born != f.Born || info.Size != f.Size) {
					continue
				} else if err := removal.Unlink(rules.Retract, f.under(name), true); err != nil && !errors.Is(err, vat.ErrChanged) {
					failed = err
				}
			}
		}
		return true, errors.Join(removal.End(nil), failed)
	}})
}

// Present reports which names still lead to their files. Since it runs on the
// keeper's goroutine, no earlier call can change the answer afterwards.
func (m MoveEnd) Present(ctx context.Context, files []MoveFile) (map[string]bool, error) {
	return once(ctx, m.await, asItIs, func(v *vat.Vat, _ parts) (map[string]bool, error) {
		present := map[string]bool{}
		for _, f := range files {
			for _, name := range f.Names {
				info, err := v.Stat(name.Path)
				if err != nil && !errors.Is(err, fs.ErrNotExist) {
					return nil, err
				}
				present[name.Path] = err == nil && info.Inode == f.Inode && info.Born == f.Born
			}
		}
		return present, v.Verify(m.name)
	})
}
