package rules

import (
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// fullRoom is a vat of 110 MiB with exactly its headroom of 10 MiB free.
var fullRoom = Room{Capacity: 110 * mib, Headroom: 10 * mib, DiskHeadroom: 10 * mib, Block: 4096, Quota: 10 * mib, Disk: 500 * mib, SpareInodes: 1000, FreeInodes: 2000}

func TestNextState(t *testing.T) {
	for _, c := range []struct {
		name            string
		edit            func(*Vat)
		want            api.State
		open, mayDelete bool
	}{
		{"full and sound", func(*Vat) {}, api.StateOK, true, true},
		{"short, with files to delete", func(v *Vat) { v.Quota = 0 }, api.StateOK, true, true},
		{"short, with none", func(v *Vat) { v.Quota, v.Exhausted = 0, true }, api.StateFull, true, true},
		{"read-only comes first", func(v *Vat) { v.WhyReadOnly, v.Known = "it is mounted so", false }, api.StateReadOnly, false, false},
		{"first scan", func(v *Vat) { v.Known = false }, api.StateScanning, false, false},
		{"first scan of a whole disk", func(v *Vat) { v.Known, v.RoomKnown = false, true }, api.StateScanning, true, false},
		{"a mild change", func(v *Vat) { v.LimitsChanged, v.Quota = true, -10*mib }, api.StateOK, true, true},
		{"a drastic change", func(v *Vat) { v.LimitsChanged, v.Quota = true, -60*mib }, api.StateNeedsConfirm, true, false},
		{"as drastic, with no change", func(v *Vat) { v.Quota = -60 * mib }, api.StateOK, true, true},
		{"a change that expires most", func(v *Vat) { v.LimitsChanged, v.ExpiredBytes = true, 60*mib }, api.StateNeedsConfirm, true, false},
		{"a change that harms one class", func(v *Vat) { v.LimitsChanged, v.Harm = true, "it is harmful" }, api.StateNeedsConfirm, true, false},
		{"shrunk by an open file", func(v *Vat) { v.Quota, v.Open = 0, OpenFiles{95 * mib, "log", true} }, api.StateCrowded, false, true},
		{"not freeing", func(v *Vat) { v.NotFreeing = true }, api.StateNotFreeing, false, false},
		{"shrunk to a fifth", func(v *Vat) { v.Disk, v.Usable = 0, 20*mib }, api.StateOK, true, true},
		{"shrunk to a tenth", func(v *Vat) { v.Disk, v.Usable = 0, 10*mib }, api.StateCrowded, false, false},
		{"inodes taken by others", func(v *Vat) { v.SpareInodes = -95 }, api.StateCrowded, false, false},
	} {
		v := Vat{Name: "v", Room: fullRoom, Usable: 100 * mib, ManagedBytes: 100 * mib, ManagedFiles: 100, Inodes: 1000, Known: true, ConfirmAbove: 0.5}
		c.edit(&v)
		if got := NextState(&v); got.Name != c.want || got.Open != c.open || got.MayDelete != c.mayDelete ||
			got.MayExpire != (c.mayDelete || c.want == api.StateCrowded || c.want == api.StateNotFreeing) || (got.Detail == "") != (c.want == api.StateOK) {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestEventsBetweenMeasures(t *testing.T) {
	ok, missing := State{Name: api.StateOK, Open: true}, State{Name: api.StateMissing}
	avoided := Events{AvoidUntil: start.Add(30 * time.Second)}
	for _, c := range []struct {
		from   State
		events Events
		after  time.Duration
		want   api.State
	}{
		{ok, avoided, 29 * time.Second, api.StateAvoided},
		{ok, avoided, 30 * time.Second, api.StateOK},
		{missing, avoided, 0, api.StateMissing},
		{ok, Events{Draining: true, AvoidUntil: avoided.AvoidUntil}, 0, api.StateDraining},
		{ok, Events{BlockedFor: hour, StallAfter: hour}, 0, api.StateOK},
		{missing, Events{BlockedFor: hour + 1, StallAfter: hour, Draining: true}, 0, api.StateStalled},
	} {
		if got := c.from.After(c.events, "v", start.Add(c.after)); got.Name != c.want || got.Open != (c.want == api.StateOK) {
			t.Errorf("%s with %+v after %v: got %+v", c.from.Name, c.events, c.after, got)
		}
	}
}
