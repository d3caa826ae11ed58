package cluster

import (
	"encoding/json"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// format1.json holds the keys of a running cluster of nodes a and b.
func TestFormat1IsStillRead(t *testing.T) {
	t.Parallel()
	var keys map[string][]byte
	check(t, json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &keys))

	report := must(parseParcel(keys["/vatd/reports/b"]))
	got, _, err := decodeReport("b", must(report.open(t.Context(), nil, "")))
	check(t, err)
	want := newMember("b").report
	want.Vats[0].Stored = []Stored{{"video", 37.5, 4096}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("the report reads as %+v", got)
	}
	if classes := must(unpackJSON[Fingerprints](keys["/vatd/classes/b"])); classes["video"] != "1" {
		t.Errorf("the classes read as %v", classes)
	}

	url := etcdtest.New(t).URL
	client := etcdtest.Client(t, url)
	for _, key := range []string{"format", "live/nodes/a", "live/nodes/b", "live/round", "live/plan"} { // those with no lease
		must(client.Put(t.Context(), "/vatd/"+key, string(keys["/vatd/"+key])))
	}
	c := join(t, url, "c")
	plan := c.awaitPlanFor(t, "c")
	var stored *Plan
	c.with(func() { stored = c.plans[0] })
	if stored.Leader != "a" || stored.Placement.Shares["video"]["b1"] == 0 || plan.Epoch <= stored.Epoch || !slices.Equal(plan.Missing, []string{"a", "b"}) {
		t.Errorf("the stored plan reads as %+v, and is followed by %+v", stored, plan)
	}
	if b := c.Members().Nodes[1]; b.Address != "b:7460" || b.Vats[0].Name != "b1" || b.Alive {
		t.Errorf("node b reads as %+v", b)
	}
}

func TestOtherFormatsAreRefused(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	client := etcdtest.Client(t, url)
	for stored, want := range map[string]string{"2": "have format 2, and this vatd reads only up to 1", "yaml": "are not vatd's"} {
		before := must(client.Put(t.Context(), "/vatd/format", stored)).Header.Revision
		a := newNode(url, "a").start(t)
		eventually(t, "the node says "+want, func() bool { return strings.Contains(a.Status().Degraded, want) })
		a.stop()
		if must(client.Get(t.Context(), "any")).Header.Revision != before {
			t.Error("the node wrote to keys that it cannot read")
		}
	}
}
