package advisor

import (
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/migration"
)

// Decide plans a migration over all nodes' vats. It returns the chosen plan's orders, by node.
func Decide(vats []Vat, maxRate float64, atOnce bool, now time.Time) (api.Migration, map[string][]mover.Order, error) {
	out := api.Migration{Window: (Steps * Step).Seconds(), Candidates: []api.MigrationCandidate{}}
	seen := map[string]bool{}
	vats = slices.DeleteFunc(slices.Clone(vats), func(v Vat) bool {
		if v.Bandwidth == 0 {
			out.Unmodelled = append(out.Unmodelled, v.Name)
		}
		twice := seen[v.Name]
		seen[v.Name] = true
		return v.Bandwidth == 0 || twice
	})
	state, origins := newState(vats, maxRate)
	d, err := migration.Plan(state)
	if err != nil {
		return out, nil, err
	}
	out.MaxUtility, out.Loss, out.Chosen, out.Reason = d.MaxUtility, d.Loss, d.Chosen+1, d.Reason
	for _, c := range d.Candidates {
		candidate := api.MigrationCandidate{Bytes: int64(c.Bytes), Start: now.Add(seconds(c.Start)).UTC(), Duration: c.Finish - c.Start,
			Loss: c.Loss, Risk: c.Risk, ScaledLoss: c.ScaledLoss}
		for _, m := range c.Moves {
			candidate.Moves = append(candidate.Moves, api.PlannedMove{Class: m.Class, From: m.From, To: m.To, Bytes: int64(m.Bytes)})
		}
		out.Candidates = append(out.Candidates, candidate)
	}
	if d.Chosen < 0 {
		return out, nil, nil
	}
	c := d.Candidates[d.Chosen]
	for _, r := range c.Rates {
		i := slices.IndexFunc(state.Workloads, func(w migration.Workload) bool { return w.Class == r.Class && w.Vat == r.Vat })
		size := state.Workloads[i].RequestSize
		out.Rates = append(out.Rates, api.SuggestedRate{Class: r.Class, Vat: r.Vat, Demand: r.Demand * size, Suggested: r.Suggested * size})
	}
	if atOnce {
		c.Start = 0
	}
	return out, orders(c, origins, now), nil
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// An origin is where one of the planner's workloads came from.
type origin struct {
	*Vat
	*Workload
}

func newState(vats []Vat, maxRate float64) (migration.State, []origin) {
	state := migration.State{Step: Step.Seconds(), MaxSpeed: maxRate}
	// A class has one priority, however many vats it is on.
	total := map[string]float64{}
	for _, v := range vats {
		for _, w := range v.Workloads {
			total[w.Class] += floats.Sum(w.Reads)
		}
	}
	var origins []origin
	for i := range vats {
		v := &vats[i]
		vat := migration.Vat{Name: v.Name, Device: device.Model{Seek: v.Seek, Bandwidth: v.Bandwidth}, Free: float64(v.Room),
			Busy: slices.Repeat([]float64{v.Writing}, Steps)}
		for value, bytes := range v.Deletable {
			vat.Deletable = append(vat.Deletable, migration.Tranche{Value: float64(value), Bytes: float64(bytes)})
		}
		state.Vats = append(state.Vats, vat)
		for j := range v.Workloads {
			w := &v.Workloads[j]
			workload := migration.Workload{Class: w.Class, Vat: v.Name, Sigma: w.Sigma, RequestSize: w.RequestSize, Latency: w.SLO,
				Priority: w.Priority * floats.Sum(w.Reads) / total[w.Class], Demand: floats.ScaleTo(make([]float64, len(w.Reads)), 1/w.RequestSize, w.Reads)}
			for k := range vats {
				if to := &vats[k]; to.Open && to.Accepts(w.Class) && !slices.Contains(w.NotTo, to.Name) {
					workload.Targets = append(workload.Targets, to.Name)
				}
			}
			stuck := w.Pinned || !v.Open && v.State != api.StateFull && v.State != api.StateAvoided
			for _, c := range w.Cohorts {
				workload.Cohorts = append(workload.Cohorts, migration.Cohort{Bytes: float64(c.Bytes), Value: c.Value, Lifetime: c.Lifetime, Pinned: stuck})
			}
			state.Workloads, origins = append(state.Workloads, workload), append(origins, origin{v, w})
		}
	}
	return state, origins
}

// orders gives each move its own start, so that they follow one another as planned though different nodes make them.
func orders(c migration.Candidate, origins []origin, now time.Time) map[string][]mover.Order {
	byNode, at := map[string][]mover.Order{}, c.Start
	for _, m := range c.Moves {
		from, step := origins[m.Workload], min(int(at/Step.Seconds()), Steps-1)
		o := mover.Order{Kind: api.MoveMigration, Class: m.Class, From: m.From, To: m.To, Start: now.Add(seconds(at)),
			Speeds: c.Speeds[step:], Step: Step.Seconds(), Expected: from.Writing}
		for _, w := range from.Workloads {
			o.Expected += w.Reads[step] * (from.Seek/w.RequestSize + 1/from.Bandwidth)
		}
		for _, i := range m.Cohorts {
			o.Parts = append(o.Parts, from.Cohorts[i].Part)
		}
		byNode[from.Node] = append(byNode[from.Node], o)
		at += m.Bytes / c.Speeds[step]
	}
	return byNode
}
