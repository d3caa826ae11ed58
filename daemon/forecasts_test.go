package daemon

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/store"
)

// The class has arrived in a burst at this time on each of the last days, and is quiet now.
func TestEpochPlansForTheForecast(t *testing.T) {
	t.Parallel()
	b := newBench(t, moveVat("a", `capacity = "1GiB"`)+moveClasses).mark()
	state, err := store.Open(b.path("state"))
	must(t, err)
	history, now := store.NewTable[api.Epoch](state, "history"), time.Now()
	for back := 6*12 - 1; back >= 0; back-- { // two hours each
		e := api.Epoch{Time: now.Add(-time.Duration(2*back) * time.Hour).Truncate(30 * time.Minute), Duration: 7200,
			Classes: []api.EpochClass{{Name: "gold", ArrivedBytes: 7200}}}
		if back%12 == 11 {
			e.Classes[0].ArrivedBytes *= 1000
		}
		must(t, history.Append(e, 1000))
	}
	must(t, state.Close())
	b.start()
	eventually(t, "the plan expects the burst", func() bool {
		_, err := b.RunEpoch(b.ctx)
		must(t, err)
		text, err := b.PlanState(b.ctx)
		must(t, err)
		var state placement.State
		must(t, json.Unmarshal(text, &state))
		return state.Classes[0].Incoming > 0.9*1000*1800 && state.Classes[0].Incoming < 1.1*1000*1800
	})

	b.stop()
	state, err = store.Open(b.path("state"))
	must(t, err)
	defer state.Close()
	steps := 0
	must(t, store.NewTable[api.Epoch](state, "traffic").Backward(func(api.Epoch) bool { steps++; return true }))
	if steps == 0 {
		t.Error("the half hour in which the daemon stopped is not stored")
	}
}
