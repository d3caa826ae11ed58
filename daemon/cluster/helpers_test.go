package cluster

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	deadline := time.After(time.Minute)
	for tick := time.Tick(10 * time.Millisecond); !holds(); {
		select {
		case <-tick:
		case <-deadline:
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}

// fakeMember is a node with one empty vat, named after it, and one class.
type fakeMember struct {
	mu       sync.Mutex
	report   Report
	err      error
	stuck    bool
	hanging  bool // a report has met stuck
	plans    []*Plan
	failures []error
}

func newMember(name string) *fakeMember {
	vat := name + "1"
	return &fakeMember{report: Report{
		Node:    name,
		Vats:    []VatReport{{Name: vat, Capacity: 1 << 30}},
		Classes: []ClassReport{{Name: "video", Value: 80, Incoming: 1 << 20, Vats: []string{vat}}},
	}}
}

func (m *fakeMember) Report(ctx context.Context) (Report, error) {
	m.mu.Lock()
	report, err, stuck := m.report, m.err, m.stuck
	m.hanging = stuck
	m.mu.Unlock()
	if stuck {
		<-ctx.Done()
	}
	return report, err
}

func (m *fakeMember) Adopt(p *Plan)         { m.with(func() { m.plans = append(m.plans, p) }) }
func (m *fakeMember) EpochFailed(err error) { m.with(func() { m.failures = append(m.failures, err) }) }

func (m *fakeMember) with(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// plan is the latest adopted, or an empty one.
func (m *fakeMember) plan() *Plan {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.plans) == 0 {
		return &Plan{}
	}
	return m.plans[len(m.plans)-1]
}

func (m *fakeMember) failed() (n int) {
	m.with(func() { n = len(m.failures) })
	return n
}

type testNode struct {
	*fakeMember
	*Etcd
	stop func()
}

type nodeOption func(*fakeMember, *Settings, *EtcdConfig)

func newNode(endpoint, name string, options ...nodeOption) *testNode {
	member := newMember(name)
	settings := Settings{Node: name, Epoch: time.Hour, Alpha: 0.9}
	config := EtcdConfig{Endpoints: []string{endpoint}, Address: name + ":7460", ReportWait: time.Minute}
	for _, option := range options {
		option(member, &settings, &config)
	}
	n := &testNode{fakeMember: member, Etcd: NewEtcd(member, settings, config)}
	var vats []Vat
	for _, v := range member.report.Vats {
		vats = append(vats, Vat{Name: v.Name, Open: true, State: "ok"})
	}
	n.Announce(vats, Fingerprints{"video": "1"})
	return n
}

func (n *testNode) start(tb testing.TB) *testNode {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	n.stop = func() { cancel(); running.Wait() }
	tb.Cleanup(n.stop)
	return n
}

// join starts a node and waits until it is a member, so that the first to join leads.
func join(tb testing.TB, endpoint, name string, options ...nodeOption) *testNode {
	tb.Helper()
	n := newNode(endpoint, name, options...).start(tb)
	eventually(tb, name+" has joined", func() bool { return n.Status().Degraded == "" })
	return n
}

func (n *testNode) epoch(tb testing.TB) *Plan {
	tb.Helper()
	plan, err := n.RunEpoch(tb.Context())
	check(tb, err)
	return plan
}

func (n *testNode) awaitPlanFor(tb testing.TB, nodes ...string) *Plan {
	tb.Helper()
	var plan *Plan
	eventually(tb, n.name+" has a plan for "+list(nodes), func() bool {
		plan = n.plan()
		return slices.Equal(slices.Sorted(slices.Values(plan.Nodes)), nodes)
	})
	return plan
}

func shortLease(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Lease = 2 * time.Second }
