package migration

import (
	"cmp"
	"fmt"
	"math"
)

// modulate scales a candidate's loss by its risk (equations 8, 9 and 11).
// Equation 9 as printed has 1 + exposure, but every row of the paper's Table 2
// follows from the exposure alone, and so does this.
func (c *Candidate) modulate(exposure, sigma, days float64) {
	c.Risk = exposure * 1.65 * sigma * math.Sqrt(days)
	c.ScaledLoss = (1 + c.Risk) * c.Loss
}

// assess sets the schedule's risk: its exposure is equation 10, and its sigma
// that of the load on the vats that it moves data from.
func (m *model) assess(s *schedule) {
	source := make([]bool, len(m.Vats))
	for _, h := range s.hops {
		source[m.units[h.unit].home] = true
	}
	var stored, load, deviation float64
	for i := range m.units {
		if u := &m.units[i]; source[u.home] {
			weight := u.Share * u.throughput * m.service(u, u.home)
			stored, load, deviation = stored+u.Bytes, load+weight, deviation+weight*min(m.Workloads[u.workload].Sigma, 1)
		}
	}
	s.modulate(s.Bytes/stored*s.utilisation, deviation/cmp.Or(load, 1), float64(m.steps())*m.Step/86400)
}

// preferred orders candidates: the lowest scaled loss first, then the fewest bytes.
func preferred(a, b Candidate) int {
	return cmp.Or(cmp.Compare(a.ScaledLoss, b.ScaledLoss), cmp.Compare(a.Bytes, b.Bytes))
}

// choose takes the preferred candidate, if it saves enough.
func (d *Decision) choose(minSaving float64) {
	best := 0
	for i, c := range d.Candidates {
		if preferred(c, d.Candidates[best]) < 0 {
			best = i
		}
	}
	c := d.Candidates[best]
	if saving := 1 - c.ScaledLoss/d.Loss; saving < minSaving {
		d.Reason = fmt.Sprintf("the best plan saves %.0f%% of the utility loss once its risk is counted, and %.0f%% is needed", 100*max(saving, 0), 100*minSaving)
		return
	}
	d.Chosen = best
	d.Reason = fmt.Sprintf("plan %d has the lowest loss once risk is counted, and saves %.0f%% of the utility loss", best+1, 100*(1-c.Loss/d.Loss))
}
