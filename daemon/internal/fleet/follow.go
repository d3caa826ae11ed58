package fleet

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/server"
)

// ServeFollowers adds the route that waits for decisions. Calls that are waiting,
// here or on another node, end as soon as serving does, so that a stop need not wait for them.
func (f *Fleet) ServeFollowers(serving context.Context) {
	server.Query(f.Server, route.Follow.Path, func(ctx context.Context, req api.FollowRequest) (api.LogPage, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(serving, cancel)()
		page, err := forward(ctx, f, route.Follow, req, f.followHere)
		if err != nil && serving.Err() != nil {
			err = api.Errorf(api.CodeUnavailable, "node %s is stopping", f.Vats.Node)
		}
		return page, err
	})
}

// followHere refuses another node's vat, whose ids would mean nothing in this node's log.
func (f *Fleet) followHere(ctx context.Context, req api.FollowRequest) (api.LogPage, error) {
	s := f.Vats.Current()
	_, err := s.Named(req.Vat)
	if err != nil && s.Cluster != nil { // its node may be on its way back
		return api.LogPage{}, api.Errorf(api.CodeUnavailable, "%v", err)
	} else if err != nil {
		return api.LogPage{}, err
	}
	return f.Decisions.Follow(ctx, req)
}
