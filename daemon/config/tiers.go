package config

import (
	"fmt"
	"slices"
	"time"
)

// A Tier is the vats on which a class's data spends one part of its life.
type Tier struct {
	Requires []string
	// Until is the age at which data goes on to the next tier. It is 0 for the last.
	Until time.Duration
}

type tierSection struct {
	Requires []string `toml:"requires"`
	Until    scalar   `toml:"until"`
}

// TierOf returns the first tier, from 0, that a vat with these labels belongs to,
// or -1. A class without tiers has every vat in tier 0.
func (c *Class) TierOf(labels []string) int {
	if len(c.Tiers) == 0 {
		return 0
	}
	return slices.IndexFunc(c.Tiers, func(t Tier) bool { return hasAll(labels, t.Requires) })
}

// TierAt returns the tier in which data of that age belongs.
func (c *Class) TierAt(age time.Duration) int {
	return max(slices.IndexFunc(c.Tiers, func(t Tier) bool { return t.Until == 0 || age < t.Until }), 0)
}

func hasAll(labels, required []string) bool {
	return !slices.ContainsFunc(required, func(label string) bool { return !slices.Contains(labels, label) })
}

const tiersExample = `tiers = [{ requires = ["ssd"], until = "1d" }, { requires = ["hdd"] }]`

func (d *document) readTiers(key string, class *Class, sections []tierSection) {
	if sections != nil && len(sections) < 2 {
		d.fail(key, "tiers needs at least two; write it like %s, or use requires for one kind of vat", tiersExample)
		return
	}
	for i, s := range sections {
		before, last := len(d.problems), i == len(sections)-1
		tier := Tier{Requires: s.Requires, Until: d.duration(fmt.Sprintf("%s.%d.until", key, i), s.Until, 0, time.Millisecond)}
		wider := slices.IndexFunc(class.Tiers, func(t Tier) bool { return hasAll(tier.Requires, t.Requires) })
		switch {
		case len(d.problems) > before:
		case last && s.Until.set:
			d.fail(key, "the last tier has no next one to pass data to; remove its until, and set max_age to delete by age")
		case !last && !s.Until.set:
			d.fail(key, "tier %d does not say how long data stays; add until, like %s", i+1, tiersExample)
		case !last && i > 0 && tier.Until <= class.Tiers[i-1].Until:
			d.fail(key, "tier %d ends no later than tier %d; until is the data's age, so make each one longer than the one before", i+1, i)
		case class.MaxAge > 0 && tier.Until >= class.MaxAge:
			d.fail(key, "data reaches max_age before it leaves tier %d; lower until or raise max_age", i+1)
		case wider >= 0:
			d.fail(key, "every vat of tier %d is already in tier %d; give each tier a label of its own in requires", i+1, wider+1)
		}
		class.Tiers = append(class.Tiers, tier)
	}
}

// tierTerms spells out the tiers for a fingerprint. It is "" if there are none.
func (c *Class) tierTerms() (terms string) {
	for _, t := range c.Tiers {
		terms += fmt.Sprintf(" tier=%q,%d", slices.Sorted(slices.Values(t.Requires)), t.Until)
	}
	return terms
}
