package main

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// Files are dated by their names, an hour apart, and both curves have one slope.
// So a file's value depends on its place in the stream, and not on the machine's speed.
const waterlineClasses = `
[[class]]
name = "dear"
age_from = "name"
name_time = "%Y%m%d-%H"
time_zone = "UTC"
curve = { points = [["0s", 100], ["1400h", 0]] }
[[class]]
name = "cheap"
vats = ["small", "medium"]
age_from = "name"
name_time = "%Y%m%d-%H"
time_zone = "UTC"
curve = { points = [["0s", 95], ["1330h", 0]] }
`

// The same stream goes into three nodes and, at the same time, into one node that
// has all three vats. Dealing by capacity would overload the two vats that take both classes.
func TestClusterFillsLikeOneNode(t *testing.T) {
	c, all := newClusterRig(t, nil), ""
	for i, name := range []string{"small", "medium", "large"} {
		c.add("node-"+name, clusterVat(name, 4*(i+1))+waterlineClasses, "")
		all += clusterVat(name, 4*(i+1))
	}
	c.awaitPlan("dear", c.nodes...)
	alone := rig.New(t, "alone", all+waterlineClasses).Start()
	entries := []*rig.Node{c.nodes[0], alone}
	for _, n := range entries {
		rig.Eventually(t, "the plan has every vat", func() bool { return len(rig.JSON[api.Plan](n, "plan").Shares["dear"]) == 3 })
	}

	// The vats hold some 300 files. Epochs go by the stream too, and not by the clock.
	const files, batch, perEpoch, settled, meanSize = 1000, 8, 24, 450, 80 << 10
	first := time.Now().UTC().Add(-files * time.Hour)
	var spreads [2][]float64
	for next := 0; next < files && !t.Failed(); next += batch {
		var writers sync.WaitGroup
		for i := next; i < next+batch; i++ {
			data := seededBytes(i, 1+i*7919%(2*meanSize))
			req := api.PutRequest{Class: []string{"dear", "cheap"}[i%2], Name: first.Add(time.Duration(i) * time.Hour).Format("20060102-15"), Size: int64(len(data))}
			for _, entry := range entries {
				writers.Go(func() {
					if _, err := entry.Client.Put(t.Context(), req, bytes.NewReader(data)); err != nil {
						t.Error(err)
					}
				})
			}
		}
		writers.Wait()
		for i, entry := range entries {
			// A vat that has just deleted a large file has room, and no waterline.
			if lines := waterlinesOf(t, entry); next >= settled && len(lines) == 3 && slices.Min(lines) > 0 {
				spreads[i] = append(spreads[i], slices.Max(lines)-slices.Min(lines))
			}
			if next%perEpoch == 0 {
				_, err := entry.Client.RunEpoch(t.Context())
				rig.Must(t, err)
			}
		}
	}
	for _, n := range append(c.nodes, alone) {
		n.Check()
	}
	for _, v := range rig.JSON[api.Status](c.nodes[2], "status").Vats {
		if v.UsedBytes < v.CapacityBytes*85/100 || v.UsedBytes > v.CapacityBytes {
			t.Errorf("vat %s holds %d of %d bytes", v.Name, v.UsedBytes, v.CapacityBytes)
		}
	}
	if samples := (files - settled) / batch; len(spreads[0]) < samples/2 || len(spreads[1]) < samples/2 {
		t.Fatalf("all vats were full in only %d and %d of %d samples", len(spreads[0]), len(spreads[1]), samples)
	}
	three, one := stat.Mean(spreads[0], nil), stat.Mean(spreads[1], nil)
	t.Logf("the highest and the lowest waterline were %.2f apart on three nodes, and %.2f on one", three, one)
	// Both are near 0.65, which is nine files. Their difference is 0.1, with a standard deviation of 0.06 even on a busy machine.
	if three > one+0.4 || one > 2 {
		t.Error("the waterlines are too far apart")
	}
}

func waterlinesOf(t *testing.T, n *rig.Node) (lines []float64) {
	status, err := n.Client.Status(t.Context())
	rig.Must(t, err)
	for _, v := range status.Vats {
		lines = append(lines, v.Waterline)
	}
	return lines
}
