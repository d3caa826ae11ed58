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
	server.Query(s, "/v1/status", n.statusOfAll)
	server.Query(s, "/v1/usage", n.usageOfAll)

	server.Command(s, "/v1/place", n.place)
	server.Command(s, "/v1/failure", atOwner(n, "/v1/failure", func(r api.FailureReport) string { return r.Vat }, n.writeFailed))
	s.Objects(n.putAnywhere, n.getAnywhere)
	server.Query(s, "/v1/list", n.listOfAll)

	server.Query(s, "/v1/explain", n.explainAnywhere)
	server.Command(s, "/v1/hold", pinWholeDirs(n, "/v1/hold", func(r *api.HoldRequest) *api.Path { return &r.Path }, n.hold))
	server.Command(s, "/v1/release", pinEverywhere(n, "/v1/release", func(r *api.PathRequest) *api.Path { return &r.Path }, n.release))
	server.Command(s, "/v1/reclass", pinWholeDirs(n, "/v1/reclass", func(r *api.ReclassRequest) *api.Path { return &r.Path }, n.reclass))
	server.Query(s, "/v1/pins", n.pinsOfAll)

	server.Command(s, "/v1/admit", n.admitAnywhere)
	server.Command(s, "/v1/renew", atStream(n, "/v1/renew", n.renew))
	server.Command(s, "/v1/withdraw", atStream(n, "/v1/withdraw", n.withdraw))
	server.Query(s, "/v1/streams", n.streamsOfAll)
	server.Command(s, "/v1/reads", atOwner(n, "/v1/reads", func(r api.ReadReport) string { return r.Vat }, n.reportReads))
	s.Calibrate(n.calibrate)

	server.Command(s, "/v1/reclaim", atOwner(n, "/v1/reclaim", func(r api.ReclaimRequest) string { return r.Vat }, n.reclaim))
	server.Command(s, "/v1/rescan", atOwner(n, "/v1/rescan", func(r api.RescanRequest) string { return r.Vat }, n.rescan))
	server.Query(s, "/v1/check", n.check)
	server.Query(s, "/v1/doctor", n.diagnose)
	server.Command(s, "/v1/confirm", atOwner(n, "/v1/confirm", func(r api.ConfirmRequest) string { return r.Vat }, n.confirm))
	server.Query(s, "/v1/decisions", atOwner(n, "/v1/decisions", func(r api.DecisionsRequest) string { return r.Vat }, n.decisions))

	server.Command(s, "/v1/epoch", n.runEpoch)
	server.Query(s, "/v1/plan", n.showPlan)
	server.Query(s, "/v1/plan/state", n.planStateOfLeader)
	server.Query(s, "/v1/history", n.history)
	server.Command(s, "/v1/forget", n.forget)
	n.addMoveRoutes()
	n.addPeerRoutes()
}
