package readload

import "math"

const (
	// bandsPerColumn is how many neighbouring bands are taken to hit the page cache equally often.
	bandsPerColumn = 4
	// readahead is what a request may cost the disk beyond its own bytes.
	readahead = 128 << 10
)

// A measure is one way to count a reader's events. Which of them a disk's reads follow is left to the regression.
type measure int

const (
	measureCalls    measure = iota // files read and closed, or gets
	measureBytes                   // their sizes
	measureTouches                 // pauses in which an open file was read
	measurePresence                // whether there was any: a busy reader touches every pause
)

// A reader is whoever reads one kind of file on a vat.
type reader struct {
	vat *Vat
	Kind
	declared bool // through vatd, under a stream
}

// columnKey has the first of the bands that share the column.
type columnKey struct {
	reader
	measure measure
}

// A clue is what is known of a reader in one sample.
type clue struct {
	reader
	guess
}

// A sharer shares a disk's reads out among readers. The zero value is ready for use.
type sharer struct{ requests, bytes regression }

// share returns each clue's part of read. They add up to no more than it.
func (s *sharer) share(read Flow, clues []clue) []Flow {
	var byRequests, byBytes []term
	var owners []int
	for i, c := range clues {
		key := columnKey{reader: c.reader}
		key.Band -= key.Band % bandsPerColumn
		add := func(m measure, count float64, likely Flow) {
			if key.measure = m; count > 0 {
				byRequests, byBytes = append(byRequests, term{key, count, max(likely.Requests, 1)}), append(byBytes, term{key, count, max(likely.Bytes, 1)})
				owners = append(owners, i)
			}
		}
		closed := Flow{c.closed.Requests, min(c.closed.Bytes, c.closed.Requests*touchTypical)}
		add(measureCalls, c.closed.Requests, closed)
		add(measureBytes, c.closed.Bytes, closed)
		add(measureTouches, c.open.Requests, c.open)
		add(measurePresence, min(c.open.Requests, 1), c.open)
	}
	requests, bytes := s.requests.explain(read.Requests, byRequests), s.bytes.explain(read.Bytes, byBytes)
	parts := make([]Flow, len(clues))
	for k, i := range owners {
		parts[i] = parts[i].Plus(Flow{requests[k], bytes[k]})
	}
	for i, c := range clues {
		if most := c.most(); parts[i].Bytes > most {
			parts[i] = Flow{min(parts[i].Requests, max(parts[i].Requests*most/parts[i].Bytes, c.closed.Requests)), most}
		}
	}
	return parts
}

// creditOutside credits other programs' reads of a disk to the classes of its vats. Without counters, read is
// not known and the events are taken at their word. It returns the reads that belong to a class, and the rest.
func (m *Meter) creditOutside(d *disk, vats []*Vat, read Flow, seconds float64) (classed, rest Flow) {
	var clues []clue
	for _, v := range vats {
		if v.events == nil {
			continue
		}
		var guesses map[Kind]guess
		guesses, v.partial = v.events.take()
		for kind, g := range guesses {
			if d.counted() || !v.reporting(kind.Class, m.sampled) {
				clues = append(clues, clue{reader{vat: v, Kind: kind}, g})
			}
		}
	}
	var parts []Flow
	if d.counted() {
		parts = d.outside.share(read, clues)
	} else {
		for _, c := range clues {
			parts = append(parts, c.whole())
			read = read.Plus(c.whole())
		}
	}
	for i, c := range clues {
		if c.Class == "" {
			continue
		}
		c.vat.credit(c.Kind, Usage{Outside: parts[i]})
		c.vat.outside[c.Class] += parts[i].Bytes
		classed = classed.Plus(parts[i])
		if claimed, found := c.vat.reported[c.Class]; found {
			c.vat.reported[c.Class] = max(claimed-parts[i].Bytes, 0)
		}
	}
	rest = read.Less(classed)
	for _, v := range vats {
		taken := v.creditReported(rest, math.Exp(-seconds/trustReports.Seconds()))
		classed, rest = classed.Plus(taken), rest.Less(taken)
	}
	return classed, rest
}

// creditReported lets clients' reports claim reads that no event has explained, and returns what they
// take. A report covers several samples, so the part of it that is left is kept, fading.
func (v *Vat) creditReported(unexplained Flow, keep float64) (taken Flow) {
	claimed := 0.0
	for _, bytes := range v.reported {
		claimed += bytes
	}
	for class, bytes := range v.reported {
		if bytes < 1 {
			delete(v.reported, class)
			continue
		}
		part := unexplained.Times(bytes / max(claimed, unexplained.Bytes))
		v.credit(Kind{class, undated}, Usage{Outside: part})
		v.reported[class], taken = keep*(bytes-part.Bytes), taken.Plus(part)
	}
	return taken
}

// creditServed credits gets with their part of what vatd itself read from a disk, and
// returns that part. The rest was its scans and moves.
func (d *disk) creditServed(vats []*Vat, own Flow) (served Flow) {
	var clues []clue
	for _, v := range vats {
		for r, f := range v.gets {
			clues = append(clues, clue{r, guess{closed: f}})
		}
		clear(v.gets)
	}
	for i, part := range d.served.share(own, clues) {
		clues[i].vat.credit(clues[i].Kind, passed(part, clues[i].declared))
		served = served.Plus(part)
	}
	return served
}
