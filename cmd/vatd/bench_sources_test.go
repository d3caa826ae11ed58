package main

import (
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// benchSources times freeing 100 files, and an epoch, on two equal trees side by side. In the
// second each of the 1,000 directories is a source with a cap, and each class has a floor and a cap.
func benchSources(b *testing.B, plain, sourced *benchTree) {
	var frees, epochs []func() time.Duration
	for _, t := range []*benchTree{plain, sourced} {
		terms := benchTerms{headroom: 16}
		n, room := t.node(b, terms), int64(0)
		if t == sourced {
			const keys = "sources = [\"**/part-*\"]\nsource_max_size = \"1MiB\"\nmin_size = \"20MiB\"\nmax_size = \"1GiB\"\n"
			n.Configure(strings.ReplaceAll(t.config(terms), "[[class]]\n", "[[class]]\n"+keys))
		}
		n.Start()
		benchSettle(b, n)
		if s, err := n.Client.Sources(b.Context()); err != nil || t == sourced && len(s.Sources) != 1000 {
			b.Fatalf("there are %d sources: %v", len(s.Sources), err)
		}
		frees = append(frees, func() time.Duration {
			room += 100 * benchBlock
			return benchTime(func() {
				if r, err := n.Client.Reclaim(b.Context(), api.ReclaimRequest{Free: room}); err != nil || r.Files != 100 {
					b.Fatalf("freed %d files: %v", r.Files, err)
				}
			})
		})
		epochs = append(epochs, func() time.Duration {
			return benchTime(func() {
				_, err := n.Client.RunEpoch(b.Context())
				rig.Must(b, err)
			})
		})
	}
	report := func(job string, s []float64) {
		b.ReportMetric(1000*s[0], job+"-plain-ms")
		b.ReportMetric(1000*s[1], job+"-sources-ms")
		b.ReportMetric(s[1]/s[0], job+"-sources/plain")
	}
	report("free", benchInTurn(51, frees...))
	report("epoch", benchInTurn(51, epochs...))
}
