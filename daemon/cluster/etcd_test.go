package cluster

import (
	"context"
	"errors"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

func TestNodesShareThePlanThatOneNodeWouldMake(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	a, b, c := join(t, url, "a"), join(t, url, "b"), join(t, url, "c")
	plan := c.epoch(t)

	whole := newMember("a")
	for _, n := range []*testNode{b, c} {
		whole.report.Vats = append(whole.report.Vats, n.report.Vats...)
		whole.report.Classes[0].Vats = append(whole.report.Classes[0].Vats, n.report.Classes[0].Vats...)
		whole.report.Classes[0].Incoming += n.report.Classes[0].Incoming
	}
	alone := NewLocal(whole, Settings{Node: "a", Epoch: time.Hour, Alpha: 0.9})
	if want := must(alone.RunEpoch(t.Context())).Placement.Shares; len(want["video"]) != 3 || !reflect.DeepEqual(plan.Placement.Shares, want) {
		t.Errorf("the cluster's shares are %v, one node's %v", plan.Placement.Shares, want)
	}
	eventually(t, "all have one plan, and the leader its state", func() bool {
		state, err := a.State()
		return err == nil && reflect.DeepEqual(state, must(alone.State())) &&
			reflect.DeepEqual(a.plan(), b.plan()) && reflect.DeepEqual(a.plan(), c.plan())
	})
	if _, err := b.State(); !errors.Is(err, ErrNoState) || plan.Leader != "a" || c.Status().Leader != "a" {
		t.Errorf("leader %q, status %+v, a follower's state: %v", plan.Leader, c.Status(), err)
	}
}

func TestChangesBringOnAnEpoch(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	a, b, c := join(t, url, "a"), join(t, url, "b"), join(t, url, "c")
	b.awaitPlanFor(t, "a", "b", "c")

	c.with(func() { c.report.Vats = nil })
	c.Announce([]Vat{{Name: "c1", State: "missing"}}, Fingerprints{"video": "1"})
	eventually(t, "the closed vat has no share", func() bool {
		return slices.Equal(slices.Sorted(maps.Keys(b.plan().Placement.Shares["video"])), []string{"a1", "b1"})
	})

	before := b.plan().Epoch
	b.Replan()
	eventually(t, "Replan on a follower gives an epoch", func() bool { return b.plan().Epoch > before })

	a.stop()
	if plan := c.awaitPlanFor(t, "b", "c"); plan.Leader != "b" || !slices.Equal(plan.Missing, []string{"a"}) {
		t.Errorf("after the leader left: leader %q, missing %v", plan.Leader, plan.Missing)
	}
	for node, want := range map[string]error{"b": ErrNodeAlive, "z": ErrUnknownNode, "a": nil} {
		if err := c.Forget(t.Context(), node); !errors.Is(err, want) {
			t.Errorf("forget %s: %v, want %v", node, err, want)
		}
	}
	if plan := c.epoch(t); len(plan.Missing) > 0 {
		t.Errorf("%v still missed", plan.Missing)
	}
}

func TestLateOrSickNodesDoNotHoldUpTheEpoch(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	a := join(t, url, "a", func(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.ReportWait = time.Second })
	b := join(t, url, "b")
	a.awaitPlanFor(t, "a", "b")

	b.with(func() { b.err = errors.New("index unreadable") })
	if plan := a.epoch(t); !slices.Equal(plan.Missing, []string{"b"}) {
		t.Errorf("with a failed report, missing %v", plan.Missing)
	}
	b.with(func() { b.err, b.report.Classes = nil, []ClassReport{{Name: "video", Incoming: math.NaN()}} })
	if plan := a.epoch(t); !slices.Equal(plan.Missing, []string{"b"}) {
		t.Errorf("with a report of NaN, missing %v", plan.Missing)
	}
	b.with(func() { b.report = newMember("b").report })
	a.epoch(t)

	b.with(func() { b.stuck = true })
	if plan := a.epoch(t); !slices.Equal(plan.Late, []string{"b"}) || plan.Placement.Shares["video"]["b1"] == 0 {
		t.Errorf("late once: %+v", plan)
	}
	if plan := a.epoch(t); !slices.Equal(plan.Missing, []string{"b"}) || plan.Placement.Shares["video"]["a1"] != 1 {
		t.Errorf("late twice: %+v", plan)
	}
}

func TestFailedSolveKeepsThePlanEverywhere(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	a, b := join(t, url, "a"), join(t, url, "b")
	good := b.epoch(t)
	a.Configure(Settings{Epoch: time.Hour, Alpha: 7})
	if _, err := b.RunEpoch(t.Context()); err == nil || !strings.Contains(err.Error(), "on leader a") {
		t.Fatalf("got %v", err)
	}
	eventually(t, "both know", func() bool { return a.failed() > 0 && b.failed() > 0 })
	a.Configure(Settings{Epoch: time.Hour, Alpha: 1})
	if plan := b.epoch(t); plan.Epoch != good.Epoch+1 {
		t.Errorf("epoch %d follows %d", plan.Epoch, good.Epoch)
	}
}

// The leader here never checks its lease, like one that was frozen in mid-epoch.
func TestDeposedLeaderCannotPublish(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	ctx := t.Context()
	a := newNode(url, "a")
	s := must(connect(ctx, a.Etcd))
	defer s.client.Close()
	ctx, cancel := context.WithCancel(ctx)
	var duties sync.WaitGroup
	defer func() { cancel(); duties.Wait() }()
	for _, duty := range []func(context.Context) error{s.follow, s.announce, s.report, s.adopt} {
		duties.Go(func() { _ = duty(ctx) })
	}
	ended := make(chan error, 1)
	duties.Go(func() { ended <- s.campaign(ctx) })
	a.awaitPlanFor(t, "a")
	b := join(t, url, "b")
	b.epoch(t)

	// a opens a round, in which b answers and a's own report is awaited. It may be
	// one that b's joining asked for, so the last epoch is known only once a hangs.
	a.with(func() { a.stuck = true })
	b.Replan()
	eventually(t, "a's report hangs", func() (hanging bool) {
		a.with(func() { hanging = a.hanging })
		return hanging
	})
	var before outcome
	s.look(func(m *mirror) { before = m.plan })
	must(s.client.Revoke(ctx, s.lease.Lease()))

	if err := <-ended; !errors.Is(err, errFenced) {
		t.Errorf("the deposed leader's term ended with %v", err)
	}
	if plan := b.awaitPlanFor(t, "b"); plan.Leader != "b" || plan.Epoch != before.Epoch+1 {
		t.Errorf("after epoch %d came %d by %s", before.Epoch, plan.Epoch, plan.Leader)
	}
}

func TestNodesRejoinAfterEtcdLosesEverything(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t)
	a := join(t, etcd.URL, "a", shortLease)
	b := join(t, etcd.URL, "b", shortLease, func(_ *fakeMember, s *Settings, _ *EtcdConfig) { s.Last = &Plan{Epoch: 500} })
	before := a.awaitPlanFor(t, "a", "b")
	if before.Epoch <= 500 {
		t.Errorf("epoch %d, although b had reached 500 alone", before.Epoch)
	}

	etcd.Stop()
	eventually(t, "both say why they are degraded", func() bool {
		return strings.Contains(a.Status().Degraded, "connection refused") && b.Status().Degraded != ""
	})
	if _, err := a.RunEpoch(t.Context()); err == nil || len(a.Members().Nodes) != 2 {
		t.Errorf("without etcd: epoch error %v, members %v", err, a.Members())
	}
	etcd.Wipe()
	etcd.Start()
	eventually(t, "there is a new plan for both", func() bool {
		return b.plan().Epoch > before.Epoch && len(b.plan().Nodes) == 2 && a.Status().Degraded == ""
	})
}

func TestConflictsAreNamed(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	a, b := join(t, url, "a"), join(t, url, "b")
	twin := newNode(url, "a", func(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Address = "twin:7460" }).start(t)
	b.Announce([]Vat{{Name: "a1"}}, Fingerprints{"video": "2", "logs": "1"})
	want := []string{
		`node name "a" is used at a:7460, twin:7460; only the first is a member, so rename the others`,
		`vat name "a1" is used on nodes a, b; only the first is planned for, so rename the others`,
		`classes on b differ from those on a: logs (added), video (changed)`,
	}
	eventually(t, "all three conflicts are named", func() bool {
		return slices.Equal(a.Members().Conflicts, want) && slices.Equal(b.Members().Conflicts, want) &&
			strings.Contains(twin.Status().Degraded, "held by the process at a:7460")
	})
	if twin.plan().Epoch != 0 {
		t.Error("the node with the reused name adopted a plan")
	}

	b.Announce([]Vat{{Name: "b1"}}, Fingerprints{"video": "1"})
	a.stop()
	eventually(t, "the twin has taken the free name", func() bool {
		members := b.Members()
		return twin.Status().Degraded == "" && len(members.Conflicts) == 0 && members.Nodes[0].Address == "twin:7460"
	})
}

func TestPrefixesKeepClustersApartAndHistoryIsCompacted(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	client, ctx := etcdtest.Client(t, url), t.Context()
	keeper := join(t, url, "a", func(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Prefix, c.KeepHistory = "/vatd2", true })
	for range 3 {
		keeper.epoch(t)
	}
	if _, err := client.Get(ctx, "any", clientv3.WithRev(2)); err != nil {
		t.Errorf("with compaction off, the history gave %v", err)
	}

	a := join(t, url, "a")
	a.epoch(t)
	early := must(client.Get(ctx, "/vatd/", clientv3.WithPrefix()))
	for range 4 {
		a.epoch(t)
	}
	if _, err := client.Get(ctx, "any", clientv3.WithRev(early.Header.Revision)); !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("the history gave %v", err)
	}
	if now := must(client.Get(ctx, "/vatd/", clientv3.WithPrefix())); now.Count != early.Count {
		t.Errorf("%d keys grew to %d", early.Count, now.Count)
	}
	if len(a.Members().Conflicts) > 0 {
		t.Errorf("the clusters see each other: %v", a.Members().Conflicts)
	}
}

// lateWatcher compacts between a node's read and its first watch.
type lateWatcher struct {
	clientv3.Watcher
	before func()
}

func (w *lateWatcher) Watch(ctx context.Context, key string, opts ...clientv3.OpOption) clientv3.WatchChan {
	if before := w.before; before != nil {
		w.before = nil
		before()
	}
	return w.Watcher.Watch(ctx, key, opts...)
}

func TestWatchEndedByCompactionMissesNothing(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	s := must(connect(ctx, newNode(etcdtest.New(t).URL, "a").Etcd))
	defer s.client.Close()
	s.client.Watcher = &lateWatcher{s.client.Watcher, func() {
		must(s.client.Put(ctx, roundKey, ""))
		must(s.client.Compact(ctx, must(s.client.Put(ctx, "other", "")).Header.Revision))
	}}
	ctx, cancel := context.WithCancelCause(ctx)
	followed := make(chan struct{})
	go func() { defer close(followed); cancel(s.follow(ctx)) }()
	defer func() { cancel(nil); <-followed }() // a client must not be closed while a watch is being opened
	if s.await(ctx, func(m *mirror) bool { return m.round > 0 }) != nil {
		t.Fatal(context.Cause(ctx))
	}
}
