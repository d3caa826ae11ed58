package vat

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestNamesMergeTheirRuns(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var names Names
		var want []string
		for range random.IntN(6) {
			run := make([]string, random.IntN(40))
			for i := range run { // some are prefixes of others, and some need two bytes for a length
				run[i] = strings.Repeat("a", random.IntN(250)) + fmt.Sprint(random.IntN(120))
			}
			want = append(want, run...)
			names.add(run)
		}
		slices.Sort(want)
		if got := slices.Collect(names.Drain()); !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}
