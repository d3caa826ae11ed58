package rules

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
)

// Limits is what a configuration says of how long each class's files stay. It is
// stored, so that a change that comes with a restart can be weighed too.
type Limits map[string]ClassLimits

// ClassLimits is one class's part of Limits.
type ClassLimits struct {
	MaxAge time.Duration `json:"max_age_ns,omitempty"`
	// Values are those of its curve at the age 0, and then from a second on at ages that double every second step.
	Values []float32 `json:"values"`
}

// curveSamples reaches to over a century.
const curveSamples = 66

// LimitsOf reads a configuration.
func LimitsOf(cfg *config.Config) Limits {
	limits := Limits{}
	for _, c := range cfg.Classes {
		values := []float32{float32(c.Curve.Value(0))}
		for i := range curveSamples - 1 {
			values = append(values, float32(c.Curve.Value(time.Duration(math.Exp2(float64(i)/2)*float64(time.Second)))))
		}
		limits[c.Name] = ClassLimits{c.MaxAge, values}
	}
	return limits
}

// step is a file's value at an age, in a Stock's steps.
func (c ClassLimits) step(age time.Duration) int {
	at := 0.0
	if age >= time.Second {
		at = min(1+2*math.Log2(age.Seconds()), float64(len(c.Values)-1))
	}
	below, above := float64(c.Values[int(at)]), float64(c.Values[int(math.Ceil(at))])
	return int(math.Round(stepsPerPoint * (below + (above-below)*(at-math.Floor(at)))))
}

func (c ClassLimits) equal(other ClassLimits) bool {
	return c.MaxAge == other.MaxAge && slices.Equal(c.Values, other.Values)
}

// A Change is a new configuration beside the last one that was accepted for a vat.
type Change struct {
	Config        *config.Config
	Before, After Limits // Before is nil if it is not known
	// BytesBefore is what each class had before files were labelled anew; nil if they were not.
	BytesBefore map[string]int64
	// OldestBefore is the date of each class's oldest file then, in Unix nanoseconds.
	OldestBefore map[string]int64
}

// Harm says in a sentence how a change would cost more than confirm_above of any
// one class on a vat; "" if it would not.
func (c Change) Harm(totals *store.Totals, now time.Time) string {
	type loss struct{ bytes, expired, demoted int64 }
	losses, bytes := map[string]loss{}, map[string]int64{}
	before, after := c.ranks(c.Before, totals, now), c.ranks(c.After, totals, now)
	for lot := range Lots(c.Config, totals, now) {
		l, was, age := losses[lot.Class], c.Before[lot.Class], now.Sub(time.Unix(0, lot.Oldest))
		ageBefore := min(age, now.Sub(time.Unix(0, c.OldestBefore[lot.Class]))) // less if it has been given another date
		switch {
		case lot.Held:
		// Files that were labelled anew may have had another class or date, under which they had not expired.
		case lot.Expired && (was.MaxAge == 0 || age < was.MaxAge || c.BytesBefore != nil):
			l.expired += lot.Bytes
		case was.Values != nil && before.of(lot.Class, was.step(ageBefore))-after.of(lot.Class, c.After[lot.Class].step(age)) > harmfulFall:
			l.demoted += lot.Bytes
		}
		l.bytes += lot.Bytes
		losses[lot.Class], bytes[lot.Class] = l, l.bytes
	}
	for _, class := range slices.Sorted(maps.Keys(losses)) {
		if l := losses[class]; c.much(l.expired, l.bytes) {
			return fmt.Sprintf("its max_age would delete %s of the %s of class %s", Size(l.expired), Size(l.bytes), class)
		} else if c.much(l.expired+l.demoted, l.bytes) {
			return fmt.Sprintf("its curves or dates would have %s of the %s of class %s deleted before data that it used to outlast", Size(l.expired+l.demoted), Size(l.bytes), class)
		}
	}
	return c.takeover(bytes)
}

func (c Change) much(part, whole int64) bool {
	return float64(part) > c.Config.Node.ConfirmAbove*float64(whole)
}

// takeover finds a class whose files have gone to others that treat them differently.
func (c Change) takeover(bytes map[string]int64) string {
	for _, loser := range slices.Sorted(maps.Keys(c.BytesBefore)) {
		had, gained, takers := c.BytesBefore[loser], int64(0), []string{}
		if !c.much(had-bytes[loser], had) {
			continue
		}
		for class, has := range bytes {
			if has > c.BytesBefore[class] && !c.After[class].equal(c.Before[loser]) {
				gained, takers = gained+has-c.BytesBefore[class], append(takers, class)
			}
		}
		if taken := min(gained, had-bytes[loser]); c.much(taken, had) {
			return fmt.Sprintf("it would hand %s of the %s of class %s to class %s", Size(taken), Size(had), loser, slices.Min(takers))
		}
	}
	return ""
}

// harmfulFall is the share of the other classes' data by which a file must fall in the order of deletion to count as lost.
const harmfulFall = 0.25

// ranks holds bytes by value: each class's, and under "" those of all.
type ranks map[string]*[stockSteps]float64

// ranks counts what the vat has, and as much again in new data of every class: a
// file that falls below what is still to come goes as surely as one that falls below what is there.
func (c Change) ranks(limits Limits, totals *store.Totals, now time.Time) ranks {
	r := ranks{"": {}}
	add := func(class string, age time.Duration, bytes int64) {
		if c.Before[class].Values == nil {
			return // a new class takes nothing from the order of the others
		} else if r[class] == nil {
			r[class] = &[stockSteps]float64{}
		}
		step := limits[class].step(age)
		r[class][step] += float64(bytes)
		r[""][step] += float64(bytes)
	}
	for lot := range Lots(c.Config, totals, now) {
		add(lot.Class, now.Sub(time.Unix(0, lot.Oldest)), lot.Bytes)
	}
	for class := range c.After {
		add(class, 0, totals.Bytes()/int64(len(c.After)))
	}
	return r
}

// of is the share of the other classes' bytes that go before a file of that class and value.
func (r ranks) of(class string, step int) float64 {
	var below, all float64
	for i, bytes := range r[""] {
		bytes -= r[class][i]
		all += bytes
		if i < step {
			below += bytes
		} else if i == step {
			below += bytes / 2
		}
	}
	return below / max(all, 1)
}
