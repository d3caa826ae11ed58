package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/client/v3/namespace"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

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
