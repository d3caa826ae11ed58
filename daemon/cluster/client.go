package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/namespace"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const (
	// connectWait is how long etcd gets for its first answer.
	connectWait = 3 * time.Second
	// readAttempts bounds how often etcd's client repeats a read that a member was not ready for.
	readAttempts = 5
)

var errDisconnected = errors.New("the connection to etcd broke")

// callWait is the deadline of every call. By then the node's lease would have run out too.
func (c EtcdConfig) callWait() time.Duration { return connectWait + c.Lease }

// dial makes a client whose keys are under the prefix. It does not wait for etcd.
func dial(config EtcdConfig) (*clientv3.Client, error) {
	var credentials Credentials
	if config.Credentials != nil {
		var err error
		if credentials, err = config.Credentials(); err != nil {
			return nil, err
		}
	}
	calls := &caller{wait: config.callWait(), user: credentials.Username, password: credentials.Password}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: config.Endpoints, TLS: credentials.TLS, Logger: zap.NewNop(), MaxUnaryRetries: readAttempts,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: connectWait,
		DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(calls.call), grpc.WithChainStreamInterceptor(calls.openStream)},
	})
	if err != nil {
		return nil, err
	}
	client.KV = namespace.NewKV(client.KV, config.Prefix)
	client.Watcher = namespace.NewWatcher(client.Watcher, config.Prefix)
	return client, nil
}

// A caller sits between etcd's client and gRPC, and gives every call a deadline and a token.
//
// The client is not left to log in by itself. It sends its expired token along
// when it asks for a new one, which etcd 3.4 refuses, whereupon it asks again, without end.
type caller struct {
	wait           time.Duration
	user, password string
	token          atomic.Pointer[string] // nil before the first login, and empty if etcd wants none
}

func (c *caller) call(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	ctx, cancel := context.WithTimeout(ctx, c.wait)
	defer cancel()
	var err error
	if method == pb.Auth_Authenticate_FullMethodName || c.user == "" {
		err = invoke(ctx, method, req, reply, conn, options...)
	} else {
		err = c.asUser(ctx, conn, func(ctx context.Context) error { return invoke(ctx, method, req, reply, conn, options...) })
	}
	// As a gRPC error, the client would repeat the call, or cut the message down to
	// "deadline exceeded", which hides a refused connection or a bad certificate.
	if status.Code(err) == codes.DeadlineExceeded {
		cause, known := strings.CutPrefix(status.Convert(err).Message(), "latest balancer error: ")
		if !known {
			cause = "etcd gave no answer in time"
		}
		return errors.New(cause)
	}
	return err
}

// asUser makes a call with the token, and once more with a new one if etcd refuses that.
func (c *caller) asUser(ctx context.Context, conn *grpc.ClientConn, call func(context.Context) error) error {
	if token := c.token.Load(); token != nil {
		err := call(withToken(ctx, *token))
		if !needsLogin(err) {
			return err
		}
	}
	ctx, err := c.login(ctx, conn)
	if err != nil {
		return err
	}
	return call(ctx)
}

func needsLogin(err error) bool {
	err = rpctypes.Error(err)
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
}

// login gets a new token, and returns a context that carries it.
func (c *caller) login(ctx context.Context, conn *grpc.ClientConn) (context.Context, error) {
	resp, err := pb.NewAuthClient(conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: c.user, Password: c.password}, grpc.WaitForReady(true))
	if err != nil && !errors.Is(rpctypes.Error(err), rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	token := resp.GetToken()
	c.token.Store(&token)
	return withToken(ctx, token), nil
}

func withToken(ctx context.Context, token string) context.Context {
	if token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, token)
}

// openStream logs in first, since a stream keeps the token that it began with.
func (c *caller) openStream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if c.user != "" {
		var err error
		if ctx, err = c.login(ctx, conn); err != nil {
			return nil, err
		}
	}
	stream, err := open(ctx, desc, conn, method, options...)
	if err == nil && method == pb.Watch_Watch_FullMethodName {
		return unresumedWatch{stream}, nil
	}
	return stream, err
}

// An unresumedWatch ends with its connection. The client would go on from the last
// revision that it saw, and wait for ever at an etcd that was restored to an earlier one.
type unresumedWatch struct{ grpc.ClientStream }

func (w unresumedWatch) RecvMsg(message any) error {
	err := w.ClientStream.RecvMsg(message)
	code := status.Code(err)
	if (code == codes.Unavailable || code == codes.Internal) && !errors.Is(rpctypes.Error(err), rpctypes.ErrNoLeader) {
		return errDisconnected
	}
	return err
}

// withRemedy adds what to do about the errors whose words do not say.
func withRemedy(err error, endpoints []string) error {
	says := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(err.Error(), phrase) })
	}
	var remedy string
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		remedy = "etcd is full and takes no writes (NOSPACE): run etcdctl's compact, defrag and alarm disarm, in that order"
	case says("server preface", "client preface") && !strings.HasPrefix(endpoints[0], "https://"):
		remedy = "the server hung up on plain HTTP; if etcd uses TLS, write https:// in [cluster] etcd"
	case says("does not look like a TLS handshake", "handshake failed: EOF", "handshake failed: read"):
		remedy = "the server hung up on TLS; if etcd does not use it, write http:// in [cluster] etcd"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, remedy)
}
