package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Sources says how much each source has, and how far back it reaches. Each node reads its whole index for it.
func (c *Client) Sources(ctx context.Context) (api.Sources, error) {
	return call(ctx, c, route.Sources, api.Empty{})
}
