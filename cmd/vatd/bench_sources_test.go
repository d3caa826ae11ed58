package main

import (
	"strings"
	"testing"
)

// benchSources times freeing 100 files, and an epoch, on two equal trees side by side. In the
// second each of the 1,000 directories is a source with a cap, and each class has a floor and a cap.
func benchSources(b *testing.B, plain, sourced *benchTree) {
	const keys = "sources = [\"**/part-*\"]\nsource_max_size = \"1MiB\"\nmin_size = \"20MiB\"\nmax_size = \"1GiB\"\n"
	terms := benchTerms{headroom: 16}
	without, with := plain.node(b, terms), sourced.node(b, terms)
	with.Configure(strings.ReplaceAll(sourced.config(terms), "[[class]]\n", "[[class]]\n"+keys))
	benchSettle(b, without.Start())
	benchSettle(b, with.Start())
	if s, err := with.Client.Sources(b.Context()); err != nil || len(s.Sources) != 1000 {
		b.Fatalf("there are %d sources: %v", len(s.Sources), err)
	}
	benchFreeAndEpoch(b, "plain", "sources", without, with)
}
