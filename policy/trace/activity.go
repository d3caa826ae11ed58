package trace

import (
	"math"
	"slices"
	"time"
)

const (
	// reorder is how many later requests of its source a request may come after.
	reorder     = 16384
	shortestOff = 100 * time.Millisecond
	// shortestOn is the least mean length of fitted phases. The STU test takes
	// phases to outlast responses; what is briefer is described as bursts.
	shortestOn = 1.0
)

// windows are the spans within which requests may count as one burst. Which
// one applies depends on the device: to a slow one, more requests come at once.
var windows = [...]time.Duration{
	2 * time.Millisecond, 7 * time.Millisecond, 25 * time.Millisecond, shortestOff,
	400 * time.Millisecond, 1600 * time.Millisecond, 6400 * time.Millisecond,
}

// activePeriod is a run of requests with no long silence in it.
type activePeriod struct{ from, to time.Duration }

// activity records when one source was active, in bounded memory.
type activity struct {
	pending []time.Duration       // not yet sorted
	recent  []time.Duration       // within the widest window of the latest
	within  [len(windows)]int     // how many of those are within each window
	pairs   [len(windows)]float64 // of requests within each window of each other
	periods []activePeriod
	gap     time.Duration // the silence that ends a period
}

// add reports false for a request that comes too late to be put in order.
func (a *activity) add(at time.Duration, maxPeriods int) bool {
	if len(a.periods) > 0 && at < a.periods[len(a.periods)-1].to {
		return false
	}
	if a.pending = append(a.pending, at); len(a.pending) == 2*reorder {
		a.sortPending(reorder, maxPeriods)
	}
	return true
}

// sortPending takes in the n earliest pending requests.
func (a *activity) sortPending(n, maxPeriods int) {
	slices.Sort(a.pending)
	for _, at := range a.pending[:n] {
		for w, window := range windows {
			// The cap bounds memory; only bursts on a device far too slow for the trace are missed.
			for a.within[w] > 0 && (at-a.recent[len(a.recent)-a.within[w]] > window || a.within[w] > 1<<17) {
				a.within[w]--
			}
			a.pairs[w] += float64(a.within[w])
			a.within[w]++
		}
		a.recent = append(a.recent, at)
		a.recent = a.recent[len(a.recent)-a.within[len(windows)-1]:]
		a.periods = extend(a.periods, activePeriod{at, at}, a.gap)
	}
	a.pending = slices.Delete(a.pending, 0, n)
	for len(a.periods) > maxPeriods {
		a.gap *= 2
		a.periods = join(a.periods, a.gap)
	}
}

func extend(periods []activePeriod, next activePeriod, gap time.Duration) []activePeriod {
	if n := len(periods) - 1; n >= 0 && next.from-periods[n].to <= gap {
		periods[n].to = next.to
		return periods
	}
	return append(periods, next)
}

func join(periods []activePeriod, gap time.Duration) (joined []activePeriod) {
	for _, s := range periods {
		joined = extend(joined, s, gap)
	}
	return joined
}

func active(periods []activePeriod) (seconds float64) {
	for _, s := range periods {
		seconds += (s.to - s.from).Seconds()
	}
	return seconds
}

// burst is the mean size of the geometric bursts that would give as many close
// pairs as were seen, beyond those that chance gives at this rate. An excess
// that chance could explain is dropped. The window widens until it is ten times
// as long as a burst takes to serve, at so many seconds a request.
func (a *activity) burst(requests, rate, service float64) float64 {
	burst := 1.0
	for w, window := range windows {
		chance := rate * window.Seconds()
		if excess := a.pairs[w]/requests - chance; excess > 3*burst*math.Sqrt(chance/requests) {
			burst = max(burst, 1+excess)
		}
		if window.Seconds() >= 10*burst*service {
			break
		}
	}
	return min(burst, 1e4)
}

// phases returns the ON phases and the rate within them, or no phases for a
// source that is always on. A silence ends a phase if a Poisson process of that
// rate would hardly have left it. Rate and silence depend on each other, so
// they are refined in turn, starting from the rate over the whole trace.
func (a *activity) phases(requests, seconds, service float64) (on []activePeriod, rate float64) {
	rate = requests / seconds
	for range 30 {
		burst := a.burst(requests, rate, service)
		// About one phase in fifty is then cut in two by chance.
		gap := burst / rate * (4 + max(math.Log(requests/burst/float64(max(len(on), 1))), 0))
		periods := join(a.periods, time.Duration(min(gap, seconds)*1e9))
		n, busy := float64(len(periods)), active(periods)
		if busy < shortestOn*n || seconds-busy < max(gap, seconds/50) {
			break
		}
		// A phase's first burst opens it, and so does not count towards its rate.
		next := max(requests-n*burst, requests/2) / busy
		if next <= rate {
			break
		}
		on, rate = periods, next
	}
	return on, rate
}

// shared is the time for which both are ON.
func shared(a, b []activePeriod) (seconds float64) {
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
