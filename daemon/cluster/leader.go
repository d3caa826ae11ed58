package cluster

import (
	"context"
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
)

// term is one node's time as the leader. It ends with its session.
type term struct {
	*session
	// fence holds while the node leads. etcd checks it with every write, so a
	// leader that was frozen past its lease can write nothing when it wakes.
	fence            clientv3.Cmp
	compactionFailed bool
}

// campaign waits to be elected, and then holds the epochs. The key and the rule
// are those of etcd's own election, which the first release runs.
func (s *session) campaign(ctx context.Context) error {
	key := candidateKey(s.lease.Lease())
	stood, err := commit(ctx, s.client, s.whileClaimed(), clientv3.OpPut(key, s.node.name, s.leased()))
	if err != nil {
		return fmt.Errorf("stand for election: %w", err)
	}
	since := stood.Header.Revision
	if err := s.awaitMirrored(ctx, since); err != nil {
		return err
	}
	if err := s.await(ctx, func(m *mirror) bool { return m.leader().since == since }); err != nil {
		return err
	}
	t := &term{session: s, fence: clientv3.Compare(clientv3.CreateRevision(key), "=", since)}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var relay errgroup.Group
	relay.Go(func() error { return t.relayRequests(ctx) })
	s.node.schedule.now.Send() // whatever ended the last term has changed the cluster
	s.node.schedule.run(ctx, func() {
		if err := t.epoch(ctx); err != nil {
			stop(err)
		}
	})
	_ = relay.Wait() // it ends with ctx
	return context.Cause(ctx)
}

// relayRequests brings an epoch forward for a request or a change of members
// that is newer than the latest round.
func (t *term) relayRequests(ctx context.Context) error {
	var now, soon int64
	return t.await(ctx, func(m *mirror) bool {
		if m.wantedNow > max(now, m.round) {
			now = m.wantedNow
			t.node.schedule.now.Send()
		}
		if latest := max(m.wantedSoon, m.membership); latest > max(soon, m.round) {
			soon = latest
			t.node.schedule.soon.Send()
		}
		return false
	})
}

// epoch runs one round. It returns only trouble with etcd; a failed solve is published.
func (t *term) epoch(ctx context.Context) error {
	e := t.node
	fence := []clientv3.Cmp{t.fence}
	table := e.ownClasses()
	arrivals, stopWatching := t.watchReports(ctx)
	defer stopWatching()
	opened, err := commit(ctx, t.client, fence, clientv3.OpPut(roundKey, table.digest, clientv3.WithPrevKV()))
	if err != nil {
		return err
	}
	round := opened.Header.Revision
	previousRound := opened.Responses[0].GetResponsePut().GetPrevKv().GetModRevision()
	if err := t.awaitMirrored(ctx, round); err != nil {
		return err
	}

	// Only a leader writes plans, so a mirror that has this round has the last
	// plan; and once that is handled, the node has it.
	var nodes []record
	var lastEpoch uint64
	err = t.await(ctx, func(m *mirror) bool {
		if t.handled < m.lastEndedRound() {
			return false
		}
		nodes, lastEpoch = m.nodes(), max(m.plan.Epoch, e.lastEpoch())
		for _, c := range m.claims {
			lastEpoch = max(lastEpoch, c.Epoch)
		}
		return true
	})
	if err != nil {
		return err
	}
	got, err := t.gather(ctx, nodes, arrivals, round, previousRound)
	if err != nil {
		return err
	}
	table.restoreIdle(got.reports, got.idle)
	result, err := t.decide(ctx, got, lastEpoch+1)
	key := planKey
	if err != nil {
		key, result = failureKey, parcel{Error: fmt.Sprintf("on leader %s: %v", e.name, err)}
	}
	result.Round = round
	if err := send(ctx, t.client, key, result, fence); err != nil {
		return err
	}
	t.compact(ctx, previousRound)
	return nil
}

// decide solves, and wraps the plan for sending.
func (t *term) decide(ctx context.Context, got gathered, epoch uint64) (parcel, error) {
	e := t.node
	if len(got.reports) == 0 {
		return parcel{}, errors.New("no node gave a report")
	}
	plan, state, err := solve(ctx, got.reports, e.schedule.current(), e.lastPlan())
	if err != nil {
		return parcel{}, err
	}
	plan.Epoch, plan.Late, plan.Missing = epoch, got.late, got.missing
	e.mu.Lock()
	e.solved, e.state = plan, state
	e.mu.Unlock()
	body, err := packJSON(plan)
	return parcel{Epoch: epoch, body: body}, err
}

// compact drops etcd's history from before the previous round. Left alone, it
// would grow by every report until etcd refuses all writes.
func (t *term) compact(ctx context.Context, revision int64) {
	if t.node.config.KeepHistory || revision == 0 {
		return
	}
	_, err := t.client.Compact(ctx, revision)
	failed := err != nil && !errors.Is(err, rpctypes.ErrCompacted) && ctx.Err() == nil
	if failed && !t.compactionFailed {
		t.node.config.Log.Warn("cannot compact etcd's history; start etcd with --auto-compaction-retention=1h and set compact = false", "error", err)
	}
	t.compactionFailed = failed
}
