package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

const scaleNodes, scaleClasses, scaleUsed = 1000, 10_000, 50

// scaleMember is configured with every class. Its one full vat accepts, stores and takes in a few.
type scaleMember struct {
	fakeMember
	number  int
	classes []ClassReport
}

func (m *scaleMember) name() string { return fmt.Sprintf("node-%04d", m.number) }

// Report has a row for every half point from a class's value down to the waterline, as the daemon's has.
func (m *scaleMember) Report(context.Context) (Report, error) {
	const capacity, waterline, step = 4 << 40, 20, 0.5
	rng := rand.New(rand.NewPCG(1, uint64(m.number)))
	vat := VatReport{Name: m.name() + "-disk", Capacity: capacity}
	r := Report{Node: m.name(), Classes: append([]ClassReport{}, m.classes...)}
	for _, i := range rng.Perm(scaleClasses)[:scaleUsed] {
		c := &r.Classes[i]
		c.Vats, c.Incoming = []string{vat.Name}, 0.0175*capacity/scaleUsed*(0.5+rng.Float64())
		for value := float64(waterline); value < c.Value; value += step {
			bytes := int64(capacity / scaleUsed * step / (c.Value - waterline) * (0.5 + rng.Float64()))
			vat.Stored, c.StoredBytes = append(vat.Stored, Stored{c.Name, value, bytes}), c.StoredBytes+bytes
		}
		c.ReadLoad = float64(c.StoredBytes) * 1e-5 * rng.Float64()
	}
	r.Vats = []VatReport{vat}
	return r, nil
}

// BenchmarkThousandNodes counts all that one epoch writes to an etcd. The leader is a
// whole coordinator. The others report by the same code, but share one connection and one watch.
func BenchmarkThousandNodes(b *testing.B) {
	url, ctx := etcdtest.New(b, func(c *embed.Config) { c.UnsafeNoFsync = false }).URL, b.Context()
	rng, fingerprints := rand.New(rand.NewPCG(1, 2)), Fingerprints{}
	classes := make([]ClassReport, scaleClasses)
	for i := range classes {
		classes[i] = ClassReport{Name: fmt.Sprintf("class-%05d", i), Value: float64(30 + rng.IntN(71))}
		fingerprints[classes[i].Name] = fmt.Sprintf("%016x", rng.Uint64())
	}
	table := newClassTable(fingerprints)
	coordinator := func(number int) *Etcd {
		m := &scaleMember{number: number, classes: classes}
		e := NewEtcd(m, Settings{Node: m.name(), Epoch: time.Hour, Alpha: 0.9},
			EtcdConfig{Endpoints: []string{url}, Lease: time.Hour, ReportWait: time.Hour, KeepHistory: true})
		e.classes = table
		return e
	}

	shared := must(connect(ctx, coordinator(1)))
	var others []*session
	for number := 1; number < scaleNodes; number++ {
		e, lease := coordinator(number), shared.lease.Lease()
		s := &session{node: e, client: shared.client, lease: shared.lease, claim: claimKey(e.name, lease)}
		must(commit(ctx, s.client, nil, clientv3.OpPut(s.claim, string(must(json.Marshal(claim{Name: e.name}))), s.leased()),
			clientv3.OpPut(nodeKey(nodeKeys, e.name), string(must(json.Marshal(record{Node: Node{Name: e.name}, Lease: int64(lease), Classes: table.digest}))))))
		others = append(others, s)
	}
	var running errgroup.Group
	b.Cleanup(func() { _, _ = running.Wait(), shared.client.Close() })
	rounds := shared.client.Watch(ctx, roundKey)
	running.Go(func() error {
		for batch := range rounds {
			for _, round := range batch.Events {
				var answering errgroup.Group
				answering.SetLimit(16)
				for _, s := range others {
					answering.Go(func() error {
						offered, err := s.leadersTable(ctx, "node-0000", string(round.Kv.Value), nil)
						return errors.Join(err, s.answer(ctx, round.Kv.ModRevision, offered))
					})
				}
				if err := answering.Wait(); err != nil && ctx.Err() == nil {
					b.Error(err)
				}
			}
		}
		return nil
	})
	leader := coordinator(0)
	running.Go(func() error { leader.Run(ctx); return nil })
	eventually(b, "the leader has joined", func() bool { return leader.Status().Degraded == "" })
	must(leader.RunEpoch(ctx))

	client := etcdtest.Client(b, url)
	var written int
	var plan *Plan
	for b.Loop() {
		from := must(client.Get(ctx, "any")).Header.Revision
		plan = must(leader.RunEpoch(ctx))
		if len(plan.Nodes) != scaleNodes || len(plan.Late) > 0 || len(plan.Placement.Shares) != scaleClasses {
			b.Fatalf("the plan has %d nodes, %d late, and %d classes", len(plan.Nodes), len(plan.Late), len(plan.Placement.Shares))
		}
		b.StopTimer()
		written += writtenSince(b, client, from)
		b.StartTimer()
	}
	megabytes := float64(written) / float64(b.N) / 1e6
	b.ReportMetric(megabytes, "MB-written/epoch")
	b.ReportMetric(float64(len(must(packJSON(plan))))/1e6, "MB/plan")
	b.ReportMetric(plan.SolveTime.Seconds(), "s/solve")
	b.ReportMetric(float64(len(must(leader.State()).Stored)), "rows")
	if megabytes >= 30 {
		b.Errorf("an epoch wrote %.1f MB, and should write under 30", megabytes)
	}
}

// writtenSince adds up the keys and values that have changed after a revision. An epoch writes none twice.
func writtenSince(b *testing.B, client *clientv3.Client, revision int64) (bytes int) {
	for _, kv := range must(client.Get(b.Context(), "/", clientv3.WithPrefix(), clientv3.WithMinModRev(revision+1))).Kvs {
		bytes += len(kv.Key) + len(kv.Value)
	}
	return bytes
}
