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
	var missing []string
	var trouble error
	for _, a := range AskAll(ctx, nodes, route.Explain, api.PathRequest{Path: path}) {
		switch {
		case route.HasCode(a.Err, api.CodeNotFound):
		case a.Err != nil:
			missing, trouble = a.AddMissing(missing), a.Err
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

// pinWholeDirs makes a pin on a directory within the vats cover that directory on
// every vat, also on those that do not have it yet: its next file may be placed
// there. That takes a second round, marked by a trailing slash, so that a path
// which no vat has is still an error.
func pinWholeDirs[In any](f *Fleet, r route.Route[In, api.Pins], here Handler[In, api.Pins]) Handler[In, api.Pins] {
	pin := pinEverywhere(f, r, here)
	return func(ctx context.Context, in In) (api.Pins, error) {
		path := r.PathOf(&in)
		if server.FromPeer(ctx) || filepath.IsAbs(string(*path)) {
			return pin(ctx, in)
		}
		*path = api.Path(strings.TrimRight(string(*path), "/"))
		out, err := pin(ctx, in)
		if err != nil || !slices.ContainsFunc(out.Pins, func(p api.Pin) bool { return p.Dir && (p.Held || p.Class != "") }) {
			return out, err
		}
		*path += "/"
		if all, err := pin(ctx, in); !route.HasCode(err, api.CodeNotFound) { // which is what undoing twice gives
			return all, err
		}
		return out, nil
	}
}

func (f *Fleet) pins(ctx context.Context, _ api.Empty) (api.Pins, error) {
	out, err := f.Pins.List(ctx)
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Pins, api.Empty{}) {
		out.Pins, out.Missing = append(out.Pins, a.Out.Pins...), a.AddMissing(out.Missing, a.Out.Missing...)
	}
	return out, err
}
