package daemon

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/vat"
)

// The handlers here join the nodes' own answers into one for the cluster.

func (n *Node) statusOfAll(ctx context.Context, _ api.Empty) (api.Status, error) {
	out, err := n.status(ctx, api.Empty{})
	out.Degraded = n.coordinator.Status().Degraded
	classes := map[string]int{}
	for i, c := range out.Classes {
		classes[c.Name] = i
	}
	for _, a := range askAll[api.Status](ctx, n.othersFor(ctx).nodes, "/v1/status", api.Empty{}, memoryWait) {
		if a.err != nil {
			out.Missing = append(out.Missing, a.node.Name)
			for _, v := range a.node.Vats {
				out.Vats = append(out.Vats, api.VatStatus{Name: v.Name, Node: a.node.Name, Path: v.Path, State: api.StateUnreachable, Detail: a.err.Error()})
			}
			continue
		}
		out.Vats = append(out.Vats, a.out.Vats...)
		for _, alert := range a.out.Alerts {
			// Every node raises a conflict, and once is enough.
			if alert.Event != event.ClusterConflict.Name || !slices.ContainsFunc(out.Alerts, func(b api.Alert) bool { return b.Message == alert.Message }) {
				out.Alerts = append(out.Alerts, alert)
			}
		}
		for _, c := range a.out.Classes {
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
	return out, err
}

func (n *Node) usageOfAll(ctx context.Context, _ api.Empty) (api.Usage, error) {
	out := n.usage()
	for _, a := range askAll[api.Usage](ctx, n.othersFor(ctx).nodes, "/v1/usage", api.Empty{}, memoryWait) {
		out.Bands, out.Missing = append(out.Bands, a.out.Bands...), a.missing(out.Missing, a.out.Missing)
	}
	return out, ctx.Err()
}

// missing adds to a list the node, if it did not answer, or else what it lacks.
func (a answer[Out]) missing(list, lacks []string) []string {
	if a.err != nil {
		return append(list, "node "+a.node.Name)
	}
	return append(list, lacks...)
}

func (n *Node) pinsOfAll(ctx context.Context, _ api.Empty) (api.Pins, error) {
	out, err := n.pins(ctx, api.Empty{})
	for _, a := range askAll[api.Pins](ctx, n.othersFor(ctx).nodes, "/v1/pins", api.Empty{}, diskWait) {
		out.Pins, out.Missing = append(out.Pins, a.out.Pins...), a.missing(out.Missing, a.out.Missing)
	}
	return out, err
}

// listOfAll pages through the nodes by name. In a cluster the cursor is "node/vat/path".
func (n *Node) listOfAll(ctx context.Context, req api.ListRequest) (api.Listing, error) {
	if n.cluster == nil || server.FromPeer(ctx) {
		return n.list(ctx, req)
	}
	out := api.Listing{Objects: []api.Object{}}
	if req.Class != "" {
		if _, err := n.current().classFor(ctx, req.Class); err != nil {
			return out, err
		}
	}
	nodes := []otherNode{{Node: cluster.Node{Name: n.name}}}
	if v, remote := n.remoteVat(ctx, req.Vat); remote {
		nodes[0] = v.owner
	} else if req.Vat == "" {
		nodes = append(nodes, n.othersFor(ctx).nodes...)
		slices.SortFunc(nodes, func(a, b otherNode) int { return strings.Compare(a.Name, b.Name) })
	}
	if req.Limit <= 0 || req.Limit > maxPage {
		req.Limit = maxPage
	}
	afterNode, after, _ := strings.Cut(string(req.After), "/")
	for _, node := range nodes {
		part := req
		if part.After, part.Limit = "", req.Limit-len(out.Objects); node.Name < afterNode {
			continue
		} else if node.Name == afterNode {
			part.After = api.Path(after)
		}
		var a answer[api.Listing]
		if node.Name != n.name {
			a = askAll[api.Listing](ctx, []otherNode{node}, "/v1/list", part, diskWait)[0]
		} else if a.out, a.err = n.list(ctx, part); a.err != nil {
			return out, a.err
		}
		out.Objects, out.Missing = append(out.Objects, a.out.Objects...), a.missing(out.Missing, a.out.Missing)
		if a.out.Next != "" {
			out.Next = api.Path(node.Name) + "/" + a.out.Next
			break
		}
	}
	return out, ctx.Err()
}

// nodesOfPath says which other nodes to ask about a path, and what they call it.
// A relative path means every vat. An absolute one means a mounted vat's owner,
// or this node if it has the path, or else the nodes with a vat there.
func (n *Node) nodesOfPath(ctx context.Context, path api.Path, isHere bool) (nodes []otherNode, there api.Path) {
	others := n.othersFor(ctx)
	if !filepath.IsAbs(string(path)) {
		return others.nodes, path
	} else if isHere {
		return nil, path
	}
	clean := filepath.Clean(string(path))
	for _, v := range others.vats {
		if v.Mount != "" && vat.Within(clean, v.Mount) {
			return []otherNode{v.owner}, api.Path(v.Path + clean[len(v.Mount):])
		}
	}
	for _, node := range others.nodes {
		if node.client == nil || slices.ContainsFunc(node.Vats, func(v cluster.Vat) bool { return vat.Within(clean, v.Path) }) {
			nodes = append(nodes, node)
		}
	}
	return nodes, path
}

// explainAnywhere prefers a file that is there to one that went, and the newer of two.
func (n *Node) explainAnywhere(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	best, err := n.explain(ctx, req)
	if hasCode(err, api.CodeBadRequest) {
		return best, err
	}
	nodes, path := n.nodesOfPath(ctx, req.Path, best.Present)
	var missing []string
	var trouble error
	for _, a := range askAll[api.Explanation](ctx, nodes, "/v1/explain", api.PathRequest{Path: path}, diskWait) {
		switch {
		case hasCode(a.err, api.CodeNotFound):
		case a.err != nil:
			missing, trouble = a.missing(missing, nil), a.err
		case err != nil, a.out.Present && !best.Present, a.out.Present == best.Present && lastEvent(a.out).After(lastEvent(best)):
			best, err = a.out, nil
		}
	}
	if hasCode(err, api.CodeNotFound) && trouble != nil {
		err = notOnThoseAsked(string(req.Path), missing, trouble)
	}
	best.Missing = missing
	return best, err
}

func lastEvent(e api.Explanation) time.Time {
	if e.Decision != nil {
		return e.Decision.Time
	}
	return e.Written
}

// notOnThoseAsked is "not found" when some nodes did not answer.
func notOnThoseAsked(path string, missing []string, why error) error {
	return fmt.Errorf("%q was not found, but %s could not be asked: %w", path, strings.Join(missing, ", "), why)
}

// pinEverywhere makes hold, release or reclass reach each node that has the path.
func pinEverywhere[In any](n *Node, route string, pathOf func(*In) *api.Path, here handler[In, api.Pins]) handler[In, api.Pins] {
	return func(ctx context.Context, in In) (api.Pins, error) {
		out, err := here(ctx, in)
		if err != nil && !hasCode(err, api.CodeNotFound) && !hasCode(err, api.CodeUnavailable) {
			return out, err
		}
		given := *pathOf(&in)
		nodes, path := n.nodesOfPath(ctx, given, err == nil)
		*pathOf(&in) = path
		var trouble, refusal error
		for _, a := range askAll[api.Pins](ctx, nodes, route, in, diskWait) {
			if hasCode(a.err, api.CodeNotFound) {
				if len(nodes) == 1 && filepath.IsAbs(string(given)) {
					err = a.err // it knows better than this node
				}
				continue
			} else if hasCode(a.err, api.CodeBadRequest) {
				refusal = a.err
			}
			out.Pins, out.Missing, trouble = append(out.Pins, a.out.Pins...), a.missing(out.Missing, a.out.Missing), cmp.Or(a.err, trouble)
		}
		switch {
		case len(out.Pins) > 0:
			return out, nil
		case refusal != nil:
			return out, refusal
		case trouble != nil:
			return out, notOnThoseAsked(string(given), out.Missing, trouble)
		}
		return out, err
	}
}

// planStateOfLeader gets the state from the node that solved the plan.
func (n *Node) planStateOfLeader(ctx context.Context, _ api.Empty) (placement.State, error) {
	if plan := n.plan.Load(); plan != nil {
		if leader, remote := n.othersFor(ctx).node(plan.Leader); remote {
			return ask[placement.State](ctx, leader, "/v1/plan/state", api.Empty{})
		}
	}
	return n.planState(ctx, api.Empty{})
}
