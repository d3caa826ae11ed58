package rules

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/store"
)

func TestHarmOfAChange(t *testing.T) {
	const classes = `
[[class]]
name = "gold"
curve = { points = [["0s", 90], ["10d", 10]] }
max_age = "90d"
[[class]]
name = "tin"
curve = { points = [["0s", 50], ["10d", 30]] }`
	// Gold is a small part of the vat, so that no measure of the whole would notice.
	gold, tin := group(store.Label{Class: "gold"}, 0, hour), group(store.Label{Class: "tin"}, slices.Repeat([]time.Duration{0}, 50)...)
	for _, c := range []struct {
		old, new string
		after    time.Duration
		want     string
	}{
		{`"90d"`, `"90m"`, 24 * hour, "max_age would delete 2.0 MiB of the 2.0 MiB of class gold"},
		{`"90d"`, `"80d"`, 24 * hour, ""},
		{`"90d"`, `"80d"`, 100 * 24 * hour, ""}, // the old one would take them too
		{`["10d", 10]`, `["10m", 10]`, 24 * hour, "of class gold deleted before data"},
		{`["10d", 10]`, `["9d", 10]`, 24 * hour, ""},
		{`["0s", 50], ["10d", 30]`, `["0s", 95], ["10d", 93]`, 24 * hour, "of class gold deleted before data"},
		{`["0s", 50]`, `["0s", 55]`, 24 * hour, ""},
	} {
		cfg := parse(t, strings.Replace(classes, c.old, c.new, 1))
		change := Change{Config: cfg, Before: LimitsOf(parse(t, classes)), After: LimitsOf(cfg)}
		if got := change.Harm(&store.Totals{Groups: []store.Group{gold, tin}}, start.Add(c.after)); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s to %s after %v: got %q, want %q", c.old, c.new, c.after, got, c.want)
		}
	}

	renamed := parse(t, strings.Replace(classes, "gold", "gilt", 1))
	change := Change{Config: renamed, Before: LimitsOf(parse(t, classes)), After: LimitsOf(renamed), BytesBefore: map[string]int64{"gold": 2 * mib, "tin": 50 * mib}}
	for taker, want := range map[string]string{"tin": "it would hand 2.0 MiB of the 2.0 MiB of class gold to class tin", "gilt": "", "": ""} {
		gold.Class = taker
		if got := change.Harm(&store.Totals{Groups: []store.Group{gold, tin}}, start.Add(24*hour)); got != want {
			t.Errorf("with gold's files of class %q: got %q, want %q", taker, got, want)
		}
	}
}
