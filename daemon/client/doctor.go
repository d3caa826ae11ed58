package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
)

// Doctor has the daemon check its disks, its state and the machine's settings.
func (c *Client) Doctor(ctx context.Context) (api.Diagnosis, error) {
	return query[api.Diagnosis](ctx, c, "/v1/doctor")
}
