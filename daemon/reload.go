package daemon

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
)

// reloadWith returns the handler of /v1/reload, which unlike SIGHUP tells its caller how it went.
func (n *Node) reloadWith(load func() (*config.Config, error)) func(context.Context, api.Empty) (api.Empty, error) {
	return func(context.Context, api.Empty) (api.Empty, error) {
		if load == nil {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s was not started from a file, and has nothing to reload", n.name)
		} else if err := n.Reload(load); err != nil {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "%v", err)
		}
		return api.Empty{}, nil
	}
}
