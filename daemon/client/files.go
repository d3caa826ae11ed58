package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// PlaceFile asks which vat a file with a given path within the vats should go to. It makes no directory.
func (c *Client) PlaceFile(ctx context.Context, req api.FileRequest) (api.FilePlacement, error) {
	return call(ctx, c, route.PlaceFile, req)
}
