package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

const (
	// followWait is how long each call of Follow waits for a decision.
	followWait = 30 * time.Second
	// followPause is the time between attempts to reach a daemon that is away.
	followPause = 250 * time.Millisecond
)

// Follow yields the log of decisions, oldest first, and then new ones as they
// are made. The first page comes at once, and any page may be empty. To go on in
// a later run, keep the last page's Next and give it as After. req.Wait is ignored.
//
// Once the daemon has answered, Follow waits out its restarts, and tells away,
// which may be nil, when it starts to. It stops after any other error, such as that of ctx.
func (c *Client) Follow(ctx context.Context, req api.FollowRequest, away func(error)) iter.Seq2[api.LogPage, error] {
	return func(yield func(api.LogPage, error) bool) {
		req, answered, waiting := req, false, false
		req.Wait = 0
		for {
			page, err := call(ctx, c, route.Follow, req)
			if ctx.Err() != nil {
				err = ctx.Err()
			}
			if answered && (errors.Is(err, ErrUnreachable) || route.HasCode(err, api.CodeUnavailable)) {
				if !waiting && away != nil {
					away(err)
				}
				waiting, req.Wait = true, 0
				select {
				case <-time.After(followPause):
				case <-ctx.Done():
				}
				continue
			}
			if !yield(page, err) || err != nil {
				return
			}
			answered, waiting = true, false
			req.After, req.Wait = &page.Next, followWait.Seconds()
		}
	}
}
