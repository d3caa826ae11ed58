package daemon

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/policy/device"
)

// moveHost is the node as its mover sees it.
type moveHost struct{ *Node }

func (h moveHost) Config() *config.Config { return h.current().Config }
func (h moveHost) Now() time.Time         { return h.clock.Now() }
func (h moveHost) Shifted(vat string)     { h.moves.levels.Restart(vat) }

func (h moveHost) Keeper(vat string) (*keeper.Keeper, bool) {
	k, found := h.current().keeper(vat)
	return k.Keeper, found
}

func (h moveHost) LockName(ctx context.Context, path string) (func(), error) {
	return h.names.lock(ctx, path)
}

func (h moveHost) Step(name string) {
	if h.moves.step != nil {
		h.moves.step(name)
	}
}

func (h moveHost) Unsettled(vat string, why error) {
	if why != nil {
		why = fmt.Errorf("a move was interrupted, and some of its files may be on two vats until both can be reached: %w", why)
	}
	h.alerts.SetError(event.MoveUnsettled, vat, why)
}

type siteList struct {
	Sites []mover.Site `json:"sites"`
}

func (n *Node) moveSites(ctx context.Context, _ api.Empty) (out siteList, _ error) {
	s := n.current()
	ctx, cancel := context.WithTimeout(ctx, statusWait)
	defer cancel()
	onEach(s.keepers, func(k localVat) (api.Empty, error) { return api.Empty{}, k.Refresh(ctx) })
	for _, k := range s.keepers {
		out.Sites = append(out.Sites, mover.Describe(s.Config, k.Status(), n.clock.Now()))
	}
	return out, nil
}

// Survey asks as the daemon itself, also for a drain that another node has passed on.
func (h moveHost) Survey(ctx context.Context) mover.Survey {
	here, _ := h.moveSites(ctx, api.Empty{})
	out := mover.Survey{Sites: here.Sites}
	if h.coordinator.Status().Degraded != "" { // there may be nodes that this one has not heard of
		out.Missing = []string{"etcd"}
	}
	for _, a := range askAll[siteList](server.AsNode(ctx), h.othersFor(h.ctx).nodes, "/v1/peer/move/sites", api.Empty{}, memoryWait) {
		out.Missing = a.missing(out.Missing, nil)
		for _, site := range a.out.Sites {
			if v, remote := h.remoteVat(h.ctx, site.Name); remote && v.owner.Name == a.node.Name {
				out.Sites = append(out.Sites, site)
			}
		}
	}
	return out
}

func (h moveHost) Peer(ctx context.Context, vat string) (transfer.Peer, error) {
	if _, local := h.current().keeper(vat); local {
		return h.moves.mover.Receiver, nil
	} else if v, remote := h.remoteVat(ctx, vat); remote {
		return movePeer{v.owner}, nil
	}
	return nil, api.Errorf(api.CodeUnavailable, "no node is known to have vat %s", vat)
}

// movePeer is another node's receiver.
type movePeer struct{ node otherNode }

func (p movePeer) Offer(ctx context.Context, o transfer.Offer) (transfer.Verdicts, error) {
	return ask[transfer.Verdicts](ctx, p.node, "/v1/peer/move/offer", o)
}

func (p movePeer) Fill(ctx context.Context, b transfer.Batch, data io.Reader) (transfer.Verdicts, error) {
	client, err := p.node.reach()
	if err != nil {
		return transfer.Verdicts{}, err
	}
	return peer.Upload[transfer.Verdicts](ctx, client, "/v1/peer/move/fill", url.Values{"from": {b.From}, "to": {b.To}, "token": {b.Token}}, data)
}

func (p movePeer) Publish(ctx context.Context, publication transfer.Publication) (transfer.Verdicts, error) {
	return ask[transfer.Verdicts](ctx, p.node, "/v1/peer/move/publish", publication)
}

func (p movePeer) Settle(ctx context.Context, s transfer.Settlement) (transfer.Present, error) {
	return ask[transfer.Present](ctx, p.node, "/v1/peer/move/settle", s)
}

func (n *Node) addPeerMoveRoutes() {
	s, receiver := n.server, n.moves.mover.Receiver
	server.Query(s, "/v1/peer/move/sites", n.moveSites)
	server.Query(s, "/v1/peer/move/loads", n.migrationReport)
	server.Command(s, "/v1/peer/move/orders", n.takeOrders)
	server.Command(s, "/v1/peer/move/offer", receiver.Offer)
	server.Upload(s, "/v1/peer/move/fill", func(r *http.Request, body io.Reader) (transfer.Verdicts, error) {
		query := r.URL.Query()
		return receiver.Fill(r.Context(), transfer.Batch{From: query.Get("from"), To: query.Get("to"), Token: query.Get("token")}, peer.Verified(r, body))
	})
	server.Command(s, "/v1/peer/move/publish", receiver.Publish)
	server.Command(s, "/v1/peer/move/settle", receiver.Settle)
}

// A moveGate makes one end of a move a stream on its vat.
type moveGate struct {
	*Node
	vat, name string
	release   func()
}

func (h moveHost) Gate(vat, label string) transfer.Gate {
	return &moveGate{Node: h.Node, vat: vat, name: "move: " + vat + " " + label, release: func() {}}
}

func (g *moveGate) Admit(rate float64) (granted float64) {
	granted, g.release, _ = g.reserveIO(g.name, g.vat, rate) // what cannot be tested is granted nothing
	return granted
}

func (g *moveGate) Close() { g.release() }

func (g *moveGate) Own(path string) (done func()) {
	if k, found := g.current().keeper(g.vat); found {
		return k.Meter().Own(path)
	}
	return func() {}
}

// slowDisk stands in for a vat with no model.
var slowDisk = device.Model{Seek: 0.008, Bandwidth: 150e6}

func (g *moveGate) Utilisation() float64 {
	k, found := g.current().keeper(g.vat)
	if !found {
		return 0
	}
	var all readload.Flow
	load := k.Meter().Load()
	for _, u := range load.Classes {
		all = all.Plus(u.Declared).Plus(u.Plain).Plus(u.Outside)
	}
	if model := g.planningModel(k); model != nil {
		return min(advisor.Cost(model, all), 1)
	}
	// The busy time includes the move's own writes, and the device may be far faster, so both must agree.
	return min(advisor.Cost(&slowDisk, all), load.Busy)
}

// planningModel is a vat's device model, or else one whose knee is its read_limit, or nil.
func (n *Node) planningModel(k localVat) *device.Model {
	const knee = 0.8 // the utilisation from which response times rise steeply
	model := n.deviceModel(k)
	if model == nil && k.config.ReadLimit > 0 {
		model = &device.Model{Bandwidth: k.config.ReadLimit / knee}
	}
	return model
}
