package fleet

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// sources keeps the nodes apart, since each has caps of its own.
func (f *Fleet) sources(ctx context.Context, _ api.Empty) (api.Sources, error) {
	out := f.Objects.Sources(ctx, "")
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Sources, api.Empty{}) {
		out.Sources, out.Missing = append(out.Sources, a.Out.Sources...), a.AddMissing(out.Missing, a.Out.Missing...)
	}
	return out, ctx.Err()
}
