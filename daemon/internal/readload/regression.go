package readload

import (
	"math"
	"slices"
)

const (
	// window is how many samples a fit looks back.
	window = 48
	// A weight is fitted again once the samples contradict it by refitAt standard errors, until they do
	// by less than fittedAt. Steady readers all look alike, and chance alone must not reorder them.
	refitAt, fittedAt = 2, 0.2
	// A sample pays for at most so many rounds of fitting, and so many rounds times columns.
	maxRounds, maxWork = 100, 2000
	// These are the least shares that a column and the background are left with, so that they can grow again.
	leastShare, leastBackground = 1e-5, 1e-3
	// Readers who have caused no read for quietSamples on end are served from the page cache.
	quietSamples = 10
	// regrowth is how fast a column that cannot be told from the background takes its load over: it doubles in 35 samples.
	regrowth = 1.02
)

// A term is one count in one sample: so many of a kind of event.
type term struct {
	key   columnKey
	count float64
	// likely is what the events would have caused if nothing else were known of them. It is positive.
	likely float64
}

// A column is one count over the window, and what a unit of it is believed to cause.
type column struct {
	counts   [window]float32
	weight   float64
	lastSeen int // the number of a sample
	refit    bool
}

// A regression explains a disk's counter as a steady background plus non-negative multiples of counts of
// events. It is a Poisson regression with a linear mean, fitted by multiplicative (EM) steps, which
// leave weights in their proportions wherever the samples say nothing. The zero value is ready for use.
type regression struct {
	counter    [window]float64
	background column // its count is 1 in each sample that is remembered
	columns    map[columnKey]*column
	samples    int
	quiet      int // samples since the counter last grew
}

// explain takes in a sample, and returns the part of the counter's growth that each
// term accounts for. The background has the rest.
func (r *regression) explain(grown float64, terms []term) []float64 {
	r.record(grown, terms)
	r.fit()
	parts, sum := make([]float64, len(terms)), r.background.weight
	for i, t := range terms {
		parts[i] = r.columns[t.key].weight * t.count
		sum += parts[i]
	}
	for i := range parts {
		parts[i] *= grown / sum
	}
	return parts
}

func (r *regression) record(grown float64, terms []term) {
	if r.columns == nil {
		r.columns, r.background.weight = map[columnKey]*column{}, leastBackground
	}
	r.samples++
	row := r.samples % window
	r.counter[row], r.background.counts[row] = grown, 1
	for key, c := range r.columns {
		c.counts[row] = 0
		if r.samples-c.lastSeen >= window {
			delete(r.columns, key)
		}
	}
	r.followAges(terms)
	r.addColumns(grown, terms)
	for _, t := range terms {
		c := r.columns[t.key]
		if t.key.measure == measurePresence && c.lastSeen != r.samples {
			c.weight *= regrowth
		}
		c.counts[row], c.lastSeen = c.counts[row]+float32(t.count), r.samples
	}
	r.quiet++
	if grown > 0 {
		r.quiet = 0
	} else if r.quiet >= quietSamples {
		r.startOver(terms)
	}
}

// followAges keeps what has been learnt of a reader whose files have grown older: a new term takes
// over the column of the next younger bands, if that has fallen silent just now.
func (r *regression) followAges(terms []term) {
	for _, t := range terms {
		younger := t.key
		younger.Band -= bandsPerColumn
		c := r.columns[younger]
		if r.columns[t.key] != nil || c == nil || c.lastSeen < r.samples-1 {
			continue
		}
		if !slices.ContainsFunc(terms, func(other term) bool { return other.key == younger }) {
			r.columns[t.key] = c
			delete(r.columns, younger)
		}
	}
}

// addColumns gives the terms that are new a first weight. Together they get what the others
// leave unexplained, and at least half of what their likely loads would give them.
func (r *regression) addColumns(grown float64, terms []term) {
	explained, likely, likelyNew := r.background.weight, 0.0, 0.0
	fresh := map[columnKey]term{}
	for _, t := range terms {
		likely += t.likely
		if c := r.columns[t.key]; c != nil {
			explained += c.weight * t.count
			continue
		}
		likelyNew += t.likely
		fresh[t.key] = term{count: fresh[t.key].count + t.count, likely: fresh[t.key].likely + t.likely}
	}
	for key, t := range fresh {
		load := max(grown-explained, grown*likelyNew/likely/2, 1)
		r.columns[key] = &column{weight: load * t.likely / likelyNew / t.count}
	}
}

// startOver forgets the samples of an idle disk. Whatever it reads next is not laid on those
// who are reading now, unless it follows their events.
func (r *regression) startOver(cached []term) {
	r.background.weight = leastBackground
	if len(cached) == 0 {
		return
	}
	r.counter, r.background.counts = [window]float64{}, [window]float32{}
	for _, c := range r.columns {
		c.counts = [window]float32{}
	}
	for _, t := range cached {
		r.columns[t.key].weight = leastBackground * leastBackground / t.count
	}
}

func (r *regression) fit() {
	total := 0.0
	for _, grown := range r.counter {
		total += grown
	}
	if total == 0 {
		return
	}
	columns := []*column{&r.background}
	for _, c := range r.columns {
		if c.sum() > 0 {
			columns = append(columns, c)
		}
	}
	for range min(1+maxWork/len(columns), maxRounds) {
		fitted := scaleTo(total, columns)
		var misses [window]float64 // relative to the fit
		for row, f := range fitted {
			if f > 0 {
				misses[row] = r.counter[row]/f - 1
			}
		}
		settled := true
		for _, c := range columns {
			settled = c.step(&fitted, &misses, total) && settled
		}
		if settled {
			for _, c := range columns {
				c.refit = false
			}
			return
		}
	}
}

// scaleTo scales all weights alike so that the fit adds up to total, and returns the fit. The first column is the background.
func scaleTo(total float64, columns []*column) (fitted [window]float64) {
	sum := 0.0
	for _, c := range columns {
		sum += c.weight * c.sum()
	}
	least := leastBackground
	for _, c := range columns {
		c.weight, least = max(c.weight*total/sum, least*total/c.sum()), leastShare
		for row, count := range c.counts {
			fitted[row] += c.weight * float64(count)
		}
	}
	return fitted
}

func (c *column) sum() (sum float64) {
	for _, count := range c.counts {
		sum += float64(count)
	}
	return sum
}

// step moves the weight if the misses follow the column's counts more closely than chance
// would have them, and reports whether it may rest.
func (c *column) step(fitted, misses *[window]float64, total float64) (settled bool) {
	sum, score, variance := c.sum(), 0.0, 0.0
	for row, miss := range misses {
		// What the counts have in common with the whole fit says nothing of this column's share.
		evidence := (float64(c.counts[row]) - fitted[row]*sum/total) * miss
		score, variance = score+evidence, variance+evidence*evidence
	}
	errors := math.Abs(score) / math.Sqrt(variance)
	c.refit = c.refit || errors > refitAt
	if !c.refit {
		return true
	}
	before := c.weight * sum / total
	c.weight *= max(1+score/sum, leastShare)
	return !(errors > fittedAt) || score < 0 && before < 2*leastShare
}
