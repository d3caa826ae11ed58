package daemon

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/store"
)

const maxPage = 10_000

func objectName(f store.File) string {
	if name, inside := strings.CutPrefix(f.Path, f.Class+"/"); inside {
		return name
	}
	return f.Path
}

func (s *setup) object(k localVat, f store.File, now time.Time) api.Object {
	o := api.Object{Class: f.Class, Name: api.Path(objectName(f)), Vat: k.Name(), Node: s.Node.Name, Path: api.Path(k.Path() + "/" + f.Path),
		Bytes: f.Size, Allocated: f.Bytes, Written: time.Unix(0, f.Written).UTC(), Held: f.Held}
	if class := s.Class(f.Class); class != nil {
		o.Value = class.Curve.Value(now.Sub(o.Written))
	}
	return o
}

// list pages through the vats by name. Its cursor is "vat/path".
func (n *Node) list(ctx context.Context, req api.ListRequest) (api.Listing, error) {
	s, out := n.current(), api.Listing{Objects: []api.Object{}}
	keepers, err := s.named(req.Vat)
	if err == nil && req.Class != "" {
		_, err = s.classFor(ctx, req.Class)
	}
	if err != nil {
		return out, err
	}
	if req.Limit <= 0 || req.Limit > maxPage {
		req.Limit = maxPage
	}
	caller, _ := server.CallerOf(ctx)
	admin := s.rights.role(caller) == server.Admin
	keep := func(f store.File) bool {
		wanted := req.Unmanaged && f.Class == "" || !req.Unmanaged && (req.Class == "" || f.Class == req.Class)
		return wanted && strings.HasPrefix(objectName(f), string(req.Prefix)) && (admin || f.Class != "" && s.rights.mayUse(caller, f.Class))
	}
	afterVat, afterPath, _ := strings.Cut(string(req.After), "/")
	for _, k := range slices.SortedFunc(slices.Values(keepers), func(a, b localVat) int { return strings.Compare(a.Name(), b.Name()) }) {
		after := ""
		if k.Name() < afterVat {
			continue
		} else if k.Name() == afterVat {
			after = afterPath
		}
		files, err := listVat(ctx, k, after, req.Limit-len(out.Objects), keep)
		if err != nil {
			out.Missing = append(out.Missing, "vat "+k.Name())
		}
		now := n.clock.Now()
		for _, f := range files {
			out.Objects = append(out.Objects, s.object(k, f, now))
		}
		if len(out.Objects) == req.Limit {
			out.Next = api.Path(k.Name() + "/" + files[len(files)-1].Path)
			break
		}
	}
	return out, ctx.Err()
}

func listVat(ctx context.Context, k localVat, after string, limit int, keep func(store.File) bool) ([]store.File, error) {
	if after == "" {
		if err := k.CatchUp(ctx); err != nil {
			return nil, err
		}
	}
	ix, err := k.Index()
	if err != nil {
		return nil, err
	}
	return ix.List(after, limit, keep)
}
