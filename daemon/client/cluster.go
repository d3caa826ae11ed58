package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
)

// Forget removes a stopped node from the cluster, so that answers no longer miss it.
func (c *Client) Forget(ctx context.Context, req api.ForgetRequest) error {
	return command(ctx, c, "/v1/forget", req)
}
