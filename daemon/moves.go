package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/advisor"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/server"
)

// movement is the node's part in moving data.
type movement struct {
	mover  *mover.Mover
	levels advisor.Levels
	step   func(name string) // for tests; may be nil
}

// openMoves goes on from the last run. It comes before the keepers, so that a
// draining vat is never open. What cannot be read is done without.
func (n *Node) openMoves(step func(string)) {
	n.moves.step = step
	n.moves.mover, _ = mover.Open(moveHost{n}, n.store, n.log)
	n.forecasts.epochs = make(chan api.Epoch, 256)
}

func (n *Node) startMoves() {
	n.loops.Go(func() { n.moves.mover.Run(n.ctx, n.env.Patience.Free) })
	n.loops.Go(n.keepForecasts)
	n.loops.Go(n.keepLevels)
	n.loops.Go(n.watchSLOs)
}

func (n *Node) addMoveRoutes() {
	s := n.server
	server.Command(s, "/v1/migrate", n.migrate)
	server.Command(s, "/v1/drain", atOwner(n, "/v1/drain", func(r api.DrainRequest) string { return r.Vat }, n.drain))
	server.Command(s, "/v1/undrain", atOwner(n, "/v1/undrain", func(r api.UndrainRequest) string { return r.Vat }, n.undrain))
	server.Query(s, "/v1/moves", n.listMoves)
	server.Command(s, "/v1/moves/cancel", n.cancelMoves)
	n.addPeerMoveRoutes()
}

func (n *Node) namedVat(name string) (localVat, error) {
	if name == "" {
		return localVat{}, api.Errorf(api.CodeBadRequest, "name a vat; 'vatctl status' lists them")
	}
	keepers, err := n.current().named(name)
	if err != nil {
		return localVat{}, err
	}
	return keepers[0], nil
}

func (n *Node) drain(ctx context.Context, req api.DrainRequest) (api.Drain, error) {
	k, err := n.namedVat(req.Vat)
	if err != nil {
		return api.Drain{}, err
	}
	return n.moves.mover.Drain(ctx, k.Keeper, req)
}

func (n *Node) undrain(_ context.Context, req api.UndrainRequest) (api.Empty, error) {
	k, err := n.namedVat(req.Vat)
	if err != nil {
		return api.Empty{}, err
	}
	return api.Empty{}, n.moves.mover.Undrain(k.Keeper)
}

// gatherMoves adds the other nodes' answers to this one's.
func gatherMoves[In any](ctx context.Context, n *Node, route string, in In, here []api.Move) api.Moves {
	out := api.Moves{Moves: append([]api.Move{}, here...)}
	for _, a := range askAll[api.Moves](ctx, n.othersFor(ctx).nodes, route, in, memoryWait) {
		out.Moves, out.Missing = append(out.Moves, a.out.Moves...), a.missing(out.Missing, nil)
	}
	slices.SortStableFunc(out.Moves, func(a, b api.Move) int { return a.Start.Compare(b.Start) })
	return out
}

func (n *Node) listMoves(ctx context.Context, req api.Empty) (api.Moves, error) {
	return gatherMoves(ctx, n, "/v1/moves", req, n.moves.mover.Moves()), nil
}

func (n *Node) cancelMoves(ctx context.Context, req api.CancelRequest) (api.Moves, error) {
	if req.All == (req.ID != "") {
		return api.Moves{}, api.Errorf(api.CodeBadRequest, "name one move, or ask for all")
	}
	here, err := n.moves.mover.Cancel("an admin cancelled it", func(m api.Move) bool { return req.All || m.ID == req.ID })
	if err != nil {
		return api.Moves{}, err
	}
	out := gatherMoves(ctx, n, "/v1/moves/cancel", req, here)
	if len(out.Moves) == 0 && !req.All && !server.FromPeer(ctx) {
		return out, api.Errorf(api.CodeNotFound, "no move %.100q is under way on the nodes that answered; 'vatctl moves' lists them", req.ID)
	}
	return out, nil
}

// keepLevels averages each vat's load over about an epoch.
func (n *Node) keepLevels() {
	ticker := time.NewTicker(housekeepInterval)
	defer ticker.Stop()
	for {
		s := n.current()
		for _, k := range s.keepers {
			n.moves.levels.Sample(k.Name(), k.Meter().Load(), housekeepInterval, min(s.Node.Epoch, advisor.Step))
		}
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
	}
}
