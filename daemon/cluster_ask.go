package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/server"
)

// How long an answer waits for a node that answers pings, but not the question.
const (
	memoryWait = 5 * time.Second // it needs no disk, or gives up on one by itself
	diskWait   = time.Minute
)

var nobodyElse = &others{}

// othersFor is the nodes that a call reaches beyond this one: none on a lone
// node, and none for a call that another node has passed on.
func (n *Node) othersFor(ctx context.Context) *others {
	if n.cluster == nil || server.FromPeer(ctx) {
		return nobodyElse
	}
	return n.cluster.others.Load()
}

// reach returns the client of a node.
func (o otherNode) reach() (*peer.Client, error) {
	if o.client == nil {
		return nil, api.Errorf(api.CodeUnavailable, "node %s cannot be found until etcd answers", o.Name)
	}
	return o.client, nil
}

// ask calls a route of another node.
func ask[Out, In any](ctx context.Context, node otherNode, route string, in In) (out Out, err error) {
	client, err := node.reach()
	if err != nil {
		return out, err
	}
	if out, err = peer.Call[Out](ctx, client, route, in); errors.Is(err, context.DeadlineExceeded) {
		err = api.Errorf(api.CodeUnavailable, "node %s did not answer in time", node.Name)
	}
	return out, err
}

// An answer is what one node said, or why it did not.
type answer[Out any] struct {
	node otherNode
	out  Out
	err  error
}

// askAll calls a route of each node, side by side.
func askAll[Out, In any](ctx context.Context, nodes []otherNode, route string, in In, wait time.Duration) []answer[Out] {
	if len(nodes) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	answers := make([]answer[Out], len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() {
			out, err := ask[Out](ctx, node, route, in)
			answers[i] = answer[Out]{node, out, err}
		})
	}
	asking.Wait()
	return answers
}

// A handler is the function behind a JSON route.
type handler[In, Out any] = func(context.Context, In) (Out, error)

// atOwner passes a call that names another node's vat on to that node.
func atOwner[In, Out any](n *Node, route string, vatOf func(In) string, here handler[In, Out]) handler[In, Out] {
	return func(ctx context.Context, in In) (Out, error) {
		if v, remote := n.remoteVat(ctx, vatOf(in)); remote {
			return ask[Out](ctx, v.owner, route, in)
		}
		return here(ctx, in)
	}
}

// remoteVat finds a vat that is not this node's.
func (n *Node) remoteVat(ctx context.Context, name string) (remoteVat, bool) {
	if _, local := n.current().keeper(name); local {
		return remoteVat{}, false
	}
	return n.othersFor(ctx).vat(name)
}

func hasCode(err error, code api.Code) bool { return errors.Is(err, &api.Error{Code: code}) }
