package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

// classTier is an element of a class's tiers key.
type classTier struct {
	Requires []string `json:"requires"`
	Until    float64  `json:"until,omitempty"` // seconds
}

// classTiers says in tiers where a plan puts the sorted bands. It returns nil
// if data would have to come back to a device, which tiers cannot say.
func classTiers(bands []sizeBand) map[string][]classTier {
	all := map[string][]classTier{}
	for i, b := range bands {
		tiers := all[b.Class]
		if len(tiers) > 0 && bands[i-1].Device == b.Device {
			continue
		} else if slices.ContainsFunc(tiers, func(t classTier) bool { return t.Requires[0] == b.Device }) {
			return nil
		} else if len(tiers) > 0 {
			tiers[len(tiers)-1].Until = bands[i-1].MaxAge
		}
		all[b.Class] = append(tiers, classTier{Requires: []string{b.Device}})
	}
	return all
}

// tiersLine is the line of configuration for a class: requires, if it has one tier.
func tiersLine(tiers []classTier) string {
	var tables []string
	for _, t := range tiers {
		labels, _ := json.Marshal(t.Requires) // a JSON array of strings is also TOML, and cannot fail
		keys := "requires = " + string(labels)
		if len(tiers) == 1 {
			return keys
		} else if t.Until > 0 {
			keys += fmt.Sprintf(", until = %q", cli.Seconds(t.Until))
		}
		tables = append(tables, "{ "+keys+" }")
	}
	return "tiers = [" + strings.Join(tables, ", ") + "]"
}
