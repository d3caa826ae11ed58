package moves

import (
	"context"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/fleet"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/server"
)

// outletsRoute is how a node agrees to take spills and tiers. One that does not know of
// them does not have the route, and so is never sent a kind of move that it would refuse.
var outletsRoute = route.Query[api.Empty, outletList]("/v1/peer/move/outlets", route.Admin).ToAll(route.MemoryWait)

type outletList struct {
	Outlets []rules.Outlet `json:"outlets"`
}

func (m *Moves) outlets(context.Context, api.Empty) (out outletList, _ error) {
	if m.Config().Migration.Mode == config.MigrationAutomatic {
		out.Outlets = m.Spiller.LocalOutlets()
	}
	return out, nil
}

func (m *Moves) remoteOutlets(ctx context.Context) (outlets []rules.Outlet) {
	for _, a := range fleet.AskAll(server.AsNode(ctx), m.Peers.All().Nodes, outletsRoute, api.Empty{}) {
		for _, o := range a.Out.Outlets {
			v := m.Peers.RemoteVat(context.Background(), o.Name)
			if v != nil && v.Owner.Name == a.Node.Name && m.Config().Vat(o.Name) == nil {
				outlets = append(outlets, o)
			}
		}
	}
	return outlets
}

// Grew is told by a keeper of the bytes that have come to its vat. It never blocks.
func (m *Moves) Grew(vat, class string, g ledger.Growth) {
	if g.Bytes > 0 || g.Claimed > 0 {
		m.Inflow.Add(vat, class, inflow.Arrival{Written: max(g.Bytes-g.Claimed, 0), Put: g.Claimed - g.Moved, Moved: g.Moved}, time.Now())
		m.Spiller.Wake()
	}
}
