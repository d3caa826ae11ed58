package daemon

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/doctor"
)

func (n *Node) diagnose(ctx context.Context, _ api.Empty) (api.Diagnosis, error) {
	return doctor.Examine(ctx, n.current().Config, &doctor.Daemon{Status: n.Status(), CheckIndex: n.store.Check}), ctx.Err()
}
