package keeper

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/reclaimer"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A MoveObject is an object of several files, as it was when a move began.
type MoveObject struct {
	rules.Object
	// Files has its main files first.
	Files []MoveFile
	// Dirs are the directories in a bundle, parents first.
	Dirs []string
	// Err says why it has to stay.
	Err error
}

// A BundleID tells a bundle from any other that has had its directory. It is zero for a file that is in none.
type BundleID struct {
	Dir, Digest string
}

// IdentifyBundle sums up the files in a bundle.
func IdentifyBundle(dir string, files []MoveFile) BundleID {
	var lines []string
	for _, f := range files {
		for _, name := range f.Names {
			lines = append(lines, fmt.Sprintf("%q %d %d %d", name.Path, f.Inode, f.Modified, f.Size))
		}
	}
	slices.Sort(lines)
	return BundleID{dir, fmt.Sprintf("%.16x", sha256.Sum256(fmt.Append(nil, lines)))}
}

// PrepareObject is Prepare for the object that an indexed file is a member of.
func (m MoveEnd) PrepareObject(ctx context.Context, path string) (MoveObject, error) {
	return once(ctx, m.await, caughtUp, func(v *vat.Vat, p parts) (out MoveObject, err error) {
		if out.Object, err = p.objectAt(path, false); err != nil || len(out.Members) == 0 {
			return out, err
		}
		members, seen := map[string]bool{}, map[uint64]bool{}
		for _, f := range out.Members {
			members[f.Path] = true
		}
		for _, f := range out.Members {
			if !seen[f.Inode] || f.Links < 2 {
				file := p.prepare(v, f, func(other string) bool { return members[other] })
				seen[f.Inode], out.Files, out.Err = true, append(out.Files, file), cmp.Or(out.Err, file.Err)
				p.indexer.Progress()
			}
		}
		out.Err = cmp.Or(out.Err, p.reclaimer.CheckComplete(v, out.Object))
		if out.Err == nil && out.Bundle != "" {
			out.Err = vat.WalkTree(v, out.Bundle, func(path string, info vat.Info) error {
				if info.Dir {
					out.Dirs = append(out.Dirs, path)
				}
				return nil
			})
		}
		return out, nil
	})
}

// standsAlone reports whether a file is an object by itself.
func (p parts) standsAlone(path string) bool {
	o, err := p.objectAt(path, false)
	return err == nil && len(o.Members) == 0
}

func objectOf(kin rules.Kinship, files []MoveFile) rules.Object {
	o := rules.Object{Kinship: kin}
	for _, f := range files {
		for _, name := range f.Names {
			o.Members = append(o.Members, f.under(name))
		}
	}
	return o
}

// DepartObject is Depart for an object, which goes whole or else stays for the reason given.
func (m MoveEnd) DepartObject(ctx context.Context, o MoveObject, d Departure) (stays, err error) {
	defer m.gate.Owe()()
	return once(ctx, m.await, caughtUp, func(v *vat.Vat, p parts) (stays, err error) {
		for _, f := range o.Files {
			if stays := p.unchanged(v, f); stays != nil {
				return stays, nil
			}
		}
		removal := p.reclaimer.Remove(v)
		if stays, err := removal.UnlinkWhole(rules.Move, objectOf(o.Kinship, o.Files)); stays != nil || err != nil {
			return stays, err
		}
		d.Unlinked()
		logged := o.Members
		if o.Bundle != "" {
			logged = []store.File{{Path: o.Bundle, Label: logged[0].Label, Written: logged[0].Written, Bytes: o.Bytes()}}
		}
		var records []store.Decision
		for _, f := range logged {
			records = append(records, p.departed(d.Record, f))
		}
		return nil, removal.End(records)
	})
}

// departed completes the log's entry for what has moved.
func (p parts) departed(record store.Decision, f store.File) store.Decision {
	record.Vat, record.Class, record.Path, record.Bytes, record.Age = p.reclaimer.Vat, f.Class, f.Path, f.Bytes, record.Time-f.Written
	record.Value = p.settings.Class(f.Class).Curve.Value(time.Duration(record.Age)) // a file of no class has stayed
	return record
}

// retractBundle removes the copy of a bundle, unless it has been written to, which makes it somebody's.
func retractBundle(v *vat.Vat, removal *reclaimer.Removal, id BundleID) error {
	var files []MoveFile
	err := vat.WalkTree(v, id.Dir, func(path string, info vat.Info) error {
		if !info.Dir {
			files = append(files, MoveFile{Info: info, Names: []Name{{Path: path}}})
		}
		return nil
	})
	if err == nil && IdentifyBundle(id.Dir, files) == id {
		stays, failed := removal.UnlinkWhole(rules.Retract, objectOf(rules.Kinship{Bundle: id.Dir}, files))
		err = cmp.Or(failed, stays)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, vat.ErrChanged) || errors.Is(err, vat.ErrSpecial) {
		return nil
	}
	return err
}

// LandBundle is Land and CopyPins for a staged bundle. They run in one turn of the keeper, so it is never unprotected.
func (c *Claim) LandBundle(ctx context.Context, stage vat.Stage, dir string, copies []MoveFile, made map[string]bool) error {
	return c.k.await(ctx, request{run: func(v *vat.Vat, p parts) (bool, error) {
		names := len(objectOf(rules.Kinship{}, copies).Members)
		err := c.k.ledger.Land(c.Claim, 0, dir, func() error { return stage.Publish(v, dir, names) })
		if err != nil {
			return true, err
		}
		return true, p.adoptCopies(v, copies, made, true)
	}})
}
