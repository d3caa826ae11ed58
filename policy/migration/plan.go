package migration

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	topK       = 5
	maxRetries = 4 // searches after one whose data would be deleted too soon
)

// Plan runs the three phases. It does so only if an SLO is broken in some step of the window.
func Plan(state State) (Decision, error) {
	m, err := newModel(state)
	if err != nil {
		return Decision{}, err
	}
	p := planner{before: m.layout(nil), deletedTooSoon: make([]bool, len(m.units))}
	p.losses = p.before.losses()
	d := Decision{Loss: floats.Sum(p.losses), Chosen: -1}
	for i := range m.units {
		for t := range p.losses {
			d.MaxUtility += m.units[i].utility(t)
		}
	}
	if d.Loss == 0 {
		d.Reason = "no SLO is broken or forecast to break"
		return d, nil
	}
	p.explore()
	if len(p.found) == 0 {
		d.Reason = p.whyNoPlan()
		return d, nil
	}
	slices.SortStableFunc(p.found, func(a, b schedule) int { return preferred(a.Candidate, b.Candidate) })
	for _, s := range p.found[:min(len(p.found), topK)] {
		d.Candidates = append(d.Candidates, s.Candidate)
	}
	d.choose(cmp.Or(state.MinSaving, 0.1))
	if d.Chosen >= 0 {
		d.Candidates[d.Chosen].Rates = p.found[d.Chosen].rates()
	} else if obstacles := p.obstacles(); obstacles != "" {
		d.Reason += ": " + obstacles
	}
	return d, nil
}

func (p *planner) whyNoPlan() string {
	obstacles := p.obstacles()
	if obstacles == "" {
		return cmp.Or(p.dropped, "no move would help: the SLOs stay broken even if the other vats take all that they can")
	}
	return cmp.Or(p.dropped, "no move would help") + ": " + obstacles
}

// A planner collects scheduled candidates.
type planner struct {
	before         layout
	losses         []float64
	probes         [][]int
	deletedTooSoon []bool // units that are deleted before a move of them pays back
	found          []schedule
	dropped        string // why a set of moves was dropped
}

func (p *planner) explore() {
	const tooSoon = "the data that would help is deleted before moving it pays back, or no longer read by then"
	units := p.before.units
	p.probes = p.before.probes(p.losses)
	firstLoss := float64(slices.IndexFunc(p.losses, func(loss float64) bool { return loss > 0 })) * p.before.Step
	for i := range units {
		p.deletedTooSoon[i] = units[i].Lifetime <= firstLoss
	}
	try := func(how strategy, blocked []bool) (picks []pick) {
		for range maxRetries + 1 {
			for i, deletedTooSoon := range p.deletedTooSoon {
				blocked[i] = blocked[i] || deletedTooSoon
			}
			search := p.before.newSearch(how, p.probes)
			if picks = search.run(blocked); len(picks) == 0 || p.consider(picks, how.inflate == safety && search.meetsEverySLO()) {
				break
			}
			p.dropped = tooSoon
		}
		return picks
	}
	// Each of the paper's K runs blocks the move with the least gain per byte in the one before.
	blocked := make([]bool, len(units))
	for range topK {
		picks := try(strategy{inflate: safety}, blocked)
		if len(picks) == 0 {
			break
		}
		blocked[slices.MinFunc(picks, func(a, b pick) int {
			return cmp.Compare(a.gain/units[a.unit].Bytes, b.gain/units[b.unit].Bytes)
		}).unit] = true
	}
	// Where a plan has dozens of moves, blocking one at a time does not get to the cheap ones.
	try(strategy{inflate: safety, perByte: true}, make([]bool, len(units)))
	// The safety margin is a preference. A plan without it must not win by being
	// smaller, but it is given up if it stands in the way of relief.
	enough := floats.Sum(p.losses) / 5
	safest := math.Inf(1)
	for _, s := range p.found {
		if s.safe && s.ScaledLoss < enough {
			safest = min(safest, s.ScaledLoss)
		}
	}
	if safest < enough {
		p.found = slices.DeleteFunc(p.found, func(s schedule) bool { return !s.safe && s.ScaledLoss <= safest })
	} else if !slices.ContainsFunc(p.found, func(s schedule) bool { return s.Loss < enough }) {
		try(strategy{inflate: 1}, make([]bool, len(units)))
		try(strategy{inflate: 1, perByte: true}, make([]bool, len(units)))
	}
}

// consider schedules the picks. It reports false if some turn out to be doomed, which calls for another search.
func (p *planner) consider(picks []pick, safe bool) bool {
	hops := make([]hop, len(picks))
	for i, pick := range picks {
		hops[i] = pick.hop
	}
	s, ok := p.before.schedule(hops, p.losses)
	for !ok { // the first moves gain the most, and may do good alone
		if hops = hops[:len(hops)/2]; len(hops) == 0 {
			p.dropped = "the moves that would help take longer than the planning window"
			return true
		}
		s, ok = p.before.schedule(hops, p.losses)
	}
	for _, h := range hops {
		if p.before.units[h.unit].Lifetime <= s.Payback {
			p.deletedTooSoon[h.unit], ok = true, false
		}
	}
	if !ok {
		return false
	}
	s.Moves, s.safe = p.before.moves(hops), safe && len(hops) == len(picks)
	p.before.assess(&s)
	if i := slices.IndexFunc(p.found, func(other schedule) bool { return alike(other.Moves, s.Moves) }); i < 0 {
		p.found = append(p.found, s)
	} else if preferred(s.Candidate, p.found[i].Candidate) < 0 {
		p.found[i] = s
	}
	return true
}

// alike reports whether two plans differ at most in their order, and in which cohorts make up their bytes.
func alike(a, b []Move) bool {
	order := func(a, b Move) int {
		return cmp.Or(a.Workload-b.Workload, cmp.Compare(a.To, b.To), cmp.Compare(a.Bytes, b.Bytes))
	}
	return len(a) == len(b) && slices.CompareFunc(slices.SortedFunc(slices.Values(a), order), slices.SortedFunc(slices.Values(b), order), order) == 0
}

// moves joins the hops of one workload to one vat.
func (m *model) moves(hops []hop) (moves []Move) {
	at := map[[2]int]int{}
	for _, h := range hops {
		u := &m.units[h.unit]
		i, seen := at[[2]int{u.workload, h.to}]
		if !seen {
			i, at[[2]int{u.workload, h.to}] = len(moves), len(moves)
			w := m.Workloads[u.workload]
			moves = append(moves, Move{Class: w.Class, From: w.Vat, To: m.Vats[h.to].Name, Workload: u.workload})
		}
		moves[i].Cohorts = append(moves[i].Cohorts, u.cohort)
		moves[i].Bytes += u.Bytes
	}
	return moves
}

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
