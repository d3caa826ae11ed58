package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
)

// Reload has the daemon read its configuration file again. After an error the old one stays in force.
func (c *Client) Reload(ctx context.Context) error { return command(ctx, c, "/v1/reload", api.Empty{}) }
