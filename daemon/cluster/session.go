package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/client/v3/namespace"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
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
	return errors.New("the watch ended")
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

const connectWait = 3 * time.Second

// connect takes a lease and claims the node's name, after ending the lease of
// this process's previous session.
func connect(ctx context.Context, e *Etcd) (*session, error) {
	var lastCall lastCallError
	fail := func(err error) error {
		return fmt.Errorf("cannot join through etcd at %s: %w", strings.Join(e.config.Endpoints, ", "), lastCall.explain(err))
	}
	client, err := dial(ctx, e.config, grpc.WithChainUnaryInterceptor(lastCall.note))
	if err != nil {
		return nil, fail(err)
	}
	s := &session{node: e, client: client, ended: make(chan struct{}), seen: newMirror(), changed: make(chan struct{})}
	if err := s.claimName(ctx); err != nil {
		s.leave()
		return nil, fail(err)
	}
	return s, nil
}

func dial(ctx context.Context, config EtcdConfig, options ...grpc.DialOption) (*clientv3.Client, error) {
	var credentials Credentials
	if config.Credentials != nil {
		var err error
		if credentials, err = config.Credentials(); err != nil {
			return nil, err
		}
	}
	// Once made, the client outlives ctx, so that the node can still leave.
	clientCtx, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, abort)()
	client, err := clientv3.New(clientv3.Config{
		Context: clientCtx, Endpoints: config.Endpoints, Logger: zap.NewNop(), DialOptions: options,
		TLS: credentials.TLS, Username: credentials.Username, Password: credentials.Password,
		DialTimeout: connectWait, DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: connectWait,
	})
	if err != nil {
		return nil, err
	}
	client.KV = namespace.NewKV(client.KV, config.Prefix)
	client.Watcher = namespace.NewWatcher(client.Watcher, config.Prefix)
	return client, nil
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
	// An etcd that has answered gets longer: starting over would add to a rush of joins.
	ctx, cancel = context.WithTimeout(ctx, connectWait+e.config.Lease)
	defer cancel()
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

// lastCallError keeps gRPC's account of a failed call. etcd's client cuts it down
// to "deadline exceeded", which hides a refused connection or a bad certificate.
type lastCallError struct{ message atomic.Pointer[string] }

func (l *lastCallError) note(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, call grpc.UnaryInvoker, options ...grpc.CallOption) error {
	err := call(ctx, method, req, reply, conn, options...)
	if err != nil {
		l.message.Store(new(strings.TrimPrefix(status.Convert(err).Message(), "latest balancer error: ")))
	}
	return err
}

func (l *lastCallError) explain(err error) error {
	if message := l.message.Load(); message != nil && errors.Is(err, context.DeadlineExceeded) {
		return errors.New(*message)
	}
	return err
}
