package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Admit asks for streams to be admitted, all or none. If they are refused, the
// error has CodeRefused, and the answer says what would pass. An admission
// lapses unless it is renewed: see KeepAdmitted.
func (c *Client) Admit(ctx context.Context, req api.AdmitRequest) (api.Admission, error) {
	out, err := call(ctx, c, route.Admit, req)
	if n := len(out.Streams); err == nil && !out.Admitted && n > 0 {
		err = api.Errorf(api.CodeRefused, "stream %q is not admitted: %s", out.Streams[n-1].Name, out.Streams[n-1].Reason)
	}
	return out, err
}

// Renew starts a stream's lease afresh. For one that has lapsed, the error has CodeNotFound.
func (c *Client) Renew(ctx context.Context, name string) (api.StreamStatus, error) {
	return call(ctx, c, route.Renew, api.StreamRequest{Name: name})
}

// Withdraw ends a stream.
func (c *Client) Withdraw(ctx context.Context, name string) (api.StreamStatus, error) {
	return call(ctx, c, route.Withdraw, api.StreamRequest{Name: name})
}

// Streams lists the admitted streams.
func (c *Client) Streams(ctx context.Context) (api.Streams, error) {
	return call(ctx, c, route.Streams, api.Empty{})
}

// KeepAdmitted renews an admitted stream, three times in each lease, until ctx
// ends; then it withdraws the stream and returns nil. It bears with a daemon
// that is away. It returns an error once the promise is lost: the stream was
// withdrawn by someone else, or its lease has run out.
func (c *Client) KeepAdmitted(ctx context.Context, name string) error {
	var lease time.Duration
	var lapses time.Time
	for {
		asked, pause := time.Now(), time.Duration(0)
		status, err := c.renewBy(ctx, name, lapses)
		said, answered := errors.AsType[*api.Error](err)
		switch {
		case ctx.Err() != nil:
		case err == nil:
			lease = time.Duration(status.Lease * float64(time.Second))
			lapses, pause = asked.Add(lease), lease/3
		case time.Now().After(lapses) || answered && (said.Code == api.CodeNotFound || said.Code == api.CodeForbidden):
			return fmt.Errorf("renew stream %q: %w", name, err)
		default:
			pause = min(lease/20, time.Second)
		}
		select {
		case <-time.After(pause):
			if ctx.Err() == nil {
				continue
			}
		case <-ctx.Done():
		}
		leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		_, _ = c.Withdraw(leaving, name) // or else it lapses
		cancel()
		return nil
	}
}

// renewBy gives up at the deadline, if there is one.
func (c *Client) renewBy(ctx context.Context, name string, deadline time.Time) (api.StreamStatus, error) {
	if !deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	return c.Renew(ctx, name)
}

// ReportReads tells the daemon of reads that the caller has made from a vat's
// files by itself. It then counts them exactly, and stops guessing for the class.
func (c *Client) ReportReads(ctx context.Context, req api.ReadReport) error {
	return command(ctx, c, route.Reads, req)
}

// Calibrate measures a vat's device and stores the result. It calls progress,
// if that is not nil, with the share that is done.
func (c *Client) Calibrate(ctx context.Context, req api.CalibrateRequest, progress func(done float64)) (api.Calibration, error) {
	r, err := jsonRequest(ctx, route.Calibrate, req)
	if err != nil {
		return api.Calibration{}, err
	}
	resp, err := c.send(r)
	if err != nil {
		return api.Calibration{}, err
	}
	defer resp.Body.Close()
	for lines := json.NewDecoder(resp.Body); ; {
		var update api.CalibrateUpdate
		err := lines.Decode(&update)
		switch {
		case ctx.Err() != nil:
			return api.Calibration{}, ctx.Err()
		case err != nil:
			return api.Calibration{}, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.where, err)
		case update.Error != nil:
			return api.Calibration{}, update.Error
		case update.Result != nil:
			return *update.Result, nil
		case progress != nil:
			progress(update.Done)
		}
	}
}
