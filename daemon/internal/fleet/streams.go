package fleet

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/server"
)

// A stream lives on the node of its vat, which alone admits and enforces it.

func (f *Fleet) streams(ctx context.Context, _ api.Empty) (api.Streams, error) {
	out := api.Streams{Streams: f.Streams.List()}
	for _, a := range AskAll(ctx, f.Peers.For(ctx).Nodes, route.Streams, api.Empty{}) {
		out.Streams, out.Missing = append(out.Streams, a.Out.Streams...), a.AddMissing(out.Missing)
	}
	slices.SortStableFunc(out.Streams, func(a, b api.StreamStatus) int { return cmp.Compare(a.Name, b.Name) })
	return out, ctx.Err()
}

// streamElsewhere returns the other node's vat on which a stream is admitted,
// or nil. With fromMemory, the nodes are asked only the first time.
func (f *Fleet) streamElsewhere(ctx context.Context, name string, fromMemory bool) (*RemoteVat, error) {
	others, req := f.Peers.For(ctx), api.StreamRequest{Name: name}
	if name == "" || len(others.Nodes) == 0 {
		return nil, nil
	} else if here, _ := f.Streams.VatOf(ctx, req); here != "" {
		return nil, nil
	}
	if v := others.vat(f.remote.streamVats.get(name)); v != nil && fromMemory {
		return v, nil
	}
	var missing []string
	var trouble error
	for _, a := range AskAll(server.AsNode(ctx), others.Nodes, streamRoute, req) {
		if v := others.vat(a.Out); v != nil {
			f.remote.streamVats.put(name, v.Name, longMemory)
			return v, nil
		}
		missing, trouble = a.AddMissing(missing), cmp.Or(a.Err, trouble)
	}
	if trouble != nil {
		return nil, notOnThoseAsked("stream "+name, missing, trouble)
	}
	return nil, nil
}

// admit finds a node for each stream by dry runs, this one first, and
// then has each node admit its part.
func (f *Fleet) admit(ctx context.Context, req api.AdmitRequest) (api.Admission, error) {
	if len(f.Peers.For(ctx).Nodes) == 0 {
		return f.Streams.Admit(ctx, req)
	}
	// This checks the whole request, whichever vats it names.
	whole := api.AdmitRequest{Streams: slices.Clone(req.Streams), Lease: req.Lease, DryRun: true}
	known, _ := f.streams(ctx, api.Empty{})
	m := multiNodeAdmission{fleet: f, lease: req.Lease, was: map[string]api.StreamStatus{}, parts: map[string][]api.Stream{}}
	for _, s := range known.Streams {
		m.was[s.Name] = s
	}
	allHere := true
	for i, s := range req.Streams {
		home, err := m.home(ctx, s)
		if err != nil {
			return api.Admission{}, err
		} else if home != "" && home != f.Vats.Node {
			whole.Streams[i].Vat, allHere = "", false
		}
	}
	if trial, err := f.Streams.Admit(ctx, whole); err != nil {
		return trial, err
	} else if allHere && trial.Admitted {
		return f.Streams.Admit(ctx, req)
	}

	out := api.Admission{DryRun: req.DryRun, Missing: known.Missing}
	for _, s := range req.Streams {
		verdict, err := m.assign(ctx, s)
		out.Streams = append(out.Streams, verdict)
		if err != nil {
			return api.Admission{}, err
		} else if !verdict.Fits {
			if !req.DryRun {
				f.Decisions.RefuseStream(verdict, s.Class)
			}
			return out, nil
		}
	}
	out.Admitted = true
	if req.DryRun {
		return out, nil
	}
	return m.commit(ctx, out)
}

// multiNodeAdmission is an admission that may span nodes.
type multiNodeAdmission struct {
	fleet *Fleet
	lease float64
	was   map[string]api.StreamStatus // the admitted streams, by name
	parts map[string][]api.Stream     // by node, what it is to admit
}

// home is the node that a stream is tied to by its vat or its past, or "".
func (m *multiNodeAdmission) home(ctx context.Context, s api.Stream) (string, error) {
	was, named := m.was[s.Name].Node, ""
	if v := m.fleet.Peers.RemoteVat(ctx, s.Vat); v != nil {
		named = v.Owner.Name
	} else if s.Vat != "" {
		named = m.fleet.Vats.Node
	}
	if was != "" && named != "" && was != named {
		return "", api.Errorf(api.CodeBadRequest, "stream %.200q is admitted on node %s; withdraw it before you admit it on node %s", s.Name, was, named)
	}
	return cmp.Or(was, named), nil
}

func (m *multiNodeAdmission) admitOn(ctx context.Context, node string, req api.AdmitRequest) (api.Admission, error) {
	ctx, cancel := context.WithTimeout(ctx, route.Admit.Wait)
	defer cancel()
	if other, remote := m.fleet.Peers.For(ctx).node(node); remote {
		return Ask(ctx, other, route.Admit, req)
	}
	return m.fleet.Streams.Admit(ctx, req)
}

// try asks whether a stream fits on a node, beside the node's part so far.
func (m *multiNodeAdmission) try(ctx context.Context, node string, s api.Stream) (api.StreamVerdict, error) {
	out, err := m.admitOn(ctx, node, api.AdmitRequest{Streams: append(slices.Clip(m.parts[node]), s), Lease: m.lease, DryRun: true})
	if err != nil || len(out.Streams) == 0 {
		return api.StreamVerdict{Name: s.Name, Node: node}, err
	}
	return out.Streams[len(out.Streams)-1], nil
}

// assign adds a stream to the part of this node, or else of the one that promises
// the lowest bound. If none has room, the verdict is that of the nearest miss.
func (m *multiNodeAdmission) assign(ctx context.Context, s api.Stream) (api.StreamVerdict, error) {
	home, _ := m.home(ctx, s) // checked before
	best, err := m.try(ctx, cmp.Or(home, m.fleet.Vats.Node), s)
	if err == nil && !best.Fits && home == "" {
		nodes := m.fleet.Peers.For(ctx).Nodes
		verdicts := make([]api.StreamVerdict, len(nodes))
		var asking sync.WaitGroup
		for i, node := range nodes {
			asking.Go(func() { verdicts[i], _ = m.try(ctx, node.Name, s) }) // one that fails has no room
		}
		asking.Wait()
		best = slices.MinFunc(append([]api.StreamVerdict{best}, verdicts...), compareVerdicts)
	}
	if best.Fits {
		m.parts[best.Node] = append(m.parts[best.Node], s)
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
func (m *multiNodeAdmission) commit(ctx context.Context, out api.Admission) (api.Admission, error) {
	nodes := slices.Sorted(maps.Keys(m.parts))
	for done, node := range nodes {
		part, err := m.admitOn(ctx, node, api.AdmitRequest{Streams: m.parts[node], Lease: m.lease})
		for _, verdict := range part.Streams {
			i := slices.IndexFunc(out.Streams, func(v api.StreamVerdict) bool { return v.Name == verdict.Name })
			out.Streams[i] = verdict
			if !verdict.Fits {
				out.Streams = out.Streams[:i+1]
			}
		}
		if err != nil || !part.Admitted {
			m.undo(context.WithoutCancel(ctx), nodes[:done])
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
func (m *multiNodeAdmission) undo(ctx context.Context, nodes []string) {
	for _, node := range nodes {
		for _, s := range m.parts[node] {
			if old, replaced := m.was[s.Name]; replaced {
				_, _ = m.admitOn(ctx, node, api.AdmitRequest{Streams: []api.Stream{old.Stream}, Lease: old.Lease})
			} else {
				_, _ = forward(ctx, m.fleet, route.Withdraw, api.StreamRequest{Name: s.Name}, m.fleet.Streams.Withdraw)
			}
		}
	}
}
