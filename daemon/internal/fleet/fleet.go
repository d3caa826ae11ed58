// Package fleet answers calls for the whole cluster. It passes each on to the
// nodes that its route names, and joins their answers to this node's own. A lone
// node is a cluster of one: it takes the same paths, and finds nobody else to ask.
package fleet

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/decisions"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/health"
	"github.com/vatd-project/vatd/daemon/internal/loads"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

// A Fleet serves the routes whose answers may come from other nodes.
type Fleet struct {
	Server    *server.Server
	Vats      *vats.Set
	Peers     *Peers
	Objects   *objects.Local
	Pins      *objects.Pins
	Streams   *loads.Streams
	Decisions *decisions.Log
	Monitor   *health.Monitor
	Planner   *epochs.Planner
	Finder    *Finder
	Versions  *Versions

	remote remoteMemory
}

// A Handler is the function behind a JSON route.
type Handler[In, Out any] = func(context.Context, In) (Out, error)

// Serve adds a route. A call that names another node's vat or stream goes to that node instead of to here.
func Serve[In, Out any](f *Fleet, r route.Route[In, Out], here Handler[In, Out]) {
	add := server.Command[In, Out]
	if r.ReadOnly {
		add = server.Query[In, Out]
	}
	add(f.Server, r.Path, func(ctx context.Context, in In) (Out, error) { return forward(ctx, f, r, in, here) })
}

func forward[In, Out any](ctx context.Context, f *Fleet, r route.Route[In, Out], in In, here Handler[In, Out]) (out Out, err error) {
	var v *RemoteVat
	if r.VatOf != nil {
		v = f.Peers.RemoteVat(ctx, r.VatOf(in))
	} else if r.StreamOf != nil {
		v, err = f.streamElsewhere(ctx, r.StreamOf(in), false)
		f.remote.streamVats.forget(r.StreamOf(in)) // the call may end the stream
	}
	if err != nil {
		return out, err
	} else if v != nil {
		return Ask(ctx, v.Owner, r, in)
	}
	return here(ctx, in)
}

// ServeUpload adds a route that another node sends data to, with Upload.
func ServeUpload[Out any](f *Fleet, r route.Route[url.Values, Out], take func(context.Context, url.Values, io.Reader) (Out, error)) {
	server.Upload(f.Server, r.Path, func(req *http.Request, body io.Reader) (Out, error) {
		return take(req.Context(), req.URL.Query(), peer.Verified(req, body))
	})
}

// The routes that only other nodes can reach, for themselves or for a caller of theirs.
var (
	findRoute    = route.Query[findRequest, finding]("/v1/peer/find", route.Admin).ToAll(route.MemoryWait)
	streamRoute  = route.Query[api.StreamRequest, string]("/v1/peer/stream", route.Admin).ToAll(route.MemoryWait)
	reserveRoute = route.Command[reserveRequest, api.Placement]("/v1/peer/reserve", route.Writer)
	putRoute     = route.Command[url.Values, api.Stored]("/v1/peer/put", route.Writer)
)

// AddRoutes serves the calls whose answers come from several nodes.
func (f *Fleet) AddRoutes() {
	f.Server.Objects(f.put, f.Get)
	Serve(f, route.Place, func(ctx context.Context, req api.PlaceRequest) (api.Placement, error) {
		return f.place(ctx, reserveRequest{PlaceRequest: req})
	})
	Serve(f, route.Preview, func(ctx context.Context, req api.PreviewRequest) (api.Preview, error) {
		return f.preview(ctx, previewRequest{PreviewRequest: req})
	})
	Serve(f, previewRoute, f.preview)
	Serve(f, route.PlaceFile, f.Objects.PlaceFile)
	Serve(f, route.List, f.list)
	Serve(f, route.Status, f.status)
	Serve(f, route.Sources, f.sources)
	Serve(f, route.Usage, f.usage)
	Serve(f, route.PlanState, f.planState)
	Serve(f, route.Explain, f.explain)
	Serve(f, route.Hold, f.hold)
	Serve(f, route.Release, f.release)
	Serve(f, route.Reclass, f.reclass)
	Serve(f, dirHoldsRoute, f.Pins.DirHolds)
	Serve(f, shareRoute, f.Pins.Share)
	Serve(f, route.Pins, f.pins)
	Serve(f, route.Admit, f.admit)
	Serve(f, route.Streams, f.streams)
	Serve(f, findRoute, f.Finder.findHere)
	Serve(f, supersedeRoute, f.Objects.RemoveSuperseded)
	Serve(f, fellowsRoute, f.fellowsHere)
	Serve(f, streamRoute, f.Streams.VatOf)
	Serve(f, reserveRoute, f.place)
	ServeUpload(f, putRoute, f.putForPeer)
}

// awaitJoining gives a node that has just started a moment to learn who its peers are.
func (f *Fleet) awaitJoining(ctx context.Context) {
	for f.Peers.For(ctx).degraded == cluster.Joining && time.Since(f.Versions.Started) < joinWait && ctx.Err() == nil {
		wake.After(ctx, joinPoll, nil)
	}
}

func (f *Fleet) status(ctx context.Context, _ api.Empty) (api.Status, error) {
	out := f.Monitor.FreshStatus(ctx)
	out.Degraded = f.Planner.Coordinator.Status().Degraded
	classes := map[string]int{}
	for i, c := range out.Classes {
		classes[c.Name] = i
	}
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Status, api.Empty{}) {
		if a.Err != nil {
			out.Missing = append(out.Missing, a.Node.Name)
			for _, v := range a.Node.Vats {
				out.Vats = append(out.Vats, api.VatStatus{Name: v.Name, Node: a.Node.Name, Path: v.Path, State: api.StateUnreachable, Detail: a.Err.Error()})
			}
			continue
		}
		out.Vats = append(out.Vats, a.Out.Vats...)
		for _, alert := range a.Out.Alerts {
			// Every node raises a conflict, and once is enough.
			if alert.Event != event.ClusterConflict.Name || !slices.ContainsFunc(out.Alerts, func(b api.Alert) bool { return b.Message == alert.Message }) {
				out.Alerts = append(out.Alerts, alert)
			}
		}
		for _, c := range a.Out.Classes {
			i, known := classes[c.Name]
			if !known {
				classes[c.Name], out.Classes = len(out.Classes), append(out.Classes, c)
				continue
			}
			sum := &out.Classes[i]
			sum.Files, sum.Bytes, sum.Reach = sum.Files+c.Files, sum.Bytes+c.Bytes, max(sum.Reach, c.Reach)
			sum.WriteRate, sum.ReadLoad = sum.WriteRate+c.WriteRate, sum.ReadLoad+c.ReadLoad
		}
	}
	slices.SortStableFunc(out.Vats, func(a, b api.VatStatus) int { return strings.Compare(a.Node, b.Node) })
	return out, nil
}

func (f *Fleet) usage(ctx context.Context, _ api.Empty) (api.Usage, error) {
	out := f.Monitor.Usage()
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Usage, api.Empty{}) {
		out.Bands, out.Missing = append(out.Bands, a.Out.Bands...), a.AddMissing(out.Missing, a.Out.Missing...)
	}
	return out, ctx.Err()
}

// planState gets the state from the node that solved the plan.
func (f *Fleet) planState(ctx context.Context, req api.Empty) (json.RawMessage, error) {
	if plan := f.Planner.Plan(); plan != nil {
		if leader, remote := f.Peers.For(ctx).node(plan.Leader); remote {
			return Ask(ctx, leader, route.PlanState, req)
		}
	}
	return f.Planner.State()
}

// Peers is what this node knows of the others. On a lone node that is nothing.
type Peers struct {
	Vats *vats.Set

	others atomic.Pointer[Others]
}

// Others is the rest of the cluster at one moment.
type Others struct {
	Nodes []Node      // by name
	Vats  []RemoteVat // without those whose name an older node has
	// degraded is what the coordinator said of itself just before it listed them.
	degraded string
}

// A Node is another node.
type Node struct {
	cluster.Node
	client *peer.Client // nil while its address is not known
}

// A RemoteVat is another node's vat.
type RemoteVat struct {
	cluster.Vat
	Owner Node
}

var nobodyElse = &Others{}

// All returns the other nodes.
func (p *Peers) All() *Others { return cmp.Or(p.others.Load(), nobodyElse) }

// For is the nodes that a call goes on to: none for one that another node has passed on.
func (p *Peers) For(ctx context.Context) *Others {
	if server.FromPeer(ctx) {
		return nobodyElse
	}
	return p.All()
}

// RemoteVat finds the vat of another node that a call goes on to, or returns nil.
func (p *Peers) RemoteVat(ctx context.Context, name string) *RemoteVat {
	if _, local := p.Vats.Current().Keeper(name); local {
		return nil
	}
	return p.For(ctx).vat(name)
}

func (p *Peers) set(next *Others) { p.others.Store(next) }

// closeClients closes the clients that next no longer uses.
func (o *Others) closeClients(next *Others) {
	for _, was := range o.Nodes {
		if is, _ := next.node(was.Name); was.client != nil && was.client != is.client {
			was.client.Close()
		}
	}
}

func (o *Others) node(name string) (Node, bool) {
	i, found := slices.BinarySearchFunc(o.Nodes, name, func(other Node, name string) int { return strings.Compare(other.Name, name) })
	if !found {
		return Node{}, false
	}
	return o.Nodes[i], true
}

func (o *Others) vat(name string) *RemoteVat {
	if i := slices.IndexFunc(o.Vats, func(v RemoteVat) bool { return v.Name == name }); i >= 0 {
		return &o.Vats[i]
	}
	return nil
}

// Ask calls a route of another node.
func Ask[In, Out any](ctx context.Context, node Node, r route.Route[In, Out], in In) (out Out, err error) {
	if node.client == nil {
		return out, node.noAddress()
	}
	out, err = peer.Call[Out](ctx, node.client, r.Path, in)
	if unknownTo(err) != "" && r.Earlier != nil {
		out, err = peer.Call[Out](ctx, node.client, r.Path, r.Earlier(in))
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = api.Errorf(api.CodeUnavailable, "node %s did not answer in time", node.Name)
	} else if what := unknownTo(err); what != "" {
		err = fmt.Errorf("node %s runs an earlier vatd, which knows no %s; %w", node.Name, what, ErrNeedsUpgrade)
	}
	return out, err
}

// Upload streams data to a route of another node.
func Upload[Out any](ctx context.Context, node Node, r route.Route[url.Values, Out], query url.Values, data io.Reader) (out Out, err error) {
	if node.client == nil {
		return out, node.noAddress()
	}
	return peer.Upload[Out](ctx, node.client, r.Path, query, data)
}

func (n Node) noAddress() error {
	return api.Errorf(api.CodeUnavailable, "node %s cannot be found until etcd answers", n.Name)
}

// An Answer is what one node said, or why it did not.
type Answer[Out any] struct {
	Node Node
	Out  Out
	Err  error

	received time.Time
}

// AskAll calls a route of each node, side by side, and waits as long as the route says.
func AskAll[In, Out any](ctx context.Context, nodes []Node, r route.Route[In, Out], in In) []Answer[Out] {
	if len(nodes) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, r.Wait)
	defer cancel()
	answers := make([]Answer[Out], len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() {
			out, err := Ask(ctx, node, r, in)
			answers[i] = Answer[Out]{node, out, err, time.Now()}
		})
	}
	asking.Wait()
	return answers
}

// AddMissing adds to a list the node, if it did not answer, or else what it lacks.
func (a Answer[Out]) AddMissing(list []string, lacks ...string) []string {
	if a.Err != nil {
		return append(list, "node "+a.Node.Name)
	}
	return append(list, lacks...)
}

// notOnThoseAsked is "not found" when some nodes did not answer.
func notOnThoseAsked(path string, missing []string, why error) error {
	return fmt.Errorf("%q was not found, but %s could not be asked: %w", path, strings.Join(missing, ", "), why)
}
