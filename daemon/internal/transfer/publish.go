package transfer

import (
	"context"
	"errors"
	"io/fs"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

// nameTries allows for an empty directory being pruned before the file is in it.
const nameTries = 3

var errWithdrawn = errors.New("the sender has withdrawn it")

// Publish implements Peer. A file with a refusal may have some of its names, which the sender retracts.
func (r *Receiver) Publish(ctx context.Context, p Publication) (Verdicts, error) {
	return r.during(ctx, p.Batch, true, func(ctx context.Context, s *staging) error {
		defer s.keeper.Gate().Owe()() // the sender has names locked
		if s.Bundle != nil {
			return r.publishBundle(ctx, s, p)
		} else if !s.filled || len(p.Wanted) != len(s.drafts) {
			return api.Errorf(api.CodeBadRequest, "the batch is not ready to be published")
		}
		for i, d := range s.drafts {
			if !p.Wanted[i] {
				d.err = errWithdrawn
			}
		}
		made, dirs, classes := map[string]bool{}, map[string]bool{}, map[string]bool{}
		copyPins := func() error {
			var copies []keeper.MoveFile
			s.each(func(d *draft) error { copies = append(copies, d.copy); return nil })
			return s.keeper.Moves().CopyPins(ctx, copies, made)
		}
		s.each(func(d *draft) error { return s.makeDirs(d, made) })
		if err := copyPins(); err != nil {
			return err
		}
		r.Step("pinned")
		s.each(func(d *draft) error {
			for i, name := range d.copy.Names {
				if err := d.claim.Land(d.Draft, name.Path, func() error { return s.name(d, i, made) }); err != nil {
					return err
				}
				dir, _ := vat.Split(name.Path)
				dirs[dir], classes[name.Class] = true, true
				r.Step("named")
			}
			return nil
		})
		for dir := range dirs {
			if err := s.vat.SyncDirs(dir); err != nil {
				return err
			}
		}
		if err := copyPins(); err != nil {
			return err
		}
		// The sender is about to unlink, so look once more that each copy is there.
		s.vat.Forget()
		s.each(func(d *draft) error {
			for _, name := range d.copy.Names {
				if _, err := s.vat.Stat(name.Path); err != nil {
					return api.Errorf(api.CodeFailed, "its copy did not last on vat %s", s.To)
				}
			}
			return nil
		})
		for class := range classes {
			r.Arrived(s.Offer, class)
		}
		r.Step("published")
		return nil
	})
}

// makeDirs makes the missing directories above a file like those above its original.
func (s *staging) makeDirs(d *draft, made map[string]bool) error {
	s.vat.Forget()
	for _, dir := range d.Dirs {
		path := string(dir.Path)
		if info, err := s.vat.Stat(path); err == nil && info.Dir {
			continue
		}
		if err := s.vat.MakeDir(path, &vat.Owner{UID: dir.UID, GID: dir.GID, Mode: dir.Mode, ACL: dir.ACL}); err != nil {
			s.vat.Prune(path, func(dir string) bool { return dir != path }) // it may be more open than the original
			s.vat.Forget()
			return err
		}
		made[path] = true
	}
	return nil
}

func (s *staging) name(d *draft, i int, made map[string]bool) (err error) {
	for range nameTries {
		err = d.Name(d.copy.Names[i].Path, i == len(d.copy.Names)-1)
		if !errors.Is(err, fs.ErrNotExist) {
			break
		} else if err := s.makeDirs(d, made); err != nil {
			return err
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return api.Errorf(api.CodeExists, "vat %s has another file of that name", s.To)
	}
	return err
}
