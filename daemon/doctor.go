package daemon

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/doctor"
)

func (n *Node) diagnose(ctx context.Context, _ api.Empty) (api.Diagnosis, error) {
	status, err := n.status(ctx, api.Empty{})
	if err != nil {
		return api.Diagnosis{}, err
	}
	return doctor.Examine(ctx, n.current().Config, &doctor.Daemon{Status: status, CheckIndex: n.store.Check}), ctx.Err()
}
