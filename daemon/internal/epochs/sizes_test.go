package epochs

import (
	"fmt"
	"testing"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
)

func TestAReportKnowsOfFloorsAndCaps(t *testing.T) {
	for _, c := range []struct {
		floor, limit int64
		want         string
	}{
		{0, 0, "30; 0 [{c 10 100} {c 20 100}]; 0 [{c 20 100}]"},
		{150, 0, "100; 50 [{c 10 100} {c 20 50}]; 50 [{c 20 50}]"},
		{0, 300, "30; 0 [{c 0 50} {c 10 50} {c 20 100}]; 0 [{c 20 100}]"},
		{1000, 0, "100; 200 []; 100 []"},
	} {
		row := func(value float64) cluster.Stored { return cluster.Stored{Class: "c", Value: value, Bytes: 100} }
		r := cluster.Report{Vats: []cluster.VatReport{{Capacity: 500, Stored: []cluster.Stored{row(10), row(20)}}, {Capacity: 500, Stored: []cluster.Stored{row(20)}}}}
		class := cluster.ClassReport{Name: "c", Value: 30, Incoming: 50, StoredBytes: 300}
		applySizes(&r, &class, &config.Class{MinSize: c.floor, MaxSize: c.limit}, 300)
		got := fmt.Sprint(class.Value)
		for _, v := range r.Vats {
			got += fmt.Sprintf("; %d %v", v.Undeletable, v.Stored)
		}
		if got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
