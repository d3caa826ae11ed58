package transfer

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

// A stagedBundle is a bundle that is being put together out of sight, under one claim.
type stagedBundle struct {
	vat.Stage
	path   string
	claim  *keeper.Claim
	copies []keeper.MoveFile
	above  []Dir // the directories that it is to be in, parents first
	made   map[string]bool
}

// check refuses an offer that no sender of this version would make.
func (b *Bundle) check(parcels []Parcel) error {
	inside := func(path api.Path) bool {
		return path != b.Dir && vat.Within(string(path), string(b.Dir)) && vat.CheckPath(string(path)) == nil
	}
	ok := vat.CheckPath(string(b.Dir)) == nil && b.Bytes >= 0 && len(parcels) > 0 && !slices.ContainsFunc(b.BareDirs, func(d Dir) bool { return !inside(d.Path) })
	for _, p := range parcels {
		ok = ok && !slices.ContainsFunc(p.Names, func(n Name) bool { return !inside(n.Path) })
	}
	if !ok {
		return api.Errorf(api.CodeBadRequest, "the offer of a bundle is malformed")
	}
	return nil
}

// continueBundle takes the next offer of the bundle whose last one has been filled.
func (r *Receiver) continueBundle(ctx context.Context, o Offer) (Verdicts, error) {
	return r.during(ctx, o.Batch, false, func(ctx context.Context, s *staging) error {
		if !s.filled || s.bundle == nil || s.bundle.path != string(o.Bundle.Dir) || !s.intact() {
			return api.Errorf(api.CodeBadRequest, "the batch is not ready for more of a bundle")
		}
		s.Offer, s.filled, s.drafts = o, false, nil
		r.admitAll(ctx, s)
		return nil
	})
}

func (s *staging) intact() bool {
	return !slices.ContainsFunc(s.drafts, func(d *draft) bool { return d.err != nil })
}

// beginBundle makes the stage, and has the claim of its first file announce them all.
func (s *staging) beginBundle(ctx context.Context, claim *keeper.Claim) error {
	b := &stagedBundle{path: string(s.Bundle.Dir), claim: claim, made: map[string]bool{}}
	if l, err := s.vat.List(b.path); err == nil && (len(l.Dirs) > 0 || l.Files.Peek() != nil) {
		return s.errBundleExists()
	}
	err := claim.Announce(ctx, s.Bundle.Bytes)
	if err == nil {
		b.Stage, err = vat.NewStage(s.vat)
	}
	if err == nil {
		s.bundle = b
	}
	return err
}

func (s *staging) errBundleExists() error {
	return api.Errorf(api.CodeExists, "vat %s has another bundle of that name", s.To)
}

// park gives verified drafts their names in the stage, and closes them.
func (s *staging) park() {
	b := s.bundle
	s.each(func(d *draft) error {
		if err := b.makeDirs(s.vat, d.Dirs); err != nil {
			return err
		}
		for i, name := range d.copy.Names {
			if err := d.Name(b.staged(name.Path), i == len(d.copy.Names)-1); err != nil {
				return err
			}
		}
		d.Discard()
		d.Draft, b.copies = nil, append(b.copies, d.copy)
		return nil
	})
	if s.intact() {
		s.drafts[0].err = b.makeDirs(s.vat, s.Bundle.BareDirs)
	}
}

func (b *stagedBundle) staged(path string) string { return b.Dir + path[len(b.path):] }

func (b *stagedBundle) makeDirs(v *vat.Vat, dirs []Dir) error {
	for _, dir := range dirs {
		path := string(dir.Path)
		if vat.Within(path, b.path) && !b.made[path] {
			if err := v.MakeDir(b.staged(path), &vat.Owner{UID: dir.UID, GID: dir.GID, Mode: dir.Mode, ACL: dir.ACL}); err != nil {
				return err
			}
			b.made[path] = true
		} else if !vat.Within(path, b.path) && len(b.copies) == 0 {
			b.above = append(b.above, dir)
		}
	}
	return nil
}

// publishBundle gives the stage its name. It leaves one draft, whose verdict is the bundle's.
func (r *Receiver) publishBundle(ctx context.Context, s *staging, p Publication) error {
	if !s.filled || !s.intact() || !slices.Equal(p.Wanted, []bool{true}) {
		return api.Errorf(api.CodeBadRequest, "the bundle is not ready to be published")
	}
	b, d := s.bundle, s.drafts[0]
	s.drafts, d.Dirs = s.drafts[:1], b.above
	for range nameTries {
		if d.err = s.makeDirs(d, b.made); d.err == nil {
			d.err = b.claim.LandBundle(ctx, b.Stage, b.path, b.copies, b.made)
		}
		if !errors.Is(d.err, fs.ErrNotExist) {
			break
		}
	}
	r.Step("named")
	if errors.Is(d.err, fs.ErrExist) {
		d.err = s.errBundleExists()
	} else if errors.Is(d.err, fs.ErrNotExist) {
		d.err = api.Errorf(api.CodeFailed, "its copy did not last on vat %s", s.To)
	} else if d.err == nil {
		r.Arrived(s.Offer, d.Names[0].Class)
	}
	r.Step("published")
	return nil
}
