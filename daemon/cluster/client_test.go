package cluster

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// longLease outlasts a test, so that only what the test does can end a session.
func longLease(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Lease = time.Hour }

func (n *testNode) awaitDegraded(tb testing.TB, why string) {
	tb.Helper()
	eventually(tb, n.name+" says "+why, func() bool { return strings.Contains(n.Status().Degraded, why) })
}

func TestTokenThatHasEndedIsReplaced(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) string{
		"installed": etcdtest.Installed, "embedded": func(tb testing.TB) string { return etcdtest.New(tb).URL },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, ctx := start(t), t.Context()
			as := func(user string) func() (Credentials, error) {
				return func() (Credentials, error) { return Credentials{Username: user, Password: "secret"}, nil }
			}
			admin := must(dial(EtcdConfig{Endpoints: []string{url}, Lease: time.Minute, Credentials: as("root")}))
			defer admin.Close()
			for _, user := range []string{"root", "vatd"} {
				must(admin.UserAdd(ctx, user, "secret"))
				must(admin.RoleAdd(ctx, user))
				must(admin.UserGrantRole(ctx, user, user))
			}
			must(admin.RoleGrantPermission(ctx, "vatd", "/vatd/", "/vatd0", clientv3.PermissionType(clientv3.PermReadWrite)))
			a := join(t, url, "a", longLease, func(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Credentials, c.KeepHistory = as("vatd"), true })
			a.epoch(t)
			must(admin.AuthEnable(ctx))
			for range 3 {
				eventually(t, "an epoch runs", func() bool { _, err := a.RunEpoch(ctx); return err == nil })
				must(admin.UserChangePassword(ctx, "vatd", "secret")) // etcd drops the user's tokens, as it does idle ones
			}
		})
	}
}

func TestPlansGoOnAfterEtcdIsRestored(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t)
	a, b := join(t, etcd.URL, "a", longLease), join(t, etcd.URL, "b", longLease)
	// This one only watches, so that no write of its own is cut off by the restart.
	s, ended := must(connect(t.Context(), newNode(etcd.URL, "c", longLease).Etcd)), make(chan error, 1)
	var following sync.WaitGroup
	following.Go(func() { ended <- s.follow(t.Context()) })
	t.Cleanup(func() { following.Wait(); _ = s.client.Close() })
	check(t, s.await(t.Context(), func(m *mirror) bool { return m.revision > 0 }))
	etcd.Stop()
	restore := etcd.Backup()
	etcd.Start()
	for range 10 {
		eventually(t, "an epoch runs", func() bool { _, err := b.RunEpoch(t.Context()); return err == nil })
	}
	eventually(t, "a mere restart is followed through", func() (caughtUp bool) {
		s.look(func(m *mirror) { caughtUp = m.plan.Epoch >= b.plan().Epoch })
		return caughtUp
	})
	etcd.Stop()
	before := max(a.plan().Epoch, b.plan().Epoch)
	restore()
	etcd.Start()
	eventually(t, "both have a new plan for both", func() bool {
		return min(a.plan().Epoch, b.plan().Epoch) > before && len(b.plan().Nodes) == 2
	})
}

func TestRestoreShowsEvenWhenTheRevisionHasCaughtUp(t *testing.T) {
	at := func(revision, round, record int64) *mirror {
		m := newMirror()
		m.revision = revision
		m.put(&mvccpb.KeyValue{Key: []byte(roundKey), ModRevision: round})
		m.put(&mvccpb.KeyValue{Key: []byte(nodeKey(nodeKeys, "a")), ModRevision: record})
		return m
	}
	for later, want := range map[*mirror]bool{
		at(100, 90, 80): false, at(200, 190, 180): false, at(99, 90, 80): true, at(200, 50, 80): true, at(200, 190, 40): true,
	} {
		if later.olderThan(at(100, 90, 80)) != want {
			t.Errorf("at revision %d with %v, restored is not %v", later.revision, later.written, want)
		}
	}
}

type silentWatcher struct {
	clientv3.Watcher
	watching func()
}

func (w silentWatcher) Watch(context.Context, string, ...clientv3.OpOption) clientv3.WatchChan {
	w.watching()
	return nil
}

func TestSilentWatchIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	s := must(connect(ctx, newNode(etcdtest.New(t).URL, "a").Etcd))
	defer s.client.Close()
	watching := make(chan struct{})
	s.client.Watcher = silentWatcher{s.client.Watcher, sync.OnceFunc(func() { close(watching) })}
	var following sync.WaitGroup
	following.Go(func() { _ = s.follow(ctx) })
	defer func() { cancel(); following.Wait() }()
	<-watching
	check(t, s.awaitMirrored(ctx, must(s.client.Put(ctx, roundKey, "")).Header.Revision))
}

func TestCallsToAnEtcdThatNeverAnswersEnd(t *testing.T) {
	t.Parallel()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(any, grpc.ServerStream) error {
		<-t.Context().Done()
		return nil
	}))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	for _, user := range []string{"", "vatd"} {
		const wait = 100 * time.Millisecond
		client := must(dial(EtcdConfig{Endpoints: []string{listener.Addr().String()}, Lease: wait - connectWait,
			Credentials: func() (Credentials, error) { return Credentials{Username: user}, nil }}))
		_, err := client.Get(t.Context(), formatKey)
		if err == nil || !strings.Contains(err.Error(), "no answer in time") {
			t.Errorf("as user %q: %v", user, err)
		}
		_ = client.Close()
	}
}

func TestFullEtcdIsExplainedAndRecoveredFrom(t *testing.T) {
	t.Parallel()
	url, ctx := etcdtest.New(t).URL, t.Context()
	a, admin := join(t, url, "a"), etcdtest.Client(t, url)
	before := a.epoch(t)
	member := must(admin.Status(ctx, url)).Header.MemberId
	must(pb.NewMaintenanceClient(admin.ActiveConnection()).Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: member, Alarm: pb.AlarmType_NOSPACE}))
	a.Replan()
	a.awaitDegraded(t, "alarm disarm")
	must(admin.AlarmDisarm(ctx, &clientv3.AlarmMember{}))
	eventually(t, "plans go on", func() bool { return a.Status().Degraded == "" && a.plan().Epoch > before.Epoch })
}

func TestTLSToAPlainEtcdIsExplained(t *testing.T) {
	t.Parallel()
	newNode(strings.Replace(etcdtest.New(t).URL, "http", "https", 1), "a").start(t).awaitDegraded(t, "write http://")
}

func TestNodeLeavesWhileItMayNotBeAMember(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	var expired atomic.Bool
	a := join(t, url, "a", longLease, func(_ *fakeMember, _ *Settings, c *EtcdConfig) {
		c.MayJoin = func() error { return map[bool]error{true: errors.New("expired")}[expired.Load()] }
	})
	b := join(t, url, "b")
	expired.Store(true)
	a.awaitDegraded(t, "expired")
	b.awaitPlanFor(t, "b")
	expired.Store(false)
	b.awaitPlanFor(t, "a", "b")
}
