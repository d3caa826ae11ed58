package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/segment"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func putSegments(a *app, cmd *cobra.Command, o putOptions, input *os.File) error {
	if cmd.Flags().Changed("spool-max") && o.spoolMax < max(o.segmentSize, 1) {
		return cli.BadInputf("--spool-max must be above 0, and hold at least one segment")
	}
	c := a.client()
	// A misspelt class should show now, and not when the first segment is full.
	for _, err := range c.List(cmd.Context(), api.ListRequest{Class: o.request.Class, Limit: 1}) {
		if err != nil {
			return reportStored(a, cmd, api.Stored{}, err)
		}
		break
	}
	spool, err := segment.OpenSpool(o.spool, fmt.Sprintf("%q", []string{cmp.Or(a.socket, os.Getenv("VATD_SOCKET"), api.DefaultSocket), o.request.Class, o.request.Name}))
	if err != nil {
		return err
	}
	defer spool.Close()
	bound := cmp.Or(int64(o.spoolMax), spool.DefaultBound(int64(o.segmentSize)))
	pump := segment.Pump{
		Spool: spool, MaxBytes: bound, Retry: time.Duration(o.retry),
		Rules: segment.Rules{Size: int64(o.segmentSize), Time: time.Duration(o.segmentTime), Lines: o.lines},
		Store: func(w *segment.Waiting) (segment.Outcome, error) { return storeSegment(a, cmd, c, o.request, w) },
		Failing: func(why error) {
			warn(cmd, "%v; trying again, while up to %s of segments wait in %s", why, cli.Bytes(bound), spool.Dir())
		},
		SetAside: func(w *segment.Waiting, why error) {
			warn(cmd, "the segment %s is too large to store, at %s, so later ones go ahead of it: %v", w.Name(), cli.Bytes(w.Size), why)
		},
		Dropped: func(w *segment.Waiting, why error) {
			warn(cmd, "DATA LOST: dropped %s (%s), as the spool is full: %v", w.ObjectName(o.request.Name), cli.Bytes(w.Size), why)
		},
	}
	result, err := pump.Run(cmd.Context(), input)
	if result.Kept+result.DroppedCount == 0 {
		return err
	}
	err = errors.Join(err, report(a, cmd, api.Stored{}, result.Failure, noText))
	if result.DroppedCount > 0 {
		err = errors.Join(err, fmt.Errorf("DATA LOST: dropped %s (%s) in all", view.Count(result.DroppedCount, "segment"), cli.Bytes(result.DroppedBytes)))
	}
	if result.Kept > 0 {
		err = errors.Join(err, fmt.Errorf("what was read and not stored (%s) is kept in %s; the same command will try it again", view.Count(result.Kept, "segment"), spool.Dir()))
	}
	return err
}

// storeSegment makes one attempt. It goes on after an interrupt, which asks for
// the stream to be wound up and not for data to be dropped.
func storeSegment(a *app, cmd *cobra.Command, c *client.Client, req api.PutRequest, w *segment.Waiting) (segment.Outcome, error) {
	ctx := context.WithoutCancel(cmd.Context())
	req.Name, req.Size = w.ObjectName(req.Name), w.Size
	req.Unique = !w.Tried && !req.Overwrite // its name has the time to the microsecond
	stored, err := c.Put(ctx, req, io.NewSectionReader(w, 0, w.Size))
	said, answered := errors.AsType[*api.Error](err)
	switch {
	case err == nil:
		return segment.Stored, reportStored(a, cmd, stored, nil)
	case !answered:
		return segment.Away, err
	case said.Code == api.CodeExists && w.Tried: // only the answer was lost
		return segment.Stored, nil
	case said.Code == api.CodeRefused && exceedsEveryVat(ctx, c, w.Size):
		return segment.TooLarge, err
	case said.Code == api.CodeRefused:
		return segment.Refused, err
	case slices.Contains([]api.Code{api.CodeBadRequest, api.CodeForbidden, api.CodeNotFound, api.CodeExists}, said.Code):
		return segment.Hopeless, err
	}
	return segment.Away, err
}

// exceedsEveryVat is false while any vat's capacity is not known.
func exceedsEveryVat(ctx context.Context, c *client.Client, size int64) bool {
	status, err := c.Status(ctx)
	return err == nil && !slices.ContainsFunc(status.Vats, func(v api.VatStatus) bool { return v.CapacityBytes == 0 || v.CapacityBytes >= size })
}
