package cluster

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"go.etcd.io/etcd/server/v3/embed"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// fullReports describes nodes with one full vat each. As in the experiment of
// Hildrum et al., a class's arrivals and its number of acceptable vats are
// Zipf-like, and an epoch brings 1.75% of the capacity.
func fullReports(nodes, classes, rowsPerClass int) []Report {
	const capacity = 4 << 40
	rng := rand.New(rand.NewPCG(1, 2))
	reports := make([]Report, nodes)
	for i := range reports {
		name := fmt.Sprintf("n%03d", i)
		reports[i] = Report{Node: name, Vats: []VatReport{{Name: name + "-disk", Capacity: capacity, ReadLimit: 120e6}}}
	}
	arrivalRank := rng.Perm(classes)
	for c := range classes {
		weight := 1 / math.Sqrt(float64(arrivalRank[c]+1)) / (2 * math.Sqrt(float64(classes)))
		class := ClassReport{Name: fmt.Sprintf("class-%04d", c), Value: 30 + 70*rng.Float64(), FallbackReadRate: 4e-5 * rng.Float64()}
		accepting := max(3, int(float64(nodes)/math.Sqrt(float64(c+1))))
		for rank, i := range rng.Perm(nodes) {
			part, vat := class, &reports[i].Vats[0]
			part.Incoming = 0.0175 * capacity * weight * (0.5 + rng.Float64())
			if rank < accepting {
				part.Vats = []string{vat.Name}
				for row := range rowsPerClass {
					bytes := int64(1e12 * weight / float64(accepting) * (0.5 + rng.Float64()))
					vat.Stored = append(vat.Stored, Stored{class.Name, 20 + (class.Value-20)*float64(row+1)/float64(rowsPerClass), bytes})
				}
			}
			reports[i].Classes = append(reports[i].Classes, part)
		}
	}
	for _, r := range reports {
		total := 0.0
		for _, row := range r.Vats[0].Stored {
			total += float64(row.Bytes)
		}
		for i := range r.Vats[0].Stored {
			row := &r.Vats[0].Stored[i]
			row.Bytes = int64(float64(row.Bytes) * capacity / total)
		}
	}
	return reports
}

// BenchmarkEpoch runs a whole coordinator for each node, and etcd with fsync,
// all in this process. So the time includes work that a real cluster spreads
// over its machines: encoding every report, and decoding the plan once a node.
func BenchmarkEpoch(b *testing.B) {
	for _, size := range []struct{ nodes, classes int }{{20, 200}, {200, 2000}} {
		b.Run(fmt.Sprintf("%dx%d", size.nodes, size.classes), func(b *testing.B) {
			url := etcdtest.New(b, func(c *embed.Config) { c.UnsafeNoFsync = false }).URL
			reports := fullReports(size.nodes, size.classes, 16)
			nodes := make([]*testNode, len(reports))
			for i, r := range reports {
				nodes[i] = newNode(url, r.Node, func(m *fakeMember, _ *Settings, c *EtcdConfig) {
					m.report, c.Lease = Report{Vats: []VatReport{{Name: r.Vats[0].Name, Capacity: 1}}}, time.Minute
				}).start(b)
				if i%10 == 0 { // the first leads; and all share etcd's processor, so they do not come at once
					eventually(b, "a node has joined", func() bool { return nodes[i].Status().Leader != "" })
				}
			}
			leader := nodes[0]
			for _, n := range nodes {
				eventually(b, "all have joined", func() bool { return n.Status().Degraded == "" })
			}
			leader.epoch(b)
			for i, n := range nodes {
				n.with(func() { n.report = reports[i] })
			}
			client := etcdtest.Client(b, url)
			var solver time.Duration
			var written, planBytes int
			for b.Loop() {
				from := must(client.Get(b.Context(), "any")).Header.Revision
				plan := leader.epoch(b)
				for _, n := range nodes {
					eventually(b, "all have the plan", func() bool { return n.plan().Epoch >= plan.Epoch })
				}
				b.StopTimer()
				if len(plan.Nodes) != size.nodes || len(plan.Late) > 0 || len(plan.Placement.Shares) != size.classes {
					b.Fatalf("the plan has %d nodes, %d late, and %d classes", len(plan.Nodes), len(plan.Late), len(plan.Placement.Shares))
				}
				solver += plan.SolveTime
				planBytes = len(must(packJSON(plan)))
				written += writtenSince(b, client, from)
				b.StartTimer()
			}
			b.ReportMetric(b.Elapsed().Seconds()/float64(b.N), "s/epoch")
			b.ReportMetric(solver.Seconds()/b.Elapsed().Seconds(), "solver/epoch")
			b.ReportMetric(float64(written)/float64(b.N)/1e6, "MB-written/epoch")
			b.ReportMetric(float64(planBytes)/1e6, "MB/plan")
			b.ReportMetric(float64(len(must(leader.State()).Stored)), "rows")
		})
	}
}
