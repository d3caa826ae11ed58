package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Why a file cannot leave its vat.
var (
	errLinkedOutside = errors.New("it has a hard link outside the vat, or one of no class")
	errPinChanged    = errors.New("its hold or class has changed since it was copied")
)

// A Name is one of a file's names, and how it is treated.
type Name struct {
	Path string
	store.Label
	// Pins are those on the name and on the directories above it, nearest first.
	Pins []vat.Pin
}

// A MoveFile is a file with all its names, as it was when a move began.
type MoveFile struct {
	vat.Info
	Names   []Name
	Written int64
	// Err says why it has to stay.
	Err error
}

func (k *Keeper) nameOf(path string) Name {
	n := Name{Path: path, Label: k.label(path)}
	for ; path != "" && len(k.pins.byPath) > 0; path, _ = vat.Split(path) {
		if pin, found := k.pins.byPath[path]; found {
			n.Pins = append(n.Pins, pin)
		}
	}
	return n
}

func (k *Keeper) victim(path string, t MoveFile) vat.Victim {
	age := k.env.Clock.Now().Sub(time.Unix(0, t.Written))
	return vat.Victim{Path: path, Inode: t.Inode, Modified: t.Modified, MaxLinks: t.Links, Settled: age >= k.rules.Node.Settle, NoLease: k.space.Shared}
}

// MoveFiles prepares indexed files for a move. Names of one file give one MoveFile.
func (k *Keeper) MoveFiles(ctx context.Context, files []store.File) ([]MoveFile, error) {
	return once(ctx, k, asItIs, func(v *vat.Vat) (travellers []MoveFile, _ error) {
		seen := map[uint64]bool{}
		for _, f := range files {
			if seen[f.Inode] && f.Links > 1 {
				continue
			}
			seen[f.Inode] = true
			t := MoveFile{Info: vat.Info{Inode: f.Inode, Modified: f.Modified}, Written: f.Written, Names: []Name{k.nameOf(f.Path)}}
			if t.Info, t.Err = v.Removable(k.victim(f.Path, t)); t.Err != nil {
				t.Bytes = f.Bytes
				k.stale[f.Path] = true
			} else if t.Links > 1 {
				t.Err = k.addOtherNames(&t)
			}
			if t.Err == nil && slices.ContainsFunc(t.Names, func(n Name) bool { return n.Class == "" }) {
				t.Err = errLinkedOutside
			}
			travellers = append(travellers, t)
			k.beat()
		}
		return travellers, nil
	})
}

// addOtherNames finds a file's hard links among the files of its date.
func (k *Keeper) addOtherNames(t *MoveFile) error {
	ix := k.index.Load()
	if indexed, err := ix.LinkedNames(t.Inode); err != nil {
		return err
	} else if indexed < int64(t.Links) {
		return errLinkedOutside
	}
	for _, g := range ix.Totals().Groups {
		for after := (store.File{Written: t.Written}); after.Written == t.Written && len(t.Names) < int(t.Links); {
			page, err := ix.Oldest(g.Label, &after, 64)
			if err != nil {
				return err
			} else if len(page) == 0 {
				break
			}
			for _, after = range page {
				if after.Inode == t.Inode && after.Path != t.Names[0].Path {
					t.Names = append(t.Names, k.nameOf(after.Path))
				}
			}
		}
	}
	if len(t.Names) != int(t.Links) {
		return errLinkedOutside
	}
	return nil
}

// A Departure is the last step of moving some files, whose copies are published.
type Departure struct {
	MoveFiles []MoveFile
	// Resumed says that some of their names may be unlinked already.
	Resumed bool
	// Record is the decision to log, but for what each file has of its own.
	Record store.Decision
	// Unlinked is called after each name.
	Unlinked func()
}

// Depart unlinks the files that are as they were when they were copied, and
// returns once that is durable. It gives the reason for each name that stays.
func (k *Keeper) Depart(ctx context.Context, d Departure) (map[string]error, error) {
	return once(ctx, k, caughtUp, func(v *vat.Vat) (map[string]error, error) {
		stays, u, dirs, freed := map[string]error{}, store.Update{}, map[string]bool{}, int64(0)
		for _, t := range d.MoveFiles {
			var why error
			if !d.Resumed {
				why = k.unchanged(v, t)
			}
			for i, name := range t.Names {
				if why == nil {
					if _, why = v.Remove(k.victim(name.Path, t)); d.Resumed && errors.Is(why, fs.ErrNotExist) {
						why = nil
					}
				}
				if k.beat(); why != nil {
					stays[name.Path] = why
					continue
				}
				d.Unlinked()
				record := d.Record
				record.Vat, record.Class, record.Path, record.Age = k.name, name.Class, name.Path, record.Time-t.Written
				if class := k.rules.Class(name.Class); class != nil {
					record.Value = class.Curve.Value(time.Duration(record.Age))
				}
				if i == len(t.Names)-1 {
					record.Bytes, freed = t.Bytes, freed+t.Bytes
				}
				dir, _ := vat.Split(name.Path)
				u.Log, u.Changes, dirs[dir] = append(u.Log, record), append(u.Changes, gone(name.Path)), true
			}
		}
		if d.Resumed {
			freed = 0 // the space may have come back long ago
		}
		return stays, k.unlinked(v, u, dirs, freed)
	})
}

// unchanged looks at the change time too, which tells of a new owner, mode or
// attribute, and of a write whose date was put back.
func (k *Keeper) unchanged(v *vat.Vat, t MoveFile) error {
	for _, name := range t.Names {
		if info, err := v.Stat(name.Path); err != nil {
			return err
		} else if info.Inode != t.Inode || info.Changed != t.Changed || info.Size != t.Size {
			return vat.ErrChanged
		} else if !reflect.DeepEqual(k.nameOf(name.Path), name) {
			return errPinChanged
		}
	}
	return nil
}

// unlinked makes a mover's unlinks durable, and brings the index and the pins into line.
func (k *Keeper) unlinked(v *vat.Vat, u store.Update, dirs map[string]bool, freed int64) error {
	for dir := range dirs {
		// Otherwise a power cut could bring the name back after the move is forgotten.
		if err := v.SyncDirs(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	// A disk that has died can make its files look gone.
	if err := v.Verify(k.name); err != nil || len(u.Changes) == 0 {
		return err
	}
	for _, c := range u.Changes {
		k.pins.set(vat.Pin{Path: c.Path})
	}
	k.lag.deleted(freed, k.deleter.unexplained, false, time.Now())
	if err := k.apply(u); err != nil {
		return err
	}
	k.prune(v, dirs)
	return errors.Join(k.tendPins(v), k.measure(v))
}

// Evict deletes files that a drain has no room for, unless something protects them.
func (k *Keeper) Evict(ctx context.Context, files []store.File) (deleted, bytes int64, err error) {
	decisions, err := once(ctx, k, caughtUp, func(v *vat.Vat) ([]choice, error) {
		if _, mayDelete := k.shortage(0); !mayDelete {
			return nil, fmt.Errorf("nothing may be deleted now: %w", k.unavailable())
		}
		c := k.newChooser(v, shortage{quota: unbounded}, math.MaxInt)
		var batch []choice
		for _, f := range files {
			class, age := k.rules.Class(f.Class), c.now.Sub(time.Unix(0, f.Written))
			if class == nil || f.Held || class.Young(age) {
				continue
			}
			if chosen, ok := c.consider(retention.Victim[store.File]{File: f, Age: age, Value: class.Curve.Value(age)}); ok && c.err == nil {
				chosen.Reason = "its vat was drained with --delete, and no other had room for data of its value"
				batch = append(batch, chosen)
			}
		}
		if len(batch) == 0 {
			return nil, c.err
		} else if err := k.remove(v, batch, false); err != nil {
			return nil, err
		}
		return slices.DeleteFunc(batch, func(c choice) bool { _, err := v.Stat(c.Path); return err == nil }), k.measure(v)
	})
	for _, d := range decisions {
		bytes += d.Bytes
	}
	return int64(len(decisions)), bytes, err
}
