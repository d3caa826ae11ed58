package daemon

import (
	"fmt"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/readload"
)

func TestMigrateAndDrainBetweenNodes(t *testing.T) {
	a, b, c := startCluster(t, `device = { seek = "1ms", bandwidth = "100MB/s" }`)
	b.fill("v/far", 8)
	b.settle()
	b.node.planner.Levels.Restart("b1")
	var m api.Migration
	eventually(t, "a third node starts a migration", func() bool {
		overload := readload.Load{Reads: map[string]readload.Reads{"far": {Undated: readload.Bulk(120e6)}}}
		for range 1000 { // they outweigh whatever else the machine's disk is doing
			b.node.planner.Levels.Sample("b1", overload, time.Second, time.Hour)
			c.node.planner.Levels.Sample("c1", readload.Load{}, time.Second, time.Hour)
		}
		var err error
		m, err = a.Migrate(a.ctx, api.MigrateRequest{})
		must(t, err)
		return m.Chosen > 0
	})
	if move := moveEnd(t, a.Client, m.Moves[0].ID); move.State != api.MoveDone || move.Node != "b" || len(c.files("v")) != 4 || len(b.files("v")) != 4 {
		t.Fatalf("%+v left %q", move, b.files("v"))
	}
	if rest := c.node.moves.Mover.Rest("c1", "far"); !rest.Pinned {
		t.Error("the data may move straight back")
	}

	if _, move := a.moveDrain(api.DrainRequest{Vat: "b1"}); move.State != api.MoveDone || len(c.files("v")) != 8 {
		t.Fatalf("got %+v", move)
	}
	for i := range 8 {
		if data, err := clusterGet(a, api.GetRequest{Class: "far", Name: fmt.Sprint(i)}); len(data) != 100*kib {
			t.Errorf("read %d bytes of object %d: %v", len(data), i, err)
		}
	}
	must(t, a.Undrain(a.ctx, api.UndrainRequest{Vat: "b1"}))
	b.awaitState("b1", api.StateOK)
}
