package fleet

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// The calls here name a path, which may be on the vats of several nodes.

// nodesOfPath says which other nodes to ask about a path, and what they call it.
// A relative path means every vat. An absolute one means a mounted vat's owner,
// or this node if it has the path, or else the nodes with a vat there.
func (f *Fleet) nodesOfPath(ctx context.Context, path api.Path, isHere bool) (nodes []Node, there api.Path) {
	others := f.Peers.For(ctx)
	if !filepath.IsAbs(string(path)) {
		return others.Nodes, path
	} else if isHere {
		return nil, path
	}
	clean := filepath.Clean(string(path))
	for _, v := range others.Vats {
		if v.Mount != "" && vat.Within(clean, v.Mount) {
			return []Node{v.Owner}, api.Path(v.Path + clean[len(v.Mount):])
		}
	}
	for _, node := range others.Nodes {
		if node.client == nil || slices.ContainsFunc(node.Vats, func(v cluster.Vat) bool { return vat.Within(clean, v.Path) }) {
			nodes = append(nodes, node)
		}
	}
	return nodes, path
}

// explain prefers a file that is there to one that went, and the newer of two.
func (f *Fleet) explain(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	best, err := f.Objects.Explain(ctx, req)
	if route.HasCode(err, api.CodeBadRequest) {
		return best, err
	}
	nodes, path := f.nodesOfPath(ctx, req.Path, best.Present)
	missing := best.Missing
	var trouble error
	for _, a := range AskAll(ctx, nodes, route.Explain, api.PathRequest{Path: path}) {
		switch {
		case route.HasCode(a.Err, api.CodeNotFound):
		case a.Err != nil:
			missing, trouble = a.AddMissing(missing), a.Err
		case best.Dir && a.Out.Dir:
			best.Sources, missing = append(best.Sources, a.Out.Sources...), append(missing, a.Out.Missing...)
		case err != nil, a.Out.Present && !best.Present, a.Out.Present == best.Present && lastEvent(a.Out).After(lastEvent(best)):
			best, err = a.Out, nil
		}
	}
	if route.HasCode(err, api.CodeNotFound) && trouble != nil {
		err = notOnThoseAsked(string(req.Path), missing, trouble)
	}
	best.Missing = missing
	return best, err
}

func lastEvent(e api.Explanation) time.Time {
	if e.Decision != nil {
		return e.Decision.Time
	}
	return e.Written
}

// pinEverywhere makes hold, release or reclass reach each node that has the path.
func pinEverywhere[In any](f *Fleet, r route.Route[In, api.Pins], here Handler[In, api.Pins]) Handler[In, api.Pins] {
	return func(ctx context.Context, in In) (api.Pins, error) {
		out, err := here(ctx, in)
		if err != nil && !route.HasCode(err, api.CodeNotFound) && !route.HasCode(err, api.CodeUnavailable) {
			return out, err
		}
		given := *r.PathOf(&in)
		nodes, path := f.nodesOfPath(ctx, given, err == nil)
		*r.PathOf(&in) = path
		var trouble, refusal error
		for _, a := range AskAll(ctx, nodes, r, in) {
			if route.HasCode(a.Err, api.CodeNotFound) {
				if len(nodes) == 1 && filepath.IsAbs(string(given)) {
					err = a.Err // it knows better than this node
				}
				continue
			} else if route.HasCode(a.Err, api.CodeBadRequest) {
				refusal = a.Err
			}
			out.Pins, out.Missing, trouble = append(out.Pins, a.Out.Pins...), a.AddMissing(out.Missing, a.Out.Missing...), cmp.Or(a.Err, trouble)
		}
		switch {
		case len(out.Pins) > 0:
			return out, nil
		case refusal != nil:
			return out, refusal
		case trouble != nil:
			return out, notOnThoseAsked(string(given), out.Missing, trouble)
		}
		return out, err
	}
}

// pinRounds is how often a path is looked for before it counts as absent. The vats are asked one
// after another, so a file that is being moved can be missed on both of its vats. To be missed
// in the next round it would have to be moved again, within that round.
const pinRounds = 3

// pinFound is pinEverywhere for a path that has to exist, and that may be on the move.
func pinFound[In any](ctx context.Context, f *Fleet, r route.Route[In, api.Pins], here Handler[In, api.Pins], in In) (out api.Pins, err error) {
	path := r.PathOf(&in)
	if !isClusterWide(ctx, *path) {
		return pinEverywhere(f, r, here)(ctx, in)
	}
	*path = api.Path(strings.TrimRight(string(*path), "/"))
	for range pinRounds {
		out, err = pinEverywhere(f, r, here)(ctx, in)
		if !route.HasCode(err, api.CodeNotFound) {
			break
		}
	}
	return out, err
}

// isClusterWide reports whether a call is about a path on every vat, and has entered the cluster here.
func isClusterWide(ctx context.Context, path api.Path) bool {
	return !server.FromPeer(ctx) && !filepath.IsAbs(string(path))
}

func hasDir(list api.Pins) bool {
	return slices.ContainsFunc(list.Pins, func(p api.Pin) bool { return p.Dir })
}

// reclass gives a directory its class on every vat, also on those that do not have
// it yet: its next file may be placed there. That takes a second round, marked by a
// trailing slash, so that a path which no vat has is still an error.
func (f *Fleet) reclass(ctx context.Context, req api.ReclassRequest) (api.Pins, error) {
	out, err := pinFound(ctx, f, route.Reclass, f.Pins.Reclass, req)
	if err != nil || req.Class == "" || !isClusterWide(ctx, req.Path) || !hasDir(out) {
		return out, err
	}
	req.Path = api.Path(strings.TrimRight(string(req.Path), "/") + "/")
	return pinEverywhere(f, route.Reclass, f.Pins.Reclass)(ctx, req)
}

func (f *Fleet) pins(ctx context.Context, _ api.Empty) (api.Pins, error) {
	out, err := f.Pins.List(ctx)
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Pins, api.Empty{}) {
		out.Pins, out.Missing = append(out.Pins, a.Out.Pins...), a.AddMissing(out.Missing, a.Out.Missing...)
	}
	return out, err
}
