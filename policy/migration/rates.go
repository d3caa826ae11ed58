package migration

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// maxWaits bounds the number of waits that allocate tries.
const maxWaits = 32

// rates is step 3 of §4.3: in the worst step of a move, the rates that keep
// the most utility on the vats at its ends. It lists only those below demand.
func (s schedule) rates() (rates []Rate) {
	m := s.during.model
	first := int(math.Round(s.Start / m.Step))
	last := min(max(int(math.Ceil(s.Finish/m.Step)), first+1), m.steps())
	step := first + floats.MaxIdx(s.during.losses()[first:last])
	claims := map[int][]claim{}
	for i := range m.units {
		u := &m.units[i]
		if demand := u.demand[step]; demand > 0 && (i == 0 || m.units[i-1].workload != u.workload) {
			service := m.service(u, u.home)
			claims[u.home] = append(claims[u.home], claim{u.workload, service, u.latency - service, demand, min(demand, u.throughput), u.priority / u.throughput})
		}
	}
	for _, v := range s.involved {
		q, broken := s.during.queues[v][step], false
		wait := q.wait()
		for _, c := range claims[v] {
			q, broken = q.with(-c.demand, c.service), broken || wait > c.slack
		}
		if !broken {
			continue
		}
		for i, rate := range allocate(q, claims[v]) {
			if c := claims[v][i]; rate < c.demand*(1-epsilon) {
				rates = append(rates, Rate{m.Workloads[c.workload].Class, m.Vats[v].Name, c.demand, rate})
			}
		}
	}
	return rates
}

// A claim is a workload's wish for a share of a device.
type claim struct {
	workload       int
	service, slack float64
	demand, useful float64 // requests per second: all, and those that earn utility
	worth          float64 // utility per request per second
}

// allocate shares out a device that already carries q. For a given wait, a
// request uses service + service²/wait of it, so the best rates solve a
// fractional knapsack; and the best wait is some claim's slack.
func allocate(q queue, claims []claim) (best []float64) {
	var waits []float64
	for _, c := range claims {
		if c.slack > 0 {
			waits = append(waits, c.slack)
		}
	}
	slices.Sort(waits)
	waits = slices.Compact(waits)
	order, most := make([]int, len(claims)), 0.0
	for i := range order {
		order[i] = i
	}
	tries := min(len(waits), maxWaits)
	for k := range tries {
		wait := waits[k*len(waits)/tries]
		use := func(i int) float64 { return claims[i].service * (1 + claims[i].service/wait) }
		slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(claims[j].worth/use(j), claims[i].worth/use(i)) })
		rates, spare, utility := make([]float64, len(claims)), 1-epsilon-q.busy-q.residual/wait, 0.0
		grant := func(i int, wanted float64) float64 {
			more := max(min(wanted-rates[i], spare/use(i)), 0)
			rates[i], spare = rates[i]+more, spare-more*use(i)
			return more
		}
		for _, i := range order {
			if claims[i].slack >= wait {
				utility += claims[i].worth * grant(i, claims[i].useful)
			}
		}
		for _, i := range order {
			grant(i, claims[i].demand)
		}
		if utility > most {
			best, most = rates, utility
		}
	}
	return best
}
