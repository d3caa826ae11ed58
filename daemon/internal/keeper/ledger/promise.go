package ledger

import (
	"slices"
	"time"
)

// A promise is room kept for a class until its files grow by that much, or its time is up.
type promise struct {
	bytes int64
	until time.Time
}

type promises struct {
	byClass map[string][]promise // oldest first
	bytes   int64
}

// promisesPerTTL is how many entries a class has at most. Promises made close
// together share one, so that their number does not grow with the rate of requests.
const promisesPerTTL = 32

// Promise turns a claim's room into room for a writer that writes by itself.
func (l *Ledger) Promise(c *Claim, ttl time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	until, queue := time.Now().Add(ttl), l.promises.byClass[c.class]
	l.promises.bytes += c.Granted
	if n := len(queue); n > 0 && until.Sub(queue[n-1].until) < ttl/promisesPerTTL {
		queue[n-1].bytes += c.Granted
	} else if c.Granted > 0 {
		l.promises.byClass[c.class] = append(queue, promise{c.Granted, until})
	}
	l.releaseLocked(c)
}

// settle ends the promises that have been used or have lapsed.
func (p *promises) settle(growth map[string]Growth, ttl time.Duration, now time.Time) {
	p.bytes = 0
	for class, queue := range p.byClass {
		grown := growth[class].Bytes - growth[class].Claimed
		for i := range queue {
			if part := min(grown, queue[i].bytes); part > 0 {
				grown, queue[i] = grown-part, promise{queue[i].bytes - part, now.Add(ttl)}
			}
			if !now.After(queue[i].until) {
				p.bytes += queue[i].bytes
			}
		}
		p.byClass[class] = slices.DeleteFunc(queue, func(q promise) bool { return q.bytes == 0 || now.After(q.until) })
	}
}
