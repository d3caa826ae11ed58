package fleet

import (
	"cmp"
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/server"
)

var fellowsRoute = route.Query[api.PathRequest, objects.Fellows]("/v1/peer/fellows", route.Admin).ToAll(route.MemoryWait)

func (f *Fleet) fellowsHere(ctx context.Context, req api.PathRequest) (objects.Fellows, error) {
	return f.Objects.FellowsHere(ctx, string(req.Path)), nil
}

// FellowsElsewhere asks the other nodes about the object that a path belongs to.
// One that does not answer counts as having none of it, so that writing goes on.
func (f *Fleet) FellowsElsewhere(ctx context.Context, path string) (out objects.Fellows) {
	for _, a := range AskAll(server.AsNode(ctx), f.Peers.For(ctx).Nodes, fellowsRoute, api.PathRequest{Path: api.Path(path)}) {
		out.Vat, out.Busy = cmp.Or(out.Vat, a.Out.Vat), out.Busy || a.Out.Busy
	}
	return out
}
