package migration

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// namedClasses is how many classes a reason speaks of.
const namedClasses = 3

// An obstacle keeps a unit where it is. One that has got past the others ranks higher.
type obstacle int

const (
	pinned obstacle = iota
	noTarget
	tooSlow
	deletedFirst
	noRoom
	noTime
	noObstacle
)

var obstacleTexts = [...]string{
	pinned:       "may not move now",
	noTarget:     "has no other vat that may take it",
	tooSlow:      "has an SLO that is shorter than a single request takes, on any vat that may hold it",
	deletedFirst: "is deleted before moving it pays back",
	noRoom:       "finds no room that costs only cheaper data",
	noTime:       "would overload each vat that has room for it",
}

// obstacles says what keeps the busiest classes on the vat that loses most, or returns "" if nothing does.
func (p *planner) obstacles() string {
	s, vat, most := p.before.newSearch(strategy{inflate: 1}, p.probes), 0, 0.0
	for v, gauges := range s.gauges {
		loss := 0.0
		for _, g := range gauges {
			loss += g.now.loss
		}
		if loss > most {
			vat, most = v, loss
		}
	}
	step := p.probes[vat][0]
	furthest, busy := map[int]obstacle{}, map[int]float64{} // by workload
	for i := range s.units {
		if u := &s.units[i]; u.home == vat && u.Share > 0 {
			furthest[u.workload] = max(furthest[u.workload], s.obstacle(i, p.deletedTooSoon[i]))
			busy[u.workload] += u.rate(step) * s.service(u, vat)
		}
	}
	workloads := slices.SortedFunc(maps.Keys(busy), func(a, b int) int { return cmp.Or(cmp.Compare(busy[b], busy[a]), a-b) })
	var texts []string
	for _, i := range workloads[:min(len(workloads), namedClasses)] {
		if text := cmp.Or(s.Workloads[i].Obstacle, furthest[i].String()); text != "" {
			texts = append(texts, "class "+s.Workloads[i].Class+" "+text)
		}
	}
	if other := s.background(vat, step).busy; len(workloads) > 0 && other > busy[workloads[0]] {
		texts = append(texts, fmt.Sprintf("writes and reads of no class, which cannot move, take %.0f%% of the time", 100*min(other, 1)))
	}
	if len(texts) == 0 {
		return ""
	}
	return fmt.Sprintf("on vat %s, %s", s.Vats[vat].Name, strings.Join(texts, "; "))
}

func (o obstacle) String() string {
	if o == noObstacle {
		return ""
	}
	return obstacleTexts[o]
}

func (s *search) obstacle(i int, deletedTooSoon bool) obstacle {
	u := &s.units[i]
	fastEnough := func(vat int) bool { return s.service(u, vat) < u.latency }
	withRoom := slices.DeleteFunc(slices.Clone(u.targets), func(to int) bool { return !s.rooms[to].fits(u.Cohort) })
	switch {
	case u.Pinned:
		return pinned
	case len(u.targets) == 0:
		return noTarget
	case !fastEnough(u.home) && !slices.ContainsFunc(u.targets, fastEnough):
		return tooSlow
	case deletedTooSoon:
		return deletedFirst
	case len(withRoom) == 0:
		return noRoom
	case !slices.ContainsFunc(withRoom, func(to int) bool { return !s.saturates(i, to) && s.change(i, to, 1).loss <= s.noise }):
		return noTime
	}
	return noObstacle
}
