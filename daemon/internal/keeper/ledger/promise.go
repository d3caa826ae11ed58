package ledger

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// A promise is room kept for a class until its files grow by that much, or its time is up.
type promise struct {
	bytes int64
	files int64 // expected from writers that gave no size
	value float64
	until time.Time
}

// promises has each class's, oldest first.
type promises map[string][]promise

// promisesPerTTL is how many entries a class has at most. Promises made close
// together share one, so that their number does not grow with the rate of requests.
const promisesPerTTL = 32

// Promise turns a claim's room into room for a writer that writes by itself.
func (l *Ledger) Promise(c *Claim, ttl time.Duration) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.events.Draining {
		return errDraining
	}
	until, queue := time.Now().Add(ttl), l.promises[c.class]
	if len(queue) == 0 || until.Sub(queue[len(queue)-1].until) >= ttl/promisesPerTTL {
		queue = append(queue, promise{value: c.Value, until: until})
	}
	if last := &queue[len(queue)-1]; c.Granted > 0 {
		last.bytes += c.Granted
	} else {
		last.files++
	}
	l.promises[c.class] = queue
	l.releaseLocked(c)
	return nil
}

func (p promises) bytes() (sum int64) {
	for _, d := range p.appendDemands(nil) {
		sum += d.Unwritten
	}
	return sum
}

func (p promises) appendDemands(list []rules.Demand) []rules.Demand {
	for _, queue := range p {
		d := rules.Demand{Value: queue[len(queue)-1].value}
		for _, one := range queue {
			d.Unwritten += one.bytes
		}
		list = append(list, d)
	}
	return list
}

// noteFile takes a file of the class as that of the writer which has been expected the longest.
func (p promises) noteFile(class string) {
	if i := slices.IndexFunc(p[class], func(one promise) bool { return one.files > 0 }); i >= 0 {
		p[class][i].files--
	}
}

// settle ends the promises that have been used or have lapsed.
func (p promises) settle(growth map[string]Growth, ttl time.Duration, now time.Time) {
	for class, queue := range p {
		grown := growth[class].Bytes - growth[class].Claimed
		for i := range queue {
			if part := min(grown, queue[i].bytes); part > 0 {
				grown, queue[i].bytes, queue[i].until = grown-part, queue[i].bytes-part, now.Add(ttl)
			}
		}
		p[class] = slices.DeleteFunc(queue, func(one promise) bool { return one.bytes+one.files == 0 || now.After(one.until) })
		if len(p[class]) == 0 {
			delete(p, class)
		}
	}
}
