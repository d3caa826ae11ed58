// Package moves ties the mover to the node and the cluster. It takes drains,
// plans migrations, hands the other nodes their orders, and gives the mover the
// vats, the peers and the share of each disk that it needs.
package moves

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/fleet"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/loads"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

// Moves is the node's part in moving data, and its mover's Host. Open must be called first.
type Moves struct {
	Vats    *vats.Set
	Finder  *fleet.Finder
	Gaps    *versions.Gaps
	Settler *fleet.Settler
	Peers   *fleet.Peers
	Names   *objects.NameLocks
	Devices *loads.Devices
	Streams *loads.Streams
	Planner *epochs.Planner
	Inflow  *inflow.Meter
	Clock   *clock.Clock
	Log     *slog.Logger
	Alerts  *event.Alerts
	// OnStep, which may be nil, lets a test stop a transfer between two steps.
	OnStep func(name string)

	Mover   *mover.Mover
	Spiller *mover.Spiller
}

// Open goes on from the last run. It comes before the keepers, so that a draining
// vat is never open. If that run's record is damaged, the node goes on without it
// under an alert, which the next drain or undrain ends.
func (m *Moves) Open(state *store.Store) {
	var err error
	m.Mover, err = mover.Open(m, state, m.Log)
	m.Spiller = mover.NewSpiller(m.Mover, m.Inflow, m.Alerts, m.remoteOutlets)
	if err != nil {
		m.Alerts.Set(event.MoveUnsettled, "", fmt.Sprintf("the record of drains and moves cannot be read (%v), so every vat takes data again, "+
			"and the files of an interrupted move may be on two vats; run 'vatctl drain' again for each vat that was draining, or else 'vatctl undrain' for any vat", err))
	}
}

// The routes that only other nodes can reach.
var (
	sitesRoute   = route.Query[api.Empty, siteList]("/v1/peer/move/sites", route.Admin).ToAll(route.MemoryWait)
	loadsRoute   = route.Query[api.Empty, advisor.Report]("/v1/peer/move/loads", route.Admin).ToAll(route.MemoryWait)
	ordersRoute  = route.Command[orderList, api.Moves]("/v1/peer/move/orders", route.Admin).ToAll(route.MemoryWait).OrEarlier(earlierOrders)
	offerRoute   = route.Command[transfer.Offer, transfer.Verdicts]("/v1/peer/move/offer", route.Admin)
	fillRoute    = route.Command[url.Values, transfer.Verdicts]("/v1/peer/move/fill", route.Admin)
	publishRoute = route.Command[transfer.Publication, transfer.Verdicts]("/v1/peer/move/publish", route.Admin)
	settleRoute  = route.Command[transfer.Settlement, transfer.Present]("/v1/peer/move/settle", route.Admin)
)

// AddRoutes serves the calls about moves.
func (m *Moves) AddRoutes(f *fleet.Fleet) {
	receiver := m.Mover.Receiver
	fleet.Serve(f, route.Migrate, m.migrate)
	fleet.Serve(f, route.Drain, m.drain)
	fleet.Serve(f, route.Undrain, m.undrain)
	fleet.Serve(f, route.Moves, m.list)
	fleet.Serve(f, route.CancelMoves, m.cancel)
	fleet.Serve(f, sitesRoute, m.sites)
	fleet.Serve(f, outletsRoute, m.outlets)
	fleet.Serve(f, loadsRoute, m.migrationReport)
	fleet.Serve(f, ordersRoute, m.takeOrders)
	fleet.Serve(f, offerRoute, receiver.Offer)
	fleet.Serve(f, publishRoute, receiver.Publish)
	fleet.Serve(f, settleRoute, receiver.Settle)
	fleet.ServeUpload(f, fillRoute, func(ctx context.Context, query url.Values, data io.Reader) (transfer.Verdicts, error) {
		return receiver.Fill(ctx, transfer.Batch{From: query.Get("from"), To: query.Get("to"), Token: query.Get("token")}, data)
	})
}

func (m *Moves) drain(ctx context.Context, req api.DrainRequest) (api.Drain, error) {
	k, err := m.Vats.Current().Require(req.Vat)
	if err != nil {
		return api.Drain{}, err
	}
	if !req.DryRun {
		m.Alerts.Set(event.MoveUnsettled, "", "") // see Open
	}
	return m.Mover.Drain(ctx, k.Keeper, req)
}

func (m *Moves) undrain(_ context.Context, req api.UndrainRequest) (api.Empty, error) {
	k, err := m.Vats.Current().Require(req.Vat)
	if err != nil {
		return api.Empty{}, err
	}
	m.Alerts.Set(event.MoveUnsettled, "", "") // see Open
	return api.Empty{}, m.Mover.Undrain(k.Keeper)
}

// gather adds the other nodes' answers to this one's.
func gather[In any](ctx context.Context, peers *fleet.Peers, r route.Route[In, api.Moves], in In, here []api.Move) api.Moves {
	out := api.Moves{Moves: append([]api.Move{}, here...)}
	for _, a := range fleet.AskAll(ctx, peers.For(ctx).Nodes, r, in) {
		out.Moves, out.Missing = append(out.Moves, a.Out.Moves...), a.AddMissing(out.Missing)
	}
	slices.SortStableFunc(out.Moves, func(a, b api.Move) int { return a.Start.Compare(b.Start) })
	return out
}

func (m *Moves) list(ctx context.Context, req api.Empty) (api.Moves, error) {
	return gather(ctx, m.Peers, route.Moves, req, m.Mover.Moves()), nil
}

func (m *Moves) cancel(ctx context.Context, req api.CancelRequest) (api.Moves, error) {
	if req.All == (req.ID != "") {
		return api.Moves{}, api.Errorf(api.CodeBadRequest, "name one move, or ask for all")
	}
	if slices.ContainsFunc(m.Mover.Moves(), func(move api.Move) bool {
		return move.ID == req.ID && (move.Kind == api.MoveSpill || move.Kind == api.MoveTier)
	}) {
		return api.Moves{}, api.Errorf(api.CodeBadRequest, "move %s would begin again by itself; set spill = false in [migration], or change the class's tiers, and reload", req.ID)
	}
	here, err := m.Mover.Cancel("an admin cancelled it", func(move api.Move) bool { return req.All || move.ID == req.ID })
	if err != nil {
		return api.Moves{}, err
	}
	out := gather(ctx, m.Peers, route.CancelMoves, req, here)
	if len(out.Moves) == 0 && !req.All && !server.FromPeer(ctx) {
		return out, api.Errorf(api.CodeNotFound, "no move %.100q is under way on the nodes that answered; 'vatctl moves' lists them", req.ID)
	}
	return out, nil
}

// These implement mover.Host.

func (m *Moves) Config() *config.Config { return m.Vats.Current().Config }
func (m *Moves) Now() time.Time         { return m.Clock.Now() }
func (m *Moves) Shifted(vat string)     { m.Planner.Levels.Restart(vat) }

func (m *Moves) Keeper(vat string) (*keeper.Keeper, bool) {
	k, found := m.Vats.Current().Keeper(vat)
	return k.Keeper, found
}

func (m *Moves) LockName(ctx context.Context, path string) (func(), error) {
	unlock, err := m.Names.Lock(ctx, path)
	if err != nil {
		return nil, err
	}
	m.Finder.NoteMove(path)
	return func() {
		m.Finder.NoteMove(path) // the move may have taken longer than it is remembered
		unlock()
	}, nil
}

func (m *Moves) BeforePublish(ctx context.Context, b transfer.Batch) {
	_ = m.Gaps.Spread(ctx, b.From, b.To) // moves go on without etcd; the notes still know an older copy wherever it is
}

func (m *Moves) CheckDispensable(ctx context.Context, k *keeper.Keeper) error {
	return m.Settler.CheckDispensable(ctx, k)
}

func (m *Moves) Step(name string) {
	if m.OnStep != nil {
		m.OnStep(name)
	}
}

func (m *Moves) Unsettled(vat string, why error) {
	if why != nil {
		why = fmt.Errorf("a move was interrupted, and some of its files may be on two vats until both can be reached: %w", why)
	}
	m.Alerts.SetError(event.MoveUnsettled, vat, why)
}

type siteList struct {
	Sites []mover.Site `json:"sites"`
}

func (m *Moves) sites(ctx context.Context, _ api.Empty) (out siteList, _ error) {
	s := m.Vats.Current()
	s.Refresh(ctx)
	for _, k := range s.Keepers {
		out.Sites = append(out.Sites, mover.Describe(s.Config, k.Status(), m.Clock.Now()))
	}
	return out, nil
}

// Survey asks as the daemon itself, also for a drain that another node has passed on.
func (m *Moves) Survey(ctx context.Context) mover.Survey {
	here, _ := m.sites(ctx, api.Empty{})
	out := mover.Survey{Sites: here.Sites}
	if m.Planner.Coordinator.Status().Degraded != "" { // there may be nodes that this one has not heard of
		out.Missing = []string{"etcd"}
	}
	for _, a := range fleet.AskAll(server.AsNode(ctx), m.Peers.All().Nodes, sitesRoute, api.Empty{}) {
		out.Missing = a.AddMissing(out.Missing)
		for _, site := range a.Out.Sites {
			if v := m.Peers.RemoteVat(context.Background(), site.Name); v != nil && v.Owner.Name == a.Node.Name {
				out.Sites = append(out.Sites, site)
			}
		}
	}
	return out
}

func (m *Moves) Peer(ctx context.Context, vat string) (transfer.Peer, error) {
	if _, local := m.Vats.Current().Keeper(vat); local {
		return m.Mover.Receiver, nil
	} else if v := m.Peers.RemoteVat(ctx, vat); v != nil {
		return movePeer{v.Owner, m.earlierOffer}, nil
	}
	return nil, api.Errorf(api.CodeUnavailable, "no node is known to have vat %s", vat)
}

// movePeer is another node's receiver.
type movePeer struct {
	node    fleet.Node
	earlier func(transfer.Offer) transfer.Offer
}

func (p movePeer) Offer(ctx context.Context, o transfer.Offer) (transfer.Verdicts, error) {
	answer, err := fleet.Ask(ctx, p.node, offerRoute.OrEarlier(p.earlier), o)
	if errors.Is(err, fleet.ErrNeedsUpgrade) { // these files stay, and others can still go there
		return transfer.Verdicts{Verdicts: slices.Repeat([]transfer.Verdict{{Refusal: transfer.Reason(err)}}, len(o.Parcels))}, nil
	}
	return answer, err
}

func (p movePeer) Fill(ctx context.Context, b transfer.Batch, data io.Reader) (transfer.Verdicts, error) {
	return fleet.Upload(ctx, p.node, fillRoute, url.Values{"from": {b.From}, "to": {b.To}, "token": {b.Token}}, data)
}

func (p movePeer) Publish(ctx context.Context, publication transfer.Publication) (transfer.Verdicts, error) {
	return fleet.Ask(ctx, p.node, publishRoute, publication)
}

func (p movePeer) Settle(ctx context.Context, s transfer.Settlement) (transfer.Present, error) {
	return fleet.Ask(ctx, p.node, settleRoute, s)
}

// A moveGate is one end of a move, on its vat.
type moveGate struct {
	vats    *vats.Set
	devices *loads.Devices
	streams *loads.Streams
	vat     string
}

func (m *Moves) Gate(vat string) transfer.Gate {
	return &moveGate{vats: m.Vats, devices: m.Devices, streams: m.Streams, vat: vat}
}

func (g *moveGate) Admit(rate float64) (granted float64) {
	if _, spare, limited := g.streams.Book.Spare(g.vat); limited {
		return min(rate, spare)
	}
	return rate
}

func (g *moveGate) Own(path string) (done func()) {
	if k, found := g.vats.Current().Keeper(g.vat); found {
		return k.Meter().Own(path)
	}
	return func() {}
}

// slowDisk stands in for a vat with no model.
var slowDisk = device.Model{Seek: 0.008, Bandwidth: 150e6}

func (g *moveGate) Utilisation() float64 {
	k, found := g.vats.Current().Keeper(g.vat)
	if !found {
		return 0
	}
	var all readload.Flow
	load := k.Meter().Load()
	for _, u := range load.Classes {
		all = all.Plus(u.Declared).Plus(u.Plain).Plus(u.Outside)
	}
	if model := g.devices.PlanningModel(k); model != nil {
		return min(advisor.Cost(model, all), 1)
	}
	// The busy time includes the move's own writes, and the device may be far faster, so both must agree.
	return min(advisor.Cost(&slowDisk, all), load.Busy)
}
