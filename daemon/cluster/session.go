package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// leaveWait is short: if the lease cannot be revoked, the others notice when it runs out.
	leaveWait = time.Second
	// rereadPause keeps a watch that ends at once from becoming a busy loop.
	rereadPause = 50 * time.Millisecond
)

var (
	errRestored   = errors.New("etcd has gone back to an earlier state, as after a restore from a snapshot")
	errWatchEnded = errors.New("the watch ended")
)

// session is a node's time in the cluster under one lease. Any trouble with
// etcd ends it, and a new one starts from nothing but the last plan; so there is
// one way to recover, and it is the way that every node joins.
type session struct {
	node   *Etcd
	client *clientv3.Client
	lease  *concurrency.Session
	claim  string        // the key of this process's claim
	ended  chan struct{} // closed when run returns
	reread wake.Signal   // the watch has missed something

	mu      sync.Mutex
	seen    *mirror
	handled int64         // the latest round whose outcome the member was given
	changed chan struct{} // closed and replaced when either of the above changes
}

func (s *session) leased() clientv3.OpOption { return clientv3.WithLease(s.lease.Lease()) }

// whileClaimed fences a write by this node's claim.
func (s *session) whileClaimed() []clientv3.Cmp {
	return []clientv3.Cmp{clientv3.Compare(clientv3.CreateRevision(s.claim), ">", 0)}
}

// giveUpLease spares the others the wait for it to run out.
func (s *session) giveUpLease() {
	if s.lease != nil {
		s.lease.Orphan()
		ctx, cancel := context.WithTimeout(context.Background(), leaveWait)
		defer cancel()
		_, _ = s.client.Revoke(ctx, s.lease.Lease())
	}
}

// run does a member's duties until one of them fails, and returns why.
func (s *session) run(ctx context.Context) error {
	defer func() { _ = s.client.Close() }() // only after the duties, since closing races with the opening of a watch
	defer close(s.ended)
	defer s.node.setSession(nil)
	group, ctx := errgroup.WithContext(ctx)
	start := func(duty func(context.Context) error) { group.Go(func() error { return duty(ctx) }) }
	start(s.holdLease)
	start(s.follow)
	start(func(ctx context.Context) error {
		if err := s.awaitName(ctx); err != nil {
			return err
		}
		for _, duty := range []func(context.Context) error{s.announce, s.trackMembers, s.report, s.adopt, s.campaign} {
			start(duty)
		}
		return nil
	})
	<-ctx.Done()
	s.giveUpLease() // at once, even if a duty is stuck in the member
	return group.Wait()
}

// holdLease returns when the node has lost its lease, or may no longer have one.
func (s *session) holdLease(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.lease.Done():
			return errors.New("etcd has not renewed this node's lease")
		case <-time.After(rejoinPause):
			if err := s.node.config.MayJoin(); err != nil {
				return err
			}
		}
	}
}

// follow keeps the mirror current. Whenever the watch may have missed something,
// it starts over from a fresh read.
func (s *session) follow(ctx context.Context) error {
	for {
		revision, err := s.readAll(ctx)
		if err != nil {
			return err
		}
		err = s.watch(ctx, revision+1)
		if !errors.Is(err, rpctypes.ErrCompacted) && !errors.Is(err, errDisconnected) && !errors.Is(err, errWatchEnded) {
			return fmt.Errorf("watch etcd: %w", err)
		}
		if !wake.After(ctx, rereadPause, nil) {
			return ctx.Err()
		}
	}
}

// readAll replaces the mirror, and returns the revision that it is then at.
func (s *session) readAll(ctx context.Context) (int64, error) {
	all, err := s.client.Get(ctx, watchedKeys, clientv3.WithPrefix())
	if err != nil {
		return 0, fmt.Errorf("read from etcd: %w", err)
	}
	fresh := newMirror()
	for _, kv := range all.Kvs {
		fresh.put(kv)
	}
	// Deletions leave no trace in a read, so count everything as changed.
	revision := all.Header.Revision
	fresh.revision, fresh.membership, fresh.election = revision, revision, revision
	s.update(func() {
		if fresh.olderThan(s.seen) {
			err = errRestored
		} else {
			s.seen = fresh
		}
	})
	return revision, err
}

// watch applies changes to the mirror. Every epoch makes some, so it gives up after an epoch without any.
func (s *session) watch(ctx context.Context, from int64) error {
	// An etcd member cut off from its quorum must end the watch, not fall silent.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	patience := func() time.Duration { return s.node.schedule.current().Epoch + s.node.config.callWait() }
	silence := time.AfterFunc(s.node.config.callWait(), cancel) // Watch returns when etcd has answered
	defer silence.Stop()
	batches := s.client.Watch(ctx, watchedKeys, clientv3.WithPrefix(), clientv3.WithRev(from))
	for {
		silence.Reset(patience())
		select {
		case <-ctx.Done():
			return errWatchEnded
		case <-s.reread:
			return errWatchEnded
		case batch, open := <-batches:
			if !open {
				return errWatchEnded
			} else if err := batch.Err(); err != nil {
				return err
			}
			s.update(func() { s.seen.apply(batch.Events) })
		}
	}
}

// awaitMirrored returns once the mirror has the write that this node made to a
// watched key at revision. If the watch does not bring it, a fresh read does.
func (s *session) awaitMirrored(ctx context.Context, revision int64) error {
	late := time.AfterFunc(connectWait, s.reread.Send)
	defer late.Stop()
	return s.await(ctx, func(m *mirror) bool { return m.revision >= revision })
}

func (s *session) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// look lets read see the mirror, and returns a channel that closes at its next change.
func (s *session) look(read func(*mirror)) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	read(s.seen)
	return s.changed
}

// await returns once ready, which is called with the mirror locked, is true.
func (s *session) await(ctx context.Context, ready func(*mirror) bool) error {
	for {
		var done bool
		changed := s.look(func(m *mirror) { done = ready(m) })
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ended:
			return errors.New("this node lost its place in the cluster meanwhile; try again")
		}
	}
}

// awaitName returns once this process has the oldest claim on its node's name.
func (s *session) awaitName(ctx context.Context) error {
	e := s.node
	var owner claim
	for {
		err := s.await(ctx, func(m *mirror) bool {
			for _, c := range m.claimsByAge() {
				if c.Name == e.name {
					changed := c != owner
					owner = c
					return changed
				}
			}
			return false
		})
		if err != nil || owner.lease == int64(s.lease.Lease()) {
			return err
		}
		remedy := "give this node another name"
		if owner.Address == e.config.Address {
			remedy = "if that was this node before a crash, its lease ends within " + e.config.Lease.String()
		}
		e.setStatus(Status{Degraded: fmt.Sprintf("node name %q is held by the process at %s; %s", e.name, owner.Address, remedy)})
	}
}

// connect takes a lease and claims the node's name, after ending the lease of
// this process's previous session.
func connect(ctx context.Context, e *Etcd) (*session, error) {
	if err := e.config.MayJoin(); err != nil {
		return nil, err
	}
	fail := func(err error) error {
		return fmt.Errorf("cannot join through etcd at %s: %w", strings.Join(e.config.Endpoints, ", "), err)
	}
	client, err := dial(e.config)
	if err != nil {
		return nil, fail(err)
	}
	s := &session{node: e, client: client, ended: make(chan struct{}), reread: wake.NewSignal(), seen: newMirror(), changed: make(chan struct{})}
	if err := s.claimName(ctx); err != nil {
		s.giveUpLease()
		_ = client.Close()
		return nil, fail(err)
	}
	return s, nil
}

func (s *session) claimName(ctx context.Context) error {
	e := s.node
	first, cancel := context.WithTimeout(ctx, connectWait)
	defer cancel()
	format, err := s.client.Txn(first).
		If(clientv3.Compare(clientv3.CreateRevision(formatKey), "=", 0)).
		Then(clientv3.OpPut(formatKey, strconv.Itoa(formatVersion))).
		Else(clientv3.OpGet(formatKey)).Commit()
	if err != nil {
		return err
	}
	if !format.Succeeded {
		if err := checkFormat(string(format.Responses[0].GetResponseRange().Kvs[0].Value), e.config.Prefix); err != nil {
			return err
		}
	}
	// An etcd that has answered gets longer for the rest: starting over would add to a rush of joins.
	if e.lease != clientv3.NoLease {
		_, _ = s.client.Revoke(ctx, e.lease) // if this fails, it has ended or soon will
	}
	granted, err := s.client.Grant(ctx, int64((e.config.Lease+time.Second-1)/time.Second))
	if err != nil {
		return err
	}
	e.lease = granted.ID
	if s.lease, err = concurrency.NewSession(s.client, concurrency.WithLease(granted.ID)); err != nil {
		return err
	}
	value, err := json.Marshal(claim{Name: e.name, Address: e.config.Address, Epoch: e.lastEpoch()})
	if err != nil {
		return err
	}
	s.claim = claimKey(e.name, granted.ID)
	_, err = s.client.Put(ctx, s.claim, string(value), s.leased())
	return err
}
