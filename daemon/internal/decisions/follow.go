package decisions

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/store"
)

const (
	// maxWait is well inside the time for which a node waits for another's answer.
	maxWait = 30 * time.Second
	// pageBytes keeps an answer within a socket's buffer, so that a follower
	// that has stopped reading cannot hold up a stop.
	pageBytes = 64 << 10
	// entryBytes is about the length of an entry's JSON without its path and reason.
	entryBytes = 256
)

// Follow returns the next page of the log. If there is nothing to tell, it waits as long as the request allows.
func (l *Log) Follow(ctx context.Context, req api.FollowRequest) (api.LogPage, error) {
	after := store.LogEnd
	if req.After != nil {
		after = min(*req.After, store.LogEnd-1)
	}
	patience := time.After(time.Duration(min(req.Wait, maxWait.Seconds()) * float64(time.Second)))
	for {
		grown := l.Store.LogGrown()
		page, err := l.readPage(ctx, req, after)
		if err != nil || page.Gap || len(page.Entries) > 0 {
			return page, err
		}
		after = page.Next
		select {
		case <-grown:
		case <-patience:
			return page, nil
		case <-ctx.Done():
			return page, ctx.Err()
		}
	}
}

// readPage goes by the rights in force, which a reload may have changed while the caller waited.
func (l *Log) readPage(ctx context.Context, req api.FollowRequest, after uint64) (api.LogPage, error) {
	s, page := l.Vats.Current(), api.LogPage{Entries: []api.LogEntry{}}
	if req.Class != "" {
		if _, err := s.ClassFor(ctx, req.Class); err != nil {
			return page, err
		}
	}
	caller, _ := server.CallerOf(ctx)
	role, size := s.Rights.Role(caller), 0
	read, err := l.Store.ReadLog(after, func(id uint64, d store.Decision) bool {
		// Nothing says any more whom a class that has left the configuration was kept to.
		visible := role == server.Admin || role == server.Writer && s.Class(d.Class) != nil && s.Rights.MayUse(caller, d.Class)
		if visible && matches(d, req.Vat, req.Class, req.Action) {
			e := l.describe(d)
			page.Entries = append(page.Entries, api.LogEntry{ID: id, Time: e.Time, Action: e.Action, Reason: e.Reason,
				Vat: e.Vat, Class: e.Class, Path: e.Path, Bytes: e.Bytes, Age: e.Age, Value: e.Value})
			size += entryBytes + len(e.Path) + len(e.Reason)
		}
		return size < pageBytes
	})
	if errors.Is(err, store.ErrReplaced) { // the next call finds the gap
		return page, api.Errorf(api.CodeUnavailable, "%v", err)
	}
	page.Gap, page.Next = read.Gap, read.Next
	return page, err
}

// matches applies a request's filters, of which an empty one lets all through.
// Directories have to be asked for, since readers take each path in the log for a file's.
func matches(d store.Decision, vat, class string, action api.Action) bool {
	if action == "" && d.Action == string(api.ActionPruned) {
		return false
	}
	return cmp.Or(vat, d.Vat) == d.Vat && cmp.Or(class, d.Class) == d.Class && cmp.Or(string(action), d.Action) == d.Action
}
