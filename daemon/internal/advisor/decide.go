package advisor

import (
	"cmp"
	"fmt"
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
	if len(vats) == 0 {
		out.Reason = "no vat has a device model, so it is not known whether an SLO is broken"
	} else if d.Loss == 0 && len(out.Unmodelled) > 0 {
		out.Reason += " on the vats that have a device model"
	}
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
			Busy: slices.Repeat([]float64{v.Writing + v.Unclassed}, Steps)}
		for value, bytes := range v.Deletable {
			vat.Deletable = append(vat.Deletable, migration.Tranche{Value: float64(value), Bytes: float64(bytes)})
		}
		state.Vats = append(state.Vats, vat)
		for j := range v.Workloads {
			w := &v.Workloads[j]
			workload := migration.Workload{Class: w.Class, Vat: v.Name, Sigma: w.Sigma, RequestSize: w.RequestSize, Latency: w.SLO,
				Priority: w.Priority * floats.Sum(w.Reads) / total[w.Class], Demand: floats.ScaleTo(make([]float64, len(w.Reads)), 1/w.RequestSize, w.Reads)}
			workload.Targets, workload.Obstacle = targets(v, w, vats)
			closed := !v.Open && v.State != api.StateFull && v.State != api.StateAvoided
			switch {
			case closed:
				workload.Obstacle = "cannot leave, as the vat is " + string(v.State)
			case w.Pinned:
				workload.Obstacle = cmp.Or(w.Why, "has moved lately, or has tiers")
			case w.FollowsNew:
				workload.Obstacle = "is read while it is new, so only placing its new data can spread the load, for which the vats need a read_limit"
			}
			for _, c := range w.Cohorts {
				workload.Cohorts = append(workload.Cohorts, migration.Cohort{Bytes: float64(c.Bytes), Share: c.Share, Value: c.Value, Lifetime: c.Lifetime, Pinned: closed || w.Pinned})
			}
			state.Workloads, origins = append(state.Workloads, workload), append(origins, origin{v, w})
		}
	}
	return state, origins
}

// targets names the other vats that may take a workload's data, or says why there are none.
func targets(from *Vat, w *Workload, vats []Vat) (names []string, obstacle string) {
	obstacle = "is accepted by no other vat that has a device model"
	for i := range vats {
		switch to := &vats[i]; {
		case to == from || !to.Accepts(w.Class):
		case !to.Open:
			obstacle = fmt.Sprintf("cannot go to vat %s, which is %s", to.Name, to.State)
		case slices.Contains(w.NotTo, to.Name):
			obstacle = fmt.Sprintf("came from vat %s within the last week, and does not go back yet", to.Name)
		default:
			names = append(names, to.Name)
		}
	}
	if names != nil {
		return names, ""
	}
	return nil, obstacle
}

// orders gives each move its own start, so that they follow one another as planned though different nodes make them.
func orders(c migration.Candidate, origins []origin, now time.Time) map[string][]mover.Order {
	byNode, at := map[string][]mover.Order{}, c.Start
	type ageKey struct {
		workload       int
		oldest, newest int64
	}
	gone := map[ageKey]int64{} // by the orders so far
	for _, m := range c.Moves {
		from, step := origins[m.Workload], min(int(at/Step.Seconds()), Steps-1)
		o := mover.Order{Kind: api.MoveMigration, Class: m.Class, From: m.From, To: m.To, Start: now.Add(seconds(at)),
			Speeds: c.Speeds[step:], Step: Step.Seconds(), Expected: from.Writing}
		for _, w := range from.Workloads {
			o.Expected += w.Reads[step] * (from.Seek/w.RequestSize + 1/from.Bandwidth)
		}
		for _, i := range m.Cohorts {
			part := from.Cohorts[i].Part
			key := ageKey{m.Workload, part.Oldest, part.Newest}
			same := slices.IndexFunc(o.Parts, func(p mover.Part) bool { return p.Oldest == part.Oldest && p.Newest == part.Newest })
			if same >= 0 {
				o.Parts[same].Bytes += part.Bytes
			} else {
				part.Among = max(part.Among-gone[key], 0)
				o.Parts = append(o.Parts, part)
			}
			gone[key] += part.Bytes
		}
		byNode[from.Node] = append(byNode[from.Node], o)
		at += m.Bytes / c.Speeds[step]
	}
	return byNode
}
