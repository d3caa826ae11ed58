package objects

import (
	"cmp"
	"context"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// Preview says where a put or a place would go and what it would displace, or why it would
// be refused. remote lists the other nodes' vats that it may go to, and there asks one of them.
func (o *Local) Preview(ctx context.Context, req api.PreviewRequest, forced ForcedVat,
	remote func(Write) []rules.TargetFacts, there func(rules.Target) (api.Preview, error),
) (out api.Preview, err error) {
	s := o.Vats.Current()
	class, path, err := s.DirFor(ctx, req.Class, req.Subdir)
	if req.Name != "" {
		class, path, err = s.ObjectFor(ctx, req.Class, string(req.Name))
	}
	if err != nil {
		return out, err
	}
	p := put{path: path, overwrite: req.Overwrite}
	p.Write, err = o.NewWrite(ctx, Write{Setup: s, Class: class, Bytes: req.Size, Forced: forced, DryRun: true}, path, req.Stream)
	if err != nil {
		return out, err
	}
	if req.Name != "" {
		p.age = o.ageOf(p.Class, path)
	}
	if old, exists := Find(s, path); exists && req.Name != "" {
		if err := o.mayReplace(ctx, p, old); err != nil {
			return out, err
		}
		defer old.Vat.BeginReplace(path)()
		out, err = o.previewOn(ctx, old.Vat, p, true)
		out.Replaces = true
		return out, err
	}
	if p.Path = path; req.Name == "" {
		p.Path += "/"
	}
	p.Remote = func() []rules.TargetFacts { return remote(p.Write) }
	var final error
	charge, err := o.Choose(ctx, p.Write, func(t rules.Target) (err error) {
		if k, local := s.Keeper(t.Name); local {
			out, err = o.previewOn(ctx, k, p, req.Name != "")
		} else {
			out, err = there(t)
		}
		if req.Name != "" && (route.HasCode(err, api.CodeForbidden) || route.HasCode(err, api.CodeBadRequest) || route.HasCode(err, api.CodeExists)) {
			final, err = err, nil // a put tries no other vat either
		}
		return err
	})
	charge.Correct(0)
	charge.End(false)
	return out, cmp.Or(err, final)
}

func (o *Local) previewOn(ctx context.Context, k vats.Vat, p put, isPut bool) (api.Preview, error) {
	claim := p.claimOn(k)
	claim.Cap = rules.CapOf(p.Class, p.path)
	claim.ReservationOnly, claim.Unsized = !isPut, isPut && p.Bytes == 0
	displaced, err := claim.Preview(ctx, p.Bytes, func(v *vat.Vat) error {
		if isPut {
			return explainWriteError(k.Keeper, p.path, cmp.Or(p.Setup.Rights.WouldAllow(ctx, v, p.path, p.overwrite), v.CheckName(p.path)))
		}
		return p.Setup.Rights.WouldAllow(ctx, v, p.path+"/file", false)
	})
	// A writer learns how much would go, and the names only in its own classes.
	caller, _ := server.CallerOf(ctx)
	displaced.Deleted = slices.DeleteFunc(displaced.Deleted, func(d api.Decision) bool { return !p.Setup.Rights.MayUse(caller, d.Class) })
	return api.Preview{Vat: k.Name(), Node: o.Vats.Node, Path: api.Path(k.Path() + "/" + p.path), Reclaimed: displaced}, err
}
