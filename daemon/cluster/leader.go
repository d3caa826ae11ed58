package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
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

// campaign waits to be elected, and then holds the epochs.
func (s *session) campaign(ctx context.Context) error {
	election := concurrency.NewElection(s.lease, electionKey)
	for {
		err := election.Campaign(ctx, s.node.name)
		if err == nil {
			break
		}
		if !errors.Is(err, rpctypes.ErrCompacted) {
			return fmt.Errorf("stand for election: %w", err)
		}
	}
	t := &term{session: s, fence: clientv3.Compare(clientv3.CreateRevision(election.Key()), "=", election.Rev())}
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
	opened, err := commit(ctx, t.client, fence, clientv3.OpPut(roundKey, "", clientv3.WithPrevKV()))
	if err != nil {
		return err
	}
	round := opened.Header.Revision
	previousRound := opened.Responses[0].GetResponsePut().GetPrevKv().GetModRevision()

	// Only a leader writes plans, so a mirror that has this round has the last
	// plan; and once that is handled, the node has it.
	var nodes []record
	var lastEpoch uint64
	err = t.await(ctx, func(m *mirror) bool {
		if m.round < round || t.handled < m.lastEndedRound() {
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
	got, err := t.gather(ctx, nodes, round, previousRound)
	if err != nil {
		return err
	}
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

// gathered is what a round brought in, in the order of the nodes.
type gathered struct {
	reports       []Report
	late, missing []string
}

// gather collects the nodes' reports. One that is alive but late is planned for
// by its answer to the previous round, since leaving it out would starve its
// vats for a whole epoch.
func (t *term) gather(ctx context.Context, nodes []record, round, previousRound int64) (gathered, error) {
	answers, err := t.awaitAnswers(ctx, alive(nodes), round)
	if err != nil {
		return gathered{}, err
	}
	var got gathered
	for _, n := range nodes {
		key := nodeKey(reportKeys, n.Name)
		value, onTime := answers[key]
		if !onTime && n.Alive {
			resp, err := t.client.Get(ctx, key) // gone if the lease is
			if err != nil {
				return gathered{}, fmt.Errorf("read from etcd: %w", err)
			}
			for _, kv := range resp.Kvs {
				value = kv.Value
			}
		}
		if value == nil {
			got.missing = append(got.missing, n.Name)
			continue
		}
		report, answered, err := t.openReport(ctx, n, value, previousRound)
		if err != nil {
			t.node.config.Log.Warn("a node is left out of the plan", "node", n.Name, "error", err)
			got.missing = append(got.missing, n.Name)
			continue
		}
		if answered < round {
			got.late = append(got.late, n.Name)
			report.Vats = slices.DeleteFunc(report.Vats, func(v VatReport) bool {
				return !slices.ContainsFunc(n.Vats, func(now Vat) bool { return now.Name == v.Name && now.Open })
			})
		}
		got.reports = append(got.reports, report)
	}
	return got, nil
}

// openReport returns a node's report, and the round that it answers.
func (t *term) openReport(ctx context.Context, n record, value []byte, oldestRound int64) (Report, int64, error) {
	p, err := parseParcel(value)
	switch {
	case err != nil:
		return Report{}, 0, err
	case p.Error != "":
		return Report{}, 0, errors.New(p.Error)
	case p.Round < oldestRound:
		return Report{}, 0, errors.New("it has not reported for two rounds")
	}
	body, err := p.open(ctx, t.client, nodeKey(reportKeys, n.Name))
	if err != nil {
		return Report{}, 0, err
	}
	report, err := decodeReport(n.Name, body)
	return report, p.Round, err
}

// awaitAnswers returns, by key, the parcels sent for round. It waits until each
// of the nodes has answered or died, or for ReportWait.
func (t *term) awaitAnswers(ctx context.Context, nodes []record, round int64) (map[string][]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	deadline := time.After(t.node.config.ReportWait)
	arrivals := t.client.Watch(ctx, reportKeys, clientv3.WithPrefix(), clientv3.WithRev(round), clientv3.WithFilterDelete())
	answers := map[string][]byte{}
	awaited := map[string]string{} // by report key, the node's claim key
	for _, n := range nodes {
		awaited[nodeKey(reportKeys, n.Name)] = claimKey(n.Name, clientv3.LeaseID(n.Lease))
	}
	for {
		changed := t.look(func(m *mirror) {
			for key, claim := range awaited {
				if _, stands := m.claims[claim]; !stands {
					delete(awaited, key)
				}
			}
		})
		if len(awaited) == 0 {
			return answers, nil
		}
		select {
		case <-changed:
		case <-deadline:
			return answers, nil
		case batch, open := <-arrivals:
			if !open || batch.Err() != nil {
				return answers, ctx.Err() // the caller reads the rest key by key
			}
			for _, event := range batch.Events {
				if p, err := parseParcel(event.Kv.Value); err != nil || p.Round == round {
					answers[string(event.Kv.Key)] = event.Kv.Value
					delete(awaited, string(event.Kv.Key))
				}
			}
		}
	}
}
