package main

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/capacity"
	"github.com/vatd-project/vatd/policy/device"
)

// A class with busy young data and a long idle tail is cheapest on two tiers.
func TestSizeLiveSplitsAClassIntoTiers(t *testing.T) {
	s := &sizeRun{requestSize: 4096, options: capacity.Options{MaxUtilization: 0.8}, devices: []capacity.Device{
		{Name: "ssd", Model: device.Model{Seek: 1e-4, Bandwidth: 500e6}, Capacity: 1e12, Price: 200},
		{Name: "hdd", Model: device.Model{Seek: 8e-3, Bandwidth: 200e6}, Capacity: 10e12, Price: 200},
	}}
	objects, err := s.newTable()
	if err != nil {
		t.Fatal(err)
	}
	live, err := objects.addUsage(api.Usage{Bands: []api.UsageBand{
		{Vat: "a", Class: "logs", MinAge: 3600, MaxAge: 86400, Files: 1e6, Bytes: 30e12},
		{Vat: "a", Class: "logs", MaxAge: 3600, Files: 1e3, Bytes: 0.4e12, WriteLoad: 500 * 4096},
		{Vat: "b", Class: "logs", MaxAge: 3600, Files: 1e3, Bytes: 0.4e12, ReadLoad: 500 * 4096},
	}})
	if err != nil || len(live.Bands) != 2 {
		t.Fatal(live, err)
	}
	result := &sizeResult{}
	plan, err := s.plan(t.Context(), objects.workload, result)
	if err != nil {
		t.Fatal(err)
	}
	if err := s.advise(t.Context(), live, plan); err != nil {
		t.Fatal(err)
	}
	var text bytes.Buffer
	live.print(&text, result)
	// Split, it takes 1 ssd and 3 hdd. Whole, 1000 requests a second of 8.02 ms need 11 hdd at 80%.
	if plan.Cost != 800 || live.Bands[0].Device != "ssd" || live.Bands[1].Device != "hdd" ||
		!strings.Contains(text.String(), "Whole classes would need 11 hdd: cost 2200") || live.Requires["logs"][0] != "hdd" {
		t.Errorf("cost %v\n%s", plan.Cost, &text)
	}
	_, lines, _ := strings.Cut(text.String(), "sections:")
	cfg, err := config.Parse("f", []byte("[[vat]]\nname = 'v'\npath = '/v'\n[[class]]\nname = 'logs'\ncurve = { shape = 'constant', initial = 1 }"+lines))
	want := []config.Tier{{Requires: []string{"ssd"}, Until: time.Hour}, {Requires: []string{"hdd"}}}
	if err != nil || !reflect.DeepEqual(cfg.Classes[0].Tiers, want) {
		t.Errorf("the lines are %s (%v)", lines, err)
	}
	if tiers := classTiers(append(live.Bands, sizeBand{Class: "logs", Device: "ssd"})); tiers != nil {
		t.Errorf("data returns to a tier in %v", tiers)
	}
}

func TestSizeLiveUsesMeasuredRequests(t *testing.T) {
	usage := api.Usage{Bands: []api.UsageBand{
		{Vat: "a", Class: "db", MaxAge: 3600, Files: 1, Bytes: 1e9, ReadLoad: 60 * 4096, ReadRequests: 60},
		{Vat: "nfs", Class: "db", MaxAge: 3600, Files: 1, Bytes: 1e9, ReadLoad: 2 << 20},
	}}
	for given, want := range map[bool]float64{false: 60 + 2, true: 60.0/256 + 2} {
		s := &sizeRun{requestSize: 1 << 20, hasRequestSize: given, devices: []capacity.Device{
			{Name: "hdd", Model: device.Model{Seek: 0.01, Bandwidth: 100e6}, Capacity: 1e12, Price: 200}}}
		objects, err := s.newTable()
		if err != nil {
			t.Fatal(err)
		}
		live, err := objects.addUsage(usage)
		if err != nil || live.Bands[0].object.Rate != want {
			t.Errorf("with --request-size %t: %+v, %v; want %g requests a second", given, live, err, want)
		}
	}
}
