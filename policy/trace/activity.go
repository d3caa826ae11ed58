package trace

import (
	"math"
	"slices"
	"time"
)

const (
	// reorder is how many later requests of its source a request may come after.
	reorder = 16384
	// together is the span within which requests count towards a burst. It is
	// of the order of a response time, and is also the shortest OFF phase.
	together = 100 * time.Millisecond
	// shortestOn is the least mean length of fitted phases. The STU test takes
	// phases to outlast responses; what is briefer is described as bursts.
	shortestOn = 1.0
)

// spell is a run of requests with no long silence in it.
type spell struct{ from, to time.Duration }

// activity records when one source was active, in bounded memory.
type activity struct {
	pending []time.Duration // not yet sorted
	recent  []time.Duration // within together of the latest
	pairs   float64         // of requests within together of each other
	spells  []spell
	gap     time.Duration // the silence that ends a spell
}

// add reports false for a request that comes too late to be put in order.
func (a *activity) add(at time.Duration, maxSpells int) bool {
	if len(a.spells) > 0 && at < a.spells[len(a.spells)-1].to {
		return false
	}
	if a.pending = append(a.pending, at); len(a.pending) == 2*reorder {
		a.settle(reorder, maxSpells)
	}
	return true
}

// settle takes in the n earliest pending requests.
func (a *activity) settle(n, maxSpells int) {
	slices.Sort(a.pending)
	for _, at := range a.pending[:n] {
		for len(a.recent) > 0 && at-a.recent[0] > together {
			a.recent = a.recent[1:]
		}
		a.pairs += float64(len(a.recent))
		if len(a.recent) < 1<<20 { // more is far past the longest burst that admission takes
			a.recent = append(a.recent, at)
		}
		a.spells = extend(a.spells, spell{at, at}, a.gap)
	}
	a.pending = slices.Delete(a.pending, 0, n)
	for len(a.spells) > maxSpells {
		a.gap *= 2
		a.spells = join(a.spells, a.gap)
	}
}

func extend(spells []spell, next spell, gap time.Duration) []spell {
	if n := len(spells) - 1; n >= 0 && next.from-spells[n].to <= gap {
		spells[n].to = next.to
		return spells
	}
	return append(spells, next)
}

func join(spells []spell, gap time.Duration) (joined []spell) {
	for _, s := range spells {
		joined = extend(joined, s, gap)
	}
	return joined
}

func active(spells []spell) (seconds float64) {
	for _, s := range spells {
		seconds += (s.to - s.from).Seconds()
	}
	return seconds
}

// burst is the mean size of the geometric bursts that would give as many close
// pairs as were seen, beyond those that chance gives at this rate. An excess
// that chance could explain is dropped.
func (a *activity) burst(requests, rate float64) float64 {
	chance := rate * together.Seconds()
	excess := a.pairs/requests - chance
	if excess <= 3*math.Sqrt(chance/requests) {
		return 1
	}
	return min(1+excess, 1e4)
}

// phases returns the ON phases and the rate within them, or no phases for a
// source that is always on. A silence ends a phase if a Poisson process of that
// rate would hardly have left it. Rate and silence depend on each other, so
// they are refined in turn, starting from the rate over the whole trace.
func (a *activity) phases(requests, seconds float64) (on []spell, rate float64) {
	rate = requests / seconds
	for range 30 {
		burst := a.burst(requests, rate)
		// About one phase in fifty is then cut in two by chance.
		gap := burst / rate * (4 + max(math.Log(requests/burst/float64(max(len(on), 1))), 0))
		spells := join(a.spells, time.Duration(min(gap, seconds)*1e9))
		n, busy := float64(len(spells)), active(spells)
		if busy < shortestOn*n || seconds-busy < gap {
			break
		}
		// A phase's first burst opens it, and so does not count towards its rate.
		next := max(requests-n*burst, requests/2) / busy
		if next <= rate {
			break
		}
		on, rate = spells, next
	}
	return on, rate
}

// shared is the time for which both are ON.
func shared(a, b []spell) (seconds float64) {
	for len(a) > 0 && len(b) > 0 {
		seconds += max(min(a[0].to, b[0].to)-max(a[0].from, b[0].from), 0).Seconds()
		if a[0].to < b[0].to {
			a = a[1:]
		} else {
			b = b[1:]
		}
	}
	return seconds
}
