package client

import (
	"context"
	"encoding/json"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Ping checks that the daemon answers.
func (c *Client) Ping(ctx context.Context) error {
	return command(ctx, c, route.Ping, api.Empty{})
}

// Health says whether the daemon is doing its job.
func (c *Client) Health(ctx context.Context) (api.Health, error) {
	return call(ctx, c, route.Health, api.Empty{})
}

// Status describes the vats and classes.
func (c *Client) Status(ctx context.Context) (api.Status, error) {
	return call(ctx, c, route.Status, api.Empty{})
}

// Usage returns the stored data by class and age.
func (c *Client) Usage(ctx context.Context) (api.Usage, error) {
	return call(ctx, c, route.Usage, api.Empty{})
}

// Explain says what will become of a file, or what did.
func (c *Client) Explain(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	return call(ctx, c, route.Explain, req)
}

// Hold keeps a file or directory from being deleted, and returns the pins that it set.
func (c *Client) Hold(ctx context.Context, req api.HoldRequest) (api.Pins, error) {
	return call(ctx, c, route.Hold, req)
}

// Release ends a hold.
func (c *Client) Release(ctx context.Context, req api.PathRequest) (api.Pins, error) {
	return call(ctx, c, route.Release, req)
}

// Reclass gives a file or directory another class.
func (c *Client) Reclass(ctx context.Context, req api.ReclassRequest) (api.Pins, error) {
	return call(ctx, c, route.Reclass, req)
}

// Pins lists the holds and reclassifications.
func (c *Client) Pins(ctx context.Context) (api.Pins, error) {
	return call(ctx, c, route.Pins, api.Empty{})
}

// Reclaim runs a pass of deletion and waits for it.
func (c *Client) Reclaim(ctx context.Context, req api.ReclaimRequest) (api.Reclaimed, error) {
	return call(ctx, c, route.Reclaim, req)
}

// Rescan corrects the index from the disks, waits, and returns the node's status.
func (c *Client) Rescan(ctx context.Context, req api.RescanRequest) (api.Status, error) {
	return call(ctx, c, route.Rescan, req)
}

// Check checks the index, in itself and against the disks.
func (c *Client) Check(ctx context.Context) (api.Checked, error) {
	return call(ctx, c, route.Check, api.Empty{})
}

// Confirm says yes to what a vat or the clock is waiting for.
func (c *Client) Confirm(ctx context.Context, req api.ConfirmRequest) error {
	return command(ctx, c, route.Confirm, req)
}

// Decisions returns the node's latest deletions, moves and refusals.
func (c *Client) Decisions(ctx context.Context, req api.DecisionsRequest) (api.Decisions, error) {
	return call(ctx, c, route.Decisions, req)
}

// RunEpoch holds an epoch now, and returns its plan.
func (c *Client) RunEpoch(ctx context.Context) (api.Plan, error) {
	return call(ctx, c, route.Epoch, api.Empty{})
}

// Plan returns the plan in force.
func (c *Client) Plan(ctx context.Context) (api.Plan, error) {
	return call(ctx, c, route.Plan, api.Empty{})
}

// PlanState returns what the plan was solved from, as 'vatctl solve' reads it.
func (c *Client) PlanState(ctx context.Context) (json.RawMessage, error) {
	return call(ctx, c, route.PlanState, api.Empty{})
}

// History returns the node's past epochs.
func (c *Client) History(ctx context.Context, req api.HistoryRequest) (api.History, error) {
	return call(ctx, c, route.History, req)
}

// Doctor has the daemon check its disks, its state and the machine's settings.
func (c *Client) Doctor(ctx context.Context) (api.Diagnosis, error) {
	return call(ctx, c, route.Doctor, api.Empty{})
}

// Reload has the daemon read its configuration file again. After an error the old one stays in force.
func (c *Client) Reload(ctx context.Context) error { return command(ctx, c, route.Reload, api.Empty{}) }

// Forget removes a stopped node from the cluster, so that answers no longer miss it.
func (c *Client) Forget(ctx context.Context, req api.ForgetRequest) error {
	return command(ctx, c, route.Forget, req)
}

// Migrate plans a migration and, unless it is a dry run, starts the chosen plan.
func (c *Client) Migrate(ctx context.Context, req api.MigrateRequest) (api.Migration, error) {
	return call(ctx, c, route.Migrate, req)
}

// Drain closes a vat and starts to empty it. It does not wait; see Moves.
func (c *Client) Drain(ctx context.Context, req api.DrainRequest) (api.Drain, error) {
	return call(ctx, c, route.Drain, req)
}

// Undrain cancels a vat's drain, and opens it to new data again.
func (c *Client) Undrain(ctx context.Context, req api.UndrainRequest) error {
	return command(ctx, c, route.Undrain, req)
}

// Moves lists the moves under way, and the last that ended.
func (c *Client) Moves(ctx context.Context) (api.Moves, error) {
	return call(ctx, c, route.Moves, api.Empty{})
}

// CancelMoves stops moves, and returns them. What they have moved stays moved.
func (c *Client) CancelMoves(ctx context.Context, req api.CancelRequest) (api.Moves, error) {
	return call(ctx, c, route.CancelMoves, req)
}
