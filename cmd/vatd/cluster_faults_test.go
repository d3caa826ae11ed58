package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

func TestClusterFaults(t *testing.T) {
	t.Run("embedded etcd", func(t *testing.T) {
		t.Parallel()
		clusterFaults(t, nil)
	})
	t.Run("installed etcd in namespaces", func(t *testing.T) {
		t.Parallel()
		clusterFaults(t, newClusterNetwork(t, 4))
	})
}

// There is never enough of class keep to fill a vat, so none of it may go.
const clusterFaultClasses = `
[[class]]
name = "keep"
curve = { shape = "constant", initial = 99 }
[[class]]
name = "churn"
curve = { shape = "exponential", initial = 50, half_life = "1m" }
`

func clusterFaults(t *testing.T, network *clusterNetwork) {
	c, names := newClusterRig(t, network), []string{"a", "b", "c"}
	for i, name := range names {
		c.add(name, "epoch = \"500ms\"\n"+clusterVat(name+"1", 4+i)+clusterFaultClasses, "lease_ttl = \"2s\"\ncompact = false")
	}
	c.awaitPlan("churn", c.nodes...)
	load := startClusterLoad(t, c.nodes)
	// strike harms the leader, waits for the others to carry on, mends it, and waits until all are back.
	strike := func(fault string, halts bool, harm func(i int) (mend func())) {
		var leader int
		rig.Eventually(t, "there is a leader", func() bool {
			leader = slices.Index(names, rig.JSON[api.Status](c.nodes[0], "status").Leader)
			return leader >= 0
		})
		if halts {
			load.halted[leader].Lock()
		}
		began, mend := time.Now(), harm(leader)
		rest := slices.Delete(slices.Clone(c.nodes), leader, leader+1)
		rig.Eventually(t, "another node plans", func() bool {
			plan, _ := rest[0].Client.Plan(t.Context())
			return slices.Contains(plan.Missing, names[leader])
		})
		t.Logf("leader %s %s: a new leader's plan after %.1f s", names[leader], fault, time.Since(began).Seconds())
		c.awaitPlan("churn", rest...)
		load.awaitPuts(rest...)
		if mend(); halts {
			load.halted[leader].Unlock()
		}
		c.awaitPlan("churn", c.nodes...)
		load.awaitPuts(c.nodes...)
	}
	awaitDegraded := func(nodes ...*rig.Node) {
		for _, n := range nodes {
			rig.Eventually(t, "the node says that it is degraded", func() bool {
				health, _ := n.Client.Health(t.Context())
				return len(health.Problems) > 0 && rig.JSON[api.Status](n, "status").Degraded != ""
			})
		}
		load.awaitPuts(nodes...)
	}

	load.awaitPuts(c.nodes...)
	strike("killed", true, func(i int) func() {
		c.nodes[i].Kill()
		return func() { c.nodes[i].Start() }
	})
	strike("frozen", true, func(i int) func() {
		rig.Must(t, c.nodes[i].Process.Signal(syscall.SIGSTOP))
		return func() { rig.Must(t, c.nodes[i].Process.Signal(syscall.SIGCONT)) }
	})
	c.killEtcd()
	awaitDegraded(c.nodes...)
	c.startEtcd()
	c.awaitPlan("churn", c.nodes...)
	if network != nil {
		strike("cut off", false, func(i int) func() {
			heal := network.cut(i + 1)
			return func() { awaitDegraded(c.nodes[i]); heal() }
		})
	}
	load.stop()

	c.awaitPlan("churn", c.nodes...)
	kept := load.readBack()
	for _, n := range c.nodes {
		n.Check()
	}
	t.Logf("%d puts acknowledged, %d failed, %d still there and whole; %d local places, the slowest in %v; %d epochs with one plan each",
		len(load.acknowledged), load.failed, kept, load.places, load.slowest.Round(time.Millisecond), clusterEpochsInEtcd(c))
}

// clusterEpochsInEtcd checks that every plan ever published has a higher epoch than the one before.
func clusterEpochsInEtcd(c *clusterRig) (count int) {
	const key = "/vatd/live/plan"
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{"unix://" + c.dir + "/local:1"}, Logger: zap.NewNop()})
	rig.Must(c.t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	latest, err := client.Get(ctx, key)
	rig.Must(c.t, err)
	var last uint64
	for batch := range client.Watch(ctx, key, clientv3.WithRev(1)) {
		for _, event := range batch.Events {
			var plan struct{ Epoch uint64 }
			rig.Must(c.t, json.NewDecoder(bytes.NewReader(event.Kv.Value)).Decode(&plan))
			if plan.Epoch <= last {
				c.t.Errorf("epoch %d was published after %d", plan.Epoch, last)
			}
			if last, count = plan.Epoch, count+1; event.Kv.Version == latest.Kvs[0].Version {
				return count
			}
		}
	}
	c.t.Fatal("etcd's history ends early")
	return 0
}

// clusterLoad puts, places and reads the plan on every node, without pause.
type clusterLoad struct {
	t      *testing.T
	nodes  []*rig.Node
	stop   func()
	halted [3]sync.Mutex // held while the node's process is dead or frozen
	puts   [3]atomic.Int64

	mu             sync.Mutex
	acknowledged   []int
	failed, places int
	slowest        time.Duration
	plans          map[uint64]string
}

func clusterObject(i int) (class, name string, data []byte) {
	if i%30 == 0 {
		return "keep", fmt.Sprint(i), seededBytes(i, 1+i%4000)
	}
	return "churn", fmt.Sprint(i), seededBytes(i, 1+i*7919%(96<<10))
}

func startClusterLoad(t *testing.T, nodes []*rig.Node) *clusterLoad {
	l := &clusterLoad{t: t, nodes: nodes, plans: map[uint64]string{}}
	var stopping atomic.Bool
	var running sync.WaitGroup
	l.stop = func() { stopping.Store(true); running.Wait() }
	t.Cleanup(l.stop)
	var next atomic.Int64
	for i := range nodes {
		for _, work := range []func(){func() { l.put(i, int(next.Add(1))) }, func() { l.place(i) }} {
			running.Go(func() {
				for tick := time.Tick(40 * time.Millisecond); !stopping.Load(); <-tick {
					work()
				}
			})
		}
	}
	return l
}

func (l *clusterLoad) put(node, i int) {
	class, name, data := clusterObject(i)
	_, err := l.nodes[node].Client.Put(l.t.Context(), api.PutRequest{Class: class, Name: name, Size: int64(len(data))}, bytes.NewReader(data))
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.failed++
		return
	}
	l.acknowledged = append(l.acknowledged, i)
	l.puts[node].Add(1)
}

func (l *clusterLoad) place(node int) {
	if !l.halted[node].TryLock() {
		return
	}
	defer l.halted[node].Unlock()
	client, began := l.nodes[node].Client, time.Now()
	_, err := client.Place(l.t.Context(), api.PlaceRequest{Class: "churn", Local: true})
	took := time.Since(began)
	if err != nil {
		l.t.Errorf("placing on node %d: %v", node, err)
	}
	plan, _ := client.Plan(l.t.Context())
	l.mu.Lock()
	defer l.mu.Unlock()
	l.places, l.slowest = l.places+1, max(l.slowest, took)
	if seen, known := l.plans[plan.Epoch]; known && seen != fmt.Sprint(plan) {
		l.t.Errorf("epoch %d has two plans:\n%s\n%v", plan.Epoch, seen, plan)
	}
	l.plans[plan.Epoch] = fmt.Sprint(plan)
}

func (l *clusterLoad) awaitPuts(nodes ...*rig.Node) {
	l.t.Helper()
	for _, n := range nodes {
		puts := &l.puts[slices.Index(l.nodes, n)]
		want := puts.Load() + 5
		rig.Eventually(l.t, "puts go on", func() bool { return puts.Load() >= want })
	}
}

// readBack checks each acknowledged object, and returns how many are still there.
func (l *clusterLoad) readBack() (kept int) {
	ctx := l.t.Context()
	for _, i := range l.acknowledged {
		class, name, want := clusterObject(i)
		client := l.nodes[i%len(l.nodes)].Client
		body, err := client.Get(ctx, api.GetRequest{Class: class, Name: name})
		if err != nil {
			e, _ := client.Explain(ctx, api.PathRequest{Path: api.Path(class + "/" + name)})
			if class == "keep" || e.Decision == nil || e.Decision.Action != api.ActionDeleted {
				l.t.Errorf("%s/%s was acknowledged, and not deleted by value: %v", class, name, err)
			}
			continue
		}
		got, err := io.ReadAll(body)
		rig.Must(l.t, body.Close())
		if kept++; err != nil || !bytes.Equal(got, want) {
			l.t.Errorf("%s/%s reads back as %d other bytes (%v)", class, name, len(got), err)
		}
	}
	return kept
}
