package client

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
)

// Migrate plans a migration and, unless it is a dry run, starts the chosen plan.
func (c *Client) Migrate(ctx context.Context, req api.MigrateRequest) (api.Migration, error) {
	return call[api.Migration](ctx, c, "/v1/migrate", req)
}

// Drain closes a vat and starts to empty it. It does not wait; see Moves.
func (c *Client) Drain(ctx context.Context, req api.DrainRequest) (api.Drain, error) {
	return call[api.Drain](ctx, c, "/v1/drain", req)
}

// Undrain cancels a vat's drain, and opens it to new data again.
func (c *Client) Undrain(ctx context.Context, req api.UndrainRequest) error {
	return command(ctx, c, "/v1/undrain", req)
}

// Moves lists the moves under way, and the last that ended.
func (c *Client) Moves(ctx context.Context) (api.Moves, error) {
	return query[api.Moves](ctx, c, "/v1/moves")
}

// CancelMoves stops moves, and returns them. What they have moved stays moved.
func (c *Client) CancelMoves(ctx context.Context, req api.CancelRequest) (api.Moves, error) {
	return call[api.Moves](ctx, c, "/v1/moves/cancel", req)
}
