package daemon

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
)

// A stream lives on the node of its vat, which alone admits and enforces it.

func (n *Node) streamsOfAll(ctx context.Context, _ api.Empty) (api.Streams, error) {
	out, err := n.listStreams(ctx, api.Empty{})
	for _, a := range askAll[api.Streams](ctx, n.othersFor(ctx).nodes, "/v1/streams", api.Empty{}, memoryWait) {
		out.Streams, out.Missing = append(out.Streams, a.out.Streams...), a.missing(out.Missing, nil)
	}
	slices.SortStableFunc(out.Streams, func(a, b api.StreamStatus) int { return cmp.Compare(a.Name, b.Name) })
	return out, err
}

// vatOfStream answers with "" for a stream that is not admitted here.
func (n *Node) vatOfStream(_ context.Context, req api.StreamRequest) (vat string, _ error) {
	if e, err := n.loads.book.Find(req.Name, n.clock.Now()); err == nil {
		vat = e.Vat
	}
	return vat, nil
}

// streamElsewhere returns the other node's vat on which a stream is admitted,
// or nil. With fromMemory, the nodes are asked only the first time.
func (n *Node) streamElsewhere(ctx context.Context, name string, fromMemory bool) (*remoteVat, error) {
	others, req := n.othersFor(ctx), api.StreamRequest{Name: name}
	if name == "" || len(others.nodes) == 0 {
		return nil, nil
	} else if here, _ := n.vatOfStream(ctx, req); here != "" {
		return nil, nil
	}
	memory := &n.cluster.remote
	if v, known := others.vat(memory.streamVat(name)); known && fromMemory {
		return &v, nil
	}
	var missing []string
	var trouble error
	for _, a := range askAll[string](server.AsNode(ctx), others.nodes, "/v1/peer/stream", req, memoryWait) {
		if v, known := others.vat(a.out); known {
			memory.noteStream(name, v.Name)
			return &v, nil
		}
		missing, trouble = a.missing(missing, nil), cmp.Or(a.err, trouble)
	}
	if trouble != nil {
		return nil, notOnThoseAsked("stream "+name, missing, trouble)
	}
	return nil, nil
}

// atStream passes a call that names another node's stream on to that node.
func atStream(n *Node, route string, here handler[api.StreamRequest, api.StreamStatus]) handler[api.StreamRequest, api.StreamStatus] {
	return func(ctx context.Context, req api.StreamRequest) (api.StreamStatus, error) {
		v, err := n.streamElsewhere(ctx, req.Name, false)
		if err != nil {
			return api.StreamStatus{}, err
		} else if v == nil {
			return here(ctx, req)
		}
		n.cluster.remote.noteStream(req.Name, "")
		return ask[api.StreamStatus](ctx, v.owner, route, req)
	}
}

// admitAnywhere finds a node for each stream by dry runs, this one first, and
// then has each node admit its part.
func (n *Node) admitAnywhere(ctx context.Context, req api.AdmitRequest) (api.Admission, error) {
	if len(n.othersFor(ctx).nodes) == 0 {
		return n.admit(ctx, req)
	}
	// This checks the whole request, whichever vats it names.
	whole := api.AdmitRequest{Streams: slices.Clone(req.Streams), Lease: req.Lease, DryRun: true}
	known, _ := n.streamsOfAll(ctx, api.Empty{})
	j := joint{Node: n, lease: req.Lease, was: map[string]api.StreamStatus{}, parts: map[string][]api.Stream{}}
	for _, s := range known.Streams {
		j.was[s.Name] = s
	}
	allHere := true
	for i, s := range req.Streams {
		home, err := j.home(ctx, s)
		if err != nil {
			return api.Admission{}, err
		} else if home != "" && home != n.name {
			whole.Streams[i].Vat, allHere = "", false
		}
	}
	if trial, err := n.admit(ctx, whole); err != nil {
		return trial, err
	} else if allHere && trial.Admitted {
		return n.admit(ctx, req)
	}

	out := api.Admission{DryRun: req.DryRun, Missing: known.Missing}
	for _, s := range req.Streams {
		verdict, err := j.assign(ctx, s)
		if out.Streams = append(out.Streams, verdict); err != nil {
			return api.Admission{}, err
		} else if !verdict.Fits {
			if !req.DryRun {
				n.noteStreamRefusal(verdict, s.Class)
			}
			return out, nil
		}
	}
	if out.Admitted = true; req.DryRun {
		return out, nil
	}
	return j.commit(ctx, out)
}

// joint is an admission that may span nodes.
type joint struct {
	*Node
	lease float64
	was   map[string]api.StreamStatus // the admitted streams, by name
	parts map[string][]api.Stream     // by node, what it is to admit
}

// home is the node that a stream is tied to by its vat or its past, or "".
func (j *joint) home(ctx context.Context, s api.Stream) (string, error) {
	was, named := j.was[s.Name].Node, ""
	if v, remote := j.remoteVat(ctx, s.Vat); remote {
		named = v.owner.Name
	} else if s.Vat != "" {
		named = j.name
	}
	if was != "" && named != "" && was != named {
		return "", api.Errorf(api.CodeBadRequest, "stream %.200q is admitted on node %s; withdraw it before you admit it on node %s", s.Name, was, named)
	}
	return cmp.Or(was, named), nil
}

func (j *joint) admitOn(ctx context.Context, node string, req api.AdmitRequest) (api.Admission, error) {
	ctx, cancel := context.WithTimeout(ctx, diskWait)
	defer cancel()
	if other, remote := j.othersFor(ctx).node(node); remote {
		return ask[api.Admission](ctx, other, "/v1/admit", req)
	}
	return j.admit(ctx, req)
}

// try asks whether a stream fits on a node, beside the node's part so far.
func (j *joint) try(ctx context.Context, node string, s api.Stream) (api.StreamVerdict, error) {
	out, err := j.admitOn(ctx, node, api.AdmitRequest{Streams: append(slices.Clip(j.parts[node]), s), Lease: j.lease, DryRun: true})
	if err != nil || len(out.Streams) == 0 {
		return api.StreamVerdict{Name: s.Name, Node: node}, err
	}
	return out.Streams[len(out.Streams)-1], nil
}

// assign adds a stream to the part of this node, or else of the one that promises
// the lowest bound. If none has room, the verdict is that of the nearest miss.
func (j *joint) assign(ctx context.Context, s api.Stream) (api.StreamVerdict, error) {
	home, _ := j.home(ctx, s) // checked before
	best, err := j.try(ctx, cmp.Or(home, j.name), s)
	if err == nil && !best.Fits && home == "" {
		nodes := j.othersFor(ctx).nodes
		verdicts := make([]api.StreamVerdict, len(nodes))
		var asking sync.WaitGroup
		for i, node := range nodes {
			asking.Go(func() { verdicts[i], _ = j.try(ctx, node.Name, s) }) // one that fails has no room
		}
		asking.Wait()
		best = slices.MinFunc(append([]api.StreamVerdict{best}, verdicts...), compareVerdicts)
	}
	if best.Fits {
		j.parts[best.Node] = append(j.parts[best.Node], s)
	}
	return best, err
}

// compareVerdicts puts the better first.
func compareVerdicts(a, b api.StreamVerdict) int {
	key := func(v api.StreamVerdict) []float64 {
		bound := math.Inf(1)
		if v.LowestBound != nil {
			bound = *v.LowestBound
		}
		switch {
		case v.Fits:
			return []float64{0, bound}
		case v.Vat != "":
			return []float64{1, -v.HighestRate, bound}
		}
		return []float64{2}
	}
	return slices.Compare(key(a), key(b))
}

// commit has each node admit its part. If one no longer can, the others are undone.
func (j *joint) commit(ctx context.Context, out api.Admission) (api.Admission, error) {
	nodes := slices.Sorted(maps.Keys(j.parts))
	for done, node := range nodes {
		part, err := j.admitOn(ctx, node, api.AdmitRequest{Streams: j.parts[node], Lease: j.lease})
		for _, verdict := range part.Streams {
			i := slices.IndexFunc(out.Streams, func(v api.StreamVerdict) bool { return v.Name == verdict.Name })
			if out.Streams[i] = verdict; !verdict.Fits {
				out.Streams = out.Streams[:i+1]
			}
		}
		if err != nil || !part.Admitted {
			j.undo(context.WithoutCancel(ctx), nodes[:done])
			out.Admitted, out.Expires = false, time.Time{}
			return out, err
		}
		if out.Expires.IsZero() {
			out.Expires = part.Expires
		}
	}
	return out, nil
}

// undo is best effort: what it cannot withdraw lapses with its lease.
func (j *joint) undo(ctx context.Context, nodes []string) {
	for _, node := range nodes {
		for _, s := range j.parts[node] {
			if old, replaced := j.was[s.Name]; replaced {
				_, _ = j.admitOn(ctx, node, api.AdmitRequest{Streams: []api.Stream{old.Stream}, Lease: old.Lease})
			} else {
				_, _ = atStream(j.Node, "/v1/withdraw", j.withdraw)(ctx, api.StreamRequest{Name: s.Name})
			}
		}
	}
}
