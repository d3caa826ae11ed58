package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// announce keeps the node's record current, and passes on its requests for an epoch.
func (s *session) announce(ctx context.Context) error {
	e := s.node
	var written []byte
	for {
		e.mu.Lock()
		vats, classes := e.vats, e.classes
		e.mu.Unlock()
		value, err := json.Marshal(record{
			Node:  Node{Name: e.name, Address: e.config.Address, Vats: vats},
			Lease: int64(s.lease.Lease()), Classes: classes.digest,
		})
		if err != nil {
			return err
		}
		if !bytes.Equal(value, written) {
			packed, err := packJSON(classes.fingerprints)
			if err != nil {
				return err
			}
			if _, err := commit(ctx, s.client, s.whileClaimed(),
				clientv3.OpPut(nodeKey(nodeKeys, e.name), string(value)),
				clientv3.OpPut(nodeKey(classKeys, e.name), string(packed), s.leased())); err != nil {
				return err
			}
			written = value
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-e.announced:
		case <-e.replan:
			if _, err := commit(ctx, s.client, s.whileClaimed(), clientv3.OpPut(requestKey, requestSoon)); err != nil {
				return err
			}
		}
	}
}

// trackMembers turns the mirror into Members and Status.
func (s *session) trackMembers(ctx context.Context) error {
	e := s.node
	var revision int64
	var known map[string]Fingerprints
	for {
		var nodes []record
		var claims []claim
		var leader string
		var claimed bool
		err := s.await(ctx, func(m *mirror) bool {
			latest := max(m.membership, m.election)
			if latest == revision {
				return false
			}
			revision, nodes, claims, leader = latest, m.nodes(), m.claimsByAge(), m.leader().name
			_, claimed = m.claims[s.claim]
			return true
		})
		if err != nil {
			return err
		}
		if !claimed {
			return errFenced
		}
		live := alive(nodes)
		if leader == "" || !slices.ContainsFunc(live, func(r record) bool { return r.Name == e.name }) {
			continue // this node's own record and candidacy are on their way
		}
		if known, err = s.fingerprints(ctx, live, known); err != nil {
			return err
		}
		members := &Members{Conflicts: slices.Concat(nameConflicts(claims), vatConflicts(live), classConflicts(live, known))}
		for _, r := range nodes {
			members.Nodes = append(members.Nodes, r.Node)
		}
		e.members.Store(members)
		e.setSession(s)
		e.setStatus(Status{Leader: leader})
	}
}

// fingerprints returns the live nodes' classes by digest. It reads one list for
// each digest that is new, and none while all nodes agree.
func (s *session) fingerprints(ctx context.Context, live []record, cached map[string]Fingerprints) (map[string]Fingerprints, error) {
	known := map[string]Fingerprints{}
	if !slices.ContainsFunc(live, func(r record) bool { return r.Classes != live[0].Classes }) {
		return known, nil
	}
	for _, r := range live {
		if classes, ok := cached[r.Classes]; ok {
			known[r.Classes] = classes
		}
		if _, ok := known[r.Classes]; ok {
			continue
		}
		classes, err := readClasses(ctx, s.client, r.Name)
		if err != nil {
			return nil, err
		}
		known[classes.digest()] = classes
	}
	return known, nil
}

// report answers each round.
func (s *session) report(ctx context.Context) error {
	var round int64
	var table *classTable
	for {
		var leader, digest string
		err := s.await(ctx, func(m *mirror) bool {
			open := m.round > max(round, m.lastEndedRound())
			if round = m.round; open {
				leader, digest = m.leader().name, m.roundClasses
			}
			return open
		})
		if err != nil {
			return err
		}
		if table, err = s.leadersTable(ctx, leader, digest, table); err != nil {
			return err
		}
		if err := s.answer(ctx, round, table); err != nil {
			return err
		}
	}
}

// answer sends a report, without the idle classes if there is a table. A node that
// cannot report says so, and is not waited for.
func (s *session) answer(ctx context.Context, round int64, table *classTable) error {
	answer := parcel{Round: round}
	report, err := s.makeReport(ctx)
	if err == nil {
		var idle idleClasses
		if table != nil {
			report, idle = table.withoutIdle(report, s.node.ownClasses().fingerprints)
		}
		answer.body, err = encodeReport(report, idle)
	}
	if err != nil {
		answer.Error = err.Error()
	}
	return send(ctx, s.client, nodeKey(reportKeys, s.node.name), answer, s.whileClaimed(), s.leased())
}

// makeReport does not let a member that is stuck on a disk keep the session from ending.
func (s *session) makeReport(ctx context.Context) (Report, error) {
	var report Report
	done := make(chan error, 1)
	go func() {
		var err error
		report, err = s.node.member.Report(ctx)
		done <- err
	}()
	select {
	case err := <-done:
		return report, err
	case <-ctx.Done():
		return Report{}, ctx.Err()
	}
}

// adopt hands each round's outcome to the member. The leader learns of its own
// plan this way too, so no node ever places by a plan that etcd did not commit.
func (s *session) adopt(ctx context.Context) error {
	e := s.node
	for {
		var plan, failure outcome
		var before int64
		err := s.await(ctx, func(m *mirror) bool {
			plan, failure, before = m.plan, m.failure, s.handled
			return m.lastEndedRound() > before
		})
		if err != nil {
			return err
		}
		if plan.round > before && plan.Epoch > e.lastEpoch() {
			switch err := s.adoptPlan(ctx, plan.parcel); {
			case ctx.Err() != nil:
				return ctx.Err()
			case errors.Is(err, errSuperseded):
				if err := s.await(ctx, func(m *mirror) bool { return m.plan.round != plan.round }); err != nil {
					return err
				}
				continue
			case err != nil:
				e.member.EpochFailed(fmt.Errorf("read the plan of epoch %d: %w", plan.Epoch, err))
				e.Replan()
			}
		}
		if failure.round > max(plan.round, before) {
			e.member.EpochFailed(errors.New(failure.Error))
		}
		s.update(func() { s.handled = max(plan.round, failure.round) })
	}
}

func (s *session) adoptPlan(ctx context.Context, p parcel) error {
	body, err := p.open(ctx, s.client, planKey)
	if err != nil {
		return err
	}
	plan, err := unpackJSON[Plan](body)
	if err != nil {
		return err
	}
	e := s.node
	e.mu.Lock()
	e.last = &plan
	e.mu.Unlock()
	e.member.Adopt(&plan)
	return nil
}

// requestEpoch returns when a round that began after the call has ended.
func (s *session) requestEpoch(ctx context.Context) error {
	before := s.node.lastEpoch()
	resp, err := commit(ctx, s.client, s.whileClaimed(), clientv3.OpPut(requestKey, requestNow))
	if err != nil {
		return err
	}
	if err := s.awaitMirrored(ctx, resp.Header.Revision); err != nil {
		return err
	}
	var failure outcome
	err = s.await(ctx, func(m *mirror) bool {
		if failure = m.failure; failure.round < s.handled {
			failure = outcome{}
		}
		return s.handled > resp.Header.Revision
	})
	switch {
	case err != nil:
		return err
	case failure.round > 0:
		return errors.New(failure.Error)
	case s.node.lastEpoch() == before:
		return errors.New("the new plan could not be read; see the log")
	}
	return nil
}

func (s *session) forget(ctx context.Context, node string) error {
	unclaimed := clientv3.Compare(clientv3.CreateRevision(nodeKey(claimKeys, node)+"/").WithPrefix(), "=", 0)
	resp, err := commit(ctx, s.client, []clientv3.Cmp{unclaimed}, clientv3.OpDelete(nodeKey(nodeKeys, node)))
	switch {
	case errors.Is(err, errFenced):
		return ErrNodeAlive
	case err != nil:
		return err
	case resp.Responses[0].GetResponseDeleteRange().Deleted == 0:
		return ErrUnknownNode
	}
	return nil
}
