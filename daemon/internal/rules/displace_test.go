package rules

import (
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
)

func TestMayDisplace(t *testing.T) {
	// 100 MiB of gold, written half an hour apart. It is looked at when the oldest is 60 hours old, and worth 30.
	var written []time.Duration
	for i := range 100 {
		written = append(written, time.Duration(i)*hour/2)
	}
	stock := TakeStock(twoClasses(t), &store.Totals{Groups: []store.Group{group(store.Label{Class: "gold"}, written...)}}, start.Add(60*hour), nil)
	// reserve frees so much, and keeps it for unwritten data of that value.
	reserve := func(value float64, mibs int64) func(*Supply) {
		return func(s *Supply) {
			s.Quota, s.Need.Own.List = s.Quota+mibs*mib, []Demand{{Value: value, Unwritten: mibs * mib}}
		}
	}
	closer := ErrLookCloser.Error()
	for _, c := range []struct {
		name  string
		write Write
		mib   int64
		edit  func(*Supply)
		want  string // a part of the error
	}{
		{name: "room to spare", write: Write{Value: 1, NoDelete: true}, mib: 5, edit: func(s *Supply) { s.Quota += 5 * mib }},
		{name: "cheaper data, within the headroom", write: Write{Value: 65}, mib: 5},
		{name: "a few cheaper files may all be open", write: Write{Value: 50}, mib: 5, want: closer},
		{name: "a cheaper reservation is no obstacle", write: Write{Value: 90, NoDelete: true}, mib: 5, edit: reserve(50, 20)},
		{name: "a dearer one is", write: Write{Value: 40, NoDelete: true}, mib: 5, edit: reserve(50, 20), want: "without deleting"},
		{name: "pipes and reservations share one bound", write: Write{Value: 50, Unsized: true}, mib: 5, edit: reserve(50, 30), want: "length is unknown"},
		{name: "room that drafts may have taken during statfs", write: Write{Value: 65}, mib: 5, edit: func(s *Supply) { s.Unsure = s.Disk - 4*mib }, want: closer},
		{name: "beyond the headroom", write: Write{Value: 50}, mib: 11, want: closer},
		{name: "too little that is cheaper", write: Write{Value: 31}, mib: 5, want: closer},
		{name: "below the waterline", write: Write{Value: 29}, mib: 1, want: "data worth 30 for data worth 29"},
		{name: "no deleting", write: Write{Value: 99, NoDelete: true}, mib: 1, want: "without deleting"},
		{name: "larger than the vat", write: Write{Value: 99}, mib: 101, want: "can hold at most 100 MiB"},
		{name: "a huge reservation", write: Write{Value: 99, ReservationOnly: true}, mib: 34, want: "will not delete for more"},
		{name: "a long pipe", write: Write{Value: 99, Unsized: true, Granted: 33 * mib}, mib: 1, edit: reserve(99, 33), want: "length is unknown"},
		{name: "closed", write: Write{Value: 99}, edit: func(s *Supply) { s.State = State{Name: api.StateMissing} }, want: "is missing"},
		{name: "the headroom bridges a scan", mib: 10, edit: func(s *Supply) { s.State = State{Name: api.StateScanning, Open: true} }},
		{name: "but no more", mib: 11, edit: func(s *Supply) { s.State = State{Name: api.StateScanning, Open: true} }, want: "is scanning"},
		{name: "out of inodes", write: Write{Value: 99}, edit: func(s *Supply) { s.SpareInodes = -1 }, want: closer},
	} {
		s := Supply{State: State{Name: api.StateOK, Open: true, MayDelete: true}, Room: fullRoom, Stock: &stock, Usable: 100 * mib, Waterline: 30}
		if c.edit != nil {
			c.edit(&s)
		}
		s.Need.Base, s.Need.Own.MaxUnwritten = s.Shortage(), MaxUnwritten(s.Usable)
		if _, err := MayDisplace(c.write, c.mib*mib, &s); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}

func TestNeedDependsOnTheValueOfWhatWouldGo(t *testing.T) {
	need := Exactly(Shortage{Quota: 1, Disk: -1000})
	need.Own = Demands{MaxUnwritten: 100, List: []Demand{{Value: 90, Drafted: 10, Unwritten: 20}, {Value: 50, Unwritten: 900}, {Value: 30, Owed: 5}}}
	for value, want := range map[float64]int64{10: 1 + 10 + 100, 50: 1 + 10 + 100 - 5, 51: 1 + 10 + 20 - 5, 91: 1 - 5} {
		if got := need.At(value).Quota; got != want {
			t.Errorf("for a file worth %v the shortage is %d, want %d", value, got, want)
		}
	}
}

func TestMaxUnwrittenIsSmallOnRealDisks(t *testing.T) {
	for usable, want := range map[int64]int64{30 * mib: 10 * mib, 40 << 30: 4 << 30, 20 << 40: 1 << 40} {
		if got := MaxUnwritten(usable); got != want {
			t.Errorf("on %s it is %s, want %s", Size(usable), Size(got), Size(want))
		}
	}
}
