package fleet

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

// The code here keeps a hold on a directory the same on every vat; package pins says how they agree.

const (
	// joinWait is how long a node that has just started waits to learn who its peers are.
	joinWait, joinPoll = 3 * time.Second, 10 * time.Millisecond
	// AwaitHolds is the longest that a vat waits for the shared holds. It allows for
	// joining, and for a round under way and the next, in which a peer says nothing.
	AwaitHolds = joinWait + 3*route.MemoryWait
	// shareInterval is how often holds are compared when nothing here has changed. It mends what a partition has kept apart.
	shareInterval = 30 * time.Second
)

var (
	dirHoldsRoute = route.Query[api.Empty, objects.DirHolds]("/v1/peer/holds", route.Admin).ToAll(route.MemoryWait)
	shareRoute    = route.Command[objects.ShareRequest, []string]("/v1/peer/share", route.Admin).ToAll(route.DiskWait)
)

// hold holds a path where it exists. If it is a directory within the vats, the
// hold is then shared with all the others: its next file may be placed there.
func (f *Fleet) hold(ctx context.Context, req api.HoldRequest) (api.Pins, error) {
	out, err := pinFound(ctx, f, route.Hold, f.Pins.Hold, req)
	if err != nil || !isClusterWide(ctx, req.Path) || !hasDir(out) {
		return out, err
	}
	path, known := api.Path(strings.TrimRight(string(req.Path), "/")), f.dirHolds(ctx)
	isGiven := func(h pins.DirHold) bool { return h.Path == path && h.State == pins.Present }
	id := rand.Text()
	if i := slices.IndexFunc(known.Holds, func(h pins.DirHold) bool { return isGiven(h) && h.Hold.ID != "" }); i >= 0 {
		id = known.Holds[i].Hold.ID
	}
	for i, h := range known.Holds {
		if isGiven(h) && h.Hold.ID == "" {
			known.Holds[i].Hold.ID = id
		}
	}
	missed := f.share(ctx, known)
	// Now every vat has a pin there, and this answers with the hold in force on each.
	// If the directory has been renamed meanwhile, the first answer stands.
	if all, err := pinFound(ctx, f, route.Hold, f.Pins.Hold, req); err == nil {
		out = all
	}
	out.Missing = union(out.Missing, missed)
	return out, ctx.Err()
}

// release ends a hold, and a shared one on every vat, whatever name its directory has there.
func (f *Fleet) release(ctx context.Context, req api.PathRequest) (api.Pins, error) {
	out, err := pinFound(ctx, f, route.Release, f.Pins.Release, req)
	if err != nil || server.FromPeer(ctx) || !slices.ContainsFunc(out.Pins, func(p api.Pin) bool { return p.Shared }) {
		return out, err
	}
	out.Missing = union(out.Missing, f.share(ctx, f.dirHolds(ctx)))
	return out, ctx.Err()
}

func union(a, b []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

// dirHolds gathers the holds on directories from all vats that can be asked.
func (f *Fleet) dirHolds(ctx context.Context) objects.DirHolds {
	all, _ := f.Pins.DirHolds(ctx, api.Empty{}) // it fails only when ctx has ended
	for _, a := range AskAll(ctx, f.Peers.All().Nodes, dirHoldsRoute, api.Empty{}) {
		all.Holds, all.Missing = append(all.Holds, a.Out.Holds...), a.AddMissing(all.Missing, a.Out.Missing...)
		all.Classes = append(all.Classes, a.Out.Classes...)
	}
	return all
}

func (f *Fleet) mergeHolds(known objects.DirHolds) pins.View {
	// A node that is cut off from etcd may not know of all the others.
	view := pins.Merge(known.Holds, len(known.Missing) > 0 || f.Peers.All().degraded != "")
	view.Classes = pins.MergeClasses(known.Classes)
	return view
}

// share has every vat record the shared holds, and names the vats and nodes that did not.
func (f *Fleet) share(ctx context.Context, known objects.DirHolds) []string {
	req := objects.ShareRequest{View: f.mergeHolds(known), Wait: true}
	missing, _ := f.Pins.Share(ctx, req) // it fails only when ctx has ended, and then names the vats
	for _, a := range AskAll(ctx, f.Peers.All().Nodes, shareRoute, req) {
		missing = a.AddMissing(missing, a.Out...)
	}
	return missing
}

// ShareHolds hands the shared holds round until ctx ends: when a vat of this node
// appears or its holds change, when a node comes or goes, and now and then.
func (f *Fleet) ShareHolds(ctx context.Context, changed wake.Signal) {
	f.awaitJoining(ctx)
	var last holdSources
	var shared time.Time
	for ctx.Err() == nil {
		now := f.holdSources()
		if !slices.Equal(now.vats, last.vats) || !slices.Equal(now.nodes, last.nodes) || time.Since(shared) >= shareInterval {
			last, shared = now, time.Now()
			f.offerHolds(ctx)
		}
		wake.After(ctx, time.Second, changed)
	}
}

// holdSources is what tells ShareHolds that a round is due.
type holdSources struct {
	vats  []*[]pins.DirHold
	nodes []string // those alive
}

func (f *Fleet) holdSources() (s holdSources) {
	for _, k := range f.Vats.Current().Keepers {
		s.vats = append(s.vats, k.DirHolds())
	}
	for _, node := range f.Peers.All().Nodes {
		if node.Alive {
			s.nodes = append(s.nodes, node.Name)
		}
	}
	return s
}

// offerHolds is share without the waiting for disks. What it misses, a later round brings.
func (f *Fleet) offerHolds(ctx context.Context) {
	setup := f.Vats.Current()
	req := objects.ShareRequest{View: f.mergeHolds(f.dirHolds(ctx))}
	for _, k := range setup.Keepers {
		k.OfferHolds(req.View)
	}
	if len(req.Holds)+len(req.Classes) > 0 {
		AskAll(ctx, f.Peers.All().Nodes, shareRoute.ToAll(route.MemoryWait), req)
	}
}
