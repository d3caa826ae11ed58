package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"golang.org/x/sync/errgroup"
)

// leaveWait is short: if the lease cannot be revoked, the others notice when it runs out.
const leaveWait = time.Second

// session is a node's time in the cluster under one lease. Any trouble with
// etcd ends it, and a new one starts from nothing but the last plan; so there is
// one way to recover, and it is the way that every node joins.
type session struct {
	node   *Etcd
	client *clientv3.Client
	lease  *concurrency.Session
	claim  string        // the key of this process's claim
	ended  chan struct{} // closed when run returns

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

// leave gives up the lease, so that the others need not wait for it to run out.
func (s *session) leave() {
	if s.lease != nil {
		ctx, cancel := context.WithTimeout(context.Background(), leaveWait)
		defer cancel()
		_, _ = s.client.Revoke(ctx, s.lease.Lease())
	}
	_ = s.client.Close()
}

// run does a member's duties until one of them fails, and returns why.
func (s *session) run(ctx context.Context) error {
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
	// Closing the client also frees a campaign that is trying to resign from an etcd that is gone.
	group.Go(func() error {
		<-ctx.Done()
		s.leave()
		return nil
	})
	return group.Wait()
}

func (s *session) holdLease(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.lease.Done():
		return errors.New("etcd has not renewed this node's lease")
	}
}

// follow keeps the mirror current. A watch that fell behind a compaction starts over from a fresh read.
func (s *session) follow(ctx context.Context) error {
	for {
		all, err := s.client.Get(ctx, watchedKeys, clientv3.WithPrefix())
		if err != nil {
			return fmt.Errorf("read from etcd: %w", err)
		}
		fresh := newMirror()
		for _, kv := range all.Kvs {
			fresh.put(kv)
		}
		// Deletions leave no trace in a read, so count everything as changed.
		fresh.membership, fresh.election = all.Header.Revision, all.Header.Revision
		s.update(func() { s.seen = fresh })
		if err := s.watch(ctx, all.Header.Revision+1); !errors.Is(err, rpctypes.ErrCompacted) {
			return fmt.Errorf("watch etcd: %w", err)
		}
	}
}

func (s *session) watch(ctx context.Context, from int64) error {
	// An etcd member cut off from its quorum must end the watch, not fall silent.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	for batch := range s.client.Watch(ctx, watchedKeys, clientv3.WithPrefix(), clientv3.WithRev(from)) {
		if err := batch.Err(); err != nil {
			return err
		}
		s.update(func() {
			for _, event := range batch.Events {
				if event.Type == clientv3.EventTypeDelete {
					s.seen.remove(string(event.Kv.Key), event.Kv.ModRevision)
				} else {
					s.seen.put(event.Kv)
				}
			}
		})
	}
	return errWatchEnded
}

var errWatchEnded = errors.New("the watch ended")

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
