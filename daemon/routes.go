package daemon

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
)

func (n *Node) addRoutes() {
	s := n.server
	server.Query(s, "/v1/ping", func(context.Context, api.Empty) (api.Empty, error) { return api.Empty{}, nil })
	server.Query(s, "/v1/health", func(context.Context, api.Empty) (api.Health, error) { return n.Health(), nil })
	server.Query(s, "/v1/status", n.status)
	server.Query(s, "/v1/usage", n.usage)

	server.Command(s, "/v1/place", n.place)
	server.Command(s, "/v1/failure", n.writeFailed)
	s.Objects(n.put, n.get)
	server.Query(s, "/v1/list", n.list)

	server.Query(s, "/v1/explain", n.explain)
	server.Command(s, "/v1/hold", n.hold)
	server.Command(s, "/v1/release", n.release)
	server.Command(s, "/v1/reclass", n.reclass)
	server.Query(s, "/v1/pins", n.pins)

	server.Command(s, "/v1/admit", n.admit)
	server.Command(s, "/v1/renew", n.renew)
	server.Command(s, "/v1/withdraw", n.withdraw)
	server.Query(s, "/v1/streams", n.listStreams)
	server.Command(s, "/v1/reads", n.reportReads)
	s.Calibrate(n.calibrate)

	server.Command(s, "/v1/reclaim", n.reclaim)
	server.Command(s, "/v1/rescan", n.rescan)
	server.Query(s, "/v1/check", n.check)
	server.Command(s, "/v1/confirm", n.confirm)
	server.Query(s, "/v1/decisions", n.decisions)

	server.Command(s, "/v1/epoch", n.runEpoch)
	server.Query(s, "/v1/plan", n.showPlan)
	server.Query(s, "/v1/plan/state", n.planState)
	server.Query(s, "/v1/history", n.history)
}
