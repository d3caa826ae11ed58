package client

import (
	"context"
	"encoding/json"

	"github.com/vatd-project/vatd/daemon/api"
)

// Ping checks that the daemon answers.
func (c *Client) Ping(ctx context.Context) error {
	_, err := query[api.Empty](ctx, c, "/v1/ping")
	return err
}

// Health says whether the daemon is doing its job.
func (c *Client) Health(ctx context.Context) (api.Health, error) {
	return query[api.Health](ctx, c, "/v1/health")
}

// Status describes the vats and classes.
func (c *Client) Status(ctx context.Context) (api.Status, error) {
	return query[api.Status](ctx, c, "/v1/status")
}

// Usage returns the stored data by class and age.
func (c *Client) Usage(ctx context.Context) (api.Usage, error) {
	return query[api.Usage](ctx, c, "/v1/usage")
}

// Explain says what will become of a file, or what did.
func (c *Client) Explain(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	return call[api.Explanation](ctx, c, "/v1/explain", req)
}

// Hold keeps a file or directory from being deleted, and returns the pins that it set.
func (c *Client) Hold(ctx context.Context, req api.HoldRequest) (api.Pins, error) {
	return call[api.Pins](ctx, c, "/v1/hold", req)
}

// Release ends a hold.
func (c *Client) Release(ctx context.Context, req api.PathRequest) (api.Pins, error) {
	return call[api.Pins](ctx, c, "/v1/release", req)
}

// Reclass gives a file or directory another class.
func (c *Client) Reclass(ctx context.Context, req api.ReclassRequest) (api.Pins, error) {
	return call[api.Pins](ctx, c, "/v1/reclass", req)
}

// Pins lists the holds and reclassifications.
func (c *Client) Pins(ctx context.Context) (api.Pins, error) {
	return query[api.Pins](ctx, c, "/v1/pins")
}

// Reclaim runs a pass of deletion and waits for it.
func (c *Client) Reclaim(ctx context.Context, req api.ReclaimRequest) (api.Reclaimed, error) {
	return call[api.Reclaimed](ctx, c, "/v1/reclaim", req)
}

// Rescan corrects the index from the disks, waits, and returns the node's status.
func (c *Client) Rescan(ctx context.Context, req api.RescanRequest) (api.Status, error) {
	return call[api.Status](ctx, c, "/v1/rescan", req)
}

// Check checks the index, in itself and against the disks.
func (c *Client) Check(ctx context.Context) (api.Checked, error) {
	return query[api.Checked](ctx, c, "/v1/check")
}

// Confirm says yes to what a vat or the clock is waiting for.
func (c *Client) Confirm(ctx context.Context, req api.ConfirmRequest) error {
	return command(ctx, c, "/v1/confirm", req)
}

// Decisions returns the node's latest deletions, moves and refusals.
func (c *Client) Decisions(ctx context.Context, req api.DecisionsRequest) (api.Decisions, error) {
	return call[api.Decisions](ctx, c, "/v1/decisions", req)
}

// RunEpoch holds an epoch now, and returns its plan.
func (c *Client) RunEpoch(ctx context.Context) (api.Plan, error) {
	return call[api.Plan](ctx, c, "/v1/epoch", api.Empty{})
}

// Plan returns the plan in force.
func (c *Client) Plan(ctx context.Context) (api.Plan, error) {
	return query[api.Plan](ctx, c, "/v1/plan")
}

// PlanState returns what the plan was solved from, as 'vatctl solve' reads it.
func (c *Client) PlanState(ctx context.Context) (json.RawMessage, error) {
	return query[json.RawMessage](ctx, c, "/v1/plan/state")
}

// History returns the node's past epochs.
func (c *Client) History(ctx context.Context, req api.HistoryRequest) (api.History, error) {
	return call[api.History](ctx, c, "/v1/history", req)
}
