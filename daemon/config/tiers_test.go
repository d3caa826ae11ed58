package config

import (
	"strings"
	"testing"
	"time"
)

func TestTiers(t *testing.T) {
	c := mustParse(t, withKeys(`requires = ["safe"]
tiers = [{ requires = ["ssd"], until = "1d" }, { requires = ["hdd"], until = "1w" }, { requires = ["tape"] }]`)).Class("video")
	for labels, want := range map[string]int{"ssd": 0, "hdd": 1, "hdd ssd": 0, "tape": 2, "nfs": -1} {
		words := strings.Fields(labels)
		if got := c.TierOf(words); got != want || c.Accepts("v", words) || c.Accepts("v", append(words, "safe")) != (want >= 0) {
			t.Errorf("a vat labelled %s is in tier %d, want %d, and is acceptable only if it is also safe", labels, got, want)
		}
	}
	const day = 24 * time.Hour
	for age, want := range map[time.Duration]int{-day: 0, day - 1: 0, day: 1, 7 * day: 2, 1000 * day: 2} {
		if got := c.TierAt(age); got != want {
			t.Errorf("at %v data is in tier %d, want %d", age, got, want)
		}
	}
	inline := mustParse(t, withKeys(`tiers = [{ requires = ["ssd"], until = "1d" }, {}]`)).Class("video")
	tables := mustParse(t, withKeys("[[class.tiers]]\nrequires = [\"ssd\"]\nuntil = \"24h\"\n[[class.tiers]]")).Class("video")
	if inline.Fingerprint != tables.Fingerprint || inline.Fingerprint == mustParse(t, withKeys("")).Class("video").Fingerprint || inline.TierOf(nil) != 1 {
		t.Errorf("%+v and %+v should be one class, with every other vat in the last tier", inline, tables)
	}
}

func TestFaultyTiers(t *testing.T) {
	for tiers, want := range map[string]string{
		`[]`:                       "at least two",
		`[{ requires = ["ssd"] }]`: "at least two",
		`[{ requires = ["ssd"] }, { requires = ["hdd"] }]`:                             "tier 1 does not say how long",
		`[{ requires = ["ssd"], until = "1d" }, { until = "2d" }]`:                     "remove its until",
		`[{ requires = ["ssd"], until = "soon" }, {}]`:                                 "not a duration",
		`[{ requires = ["ssd"], until = 0 }, {}]`:                                      "too short",
		`[{ requires = ["ssd"], till = "1d" }, {}]`:                                    `unknown key "till"`,
		`[{ until = "1d" }, { requires = ["hdd"] }]`:                                   "already in tier 1",
		`[{ requires = ["a"], until = "2d" }, { requires = ["b"], until = "1d" }, {}]`: "tier 2 ends no later",
		`[{ requires = ["a"], until = "2d" }, {}]` + "\nmax_age = \"2d\"":              "reaches max_age",
		`["ssd", "hdd"]`: "wrong kind",
	} {
		_, err := Parse("f", []byte(withKeys("tiers = "+tiers)))
		if err == nil || !strings.HasPrefix(err.Error(), "f:7: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q on line 7", tiers, err, want)
		}
	}
}

func TestSpillIsOnUnlessMigrationIsOff(t *testing.T) {
	for keys, want := range map[string]bool{"": true, `mode = "automatic"`: true, `mode = "off"`: false, "spill = false": false, "mode = \"off\"\nspill = true": true} {
		if got := mustParse(t, withKeys("")+"[migration]\n"+keys).Migration.Spill; got != want {
			t.Errorf("with %q, spill is %t", keys, got)
		}
	}
}
