package daemon

import "slices"

// The checks use nothing of the daemon's. Where the history leaves a doubt, the daemon gets the benefit.

// lossChecks judge each name that a file has lost, other than by a rename.
var lossChecks = []func(*history, *residence){checkProtected, checkOldVersionStays, checkOrder, checkNeed, checkCost, checkFloor, checkCapNeed}

// runChecks judge the run as a whole.
var runChecks = []func(*history){checkAcknowledged, checkReads, checkDrained, checkCapAtTheEnd}

func (h *history) judge() {
	for _, r := range h.residences {
		for _, check := range lossChecks {
			if r.fate != stillThere && r.fate != renamed {
				check(h, r)
			}
		}
	}
	for _, check := range runChecks {
		check(h)
	}
}

func (f *crowdFile) young() bool { return f.class == classYoung && f.age < crowdMinAge }

func (f *crowdFile) cheaperThan(other *crowdFile) bool {
	return f.class < other.class || f.class == other.class && f.age > other.age
}

func checkProtected(h *history, r *residence) {
	if r.class == noClass {
		h.fault("class", "%v is of no class, and has gone", r)
	} else if r.fate == unlinked && r.young() {
		h.fault("young", "%v was deleted before its min_age", r)
	}
	for _, g := range h.guards {
		switch {
		case g.file != r.crowdFile || !g.surely.has(r.to):
		case g.hold && r.fate == unlinked:
			h.fault("held", "%v was deleted, though held as %s", r, g.path)
		case g.hold && r.fate == overwritten:
			h.fault("held", "%v was overwritten, though held", r)
		case !g.hold && r.fate != overwritten:
			h.fault("open", "%v was unlinked while open for writing", r)
		}
	}
}

// forRoom reports whether a loss can only have been a deletion for room. A drain may
// delete what fits nowhere, and takes back copies whose originals have gone.
func (h *history) forRoom(r *residence) bool {
	return r.fate == unlinked && r.class != noClass && !h.mayBeCapped(r) && (!h.moving(h.window(r.to)) || r.vat != drainedVat && r.from == 0)
}

func checkOldVersionStays(h *history, r *residence) {
	if !h.forRoom(r) {
		return
	}
	for _, w := range h.writes {
		if w.path != r.path || w.vat == "" || w.begun > h.window(r.to).from || w.to < r.to {
			continue
		}
		published := slices.ContainsFunc(h.residences, func(n *residence) bool { return n.path == w.path && w.begun < n.from && n.from < r.to })
		if !published && r.from < w.from {
			h.fault("old version", "%v was deleted while its next version was on its way", r)
		}
	}
}

// mayBeKept reports whether anything may have protected a file at some time in a window.
func (h *history) mayBeKept(r *residence, window period) bool {
	copied := r.from > 0 && h.moving(window) // a copy is open until its batch ends, and has the hold that the move saw
	return r.class == noClass || r.young() || copied || h.mayBeInFloor(r) ||
		slices.ContainsFunc(h.guards, func(g *guard) bool { return (g.path == r.path || g.file == r.crowdFile) && g.maybe.meets(window) }) ||
		slices.ContainsFunc(h.writes, func(w *crowdWrite) bool { return w.path == r.path && w.meets(window) })
}

func checkOrder(h *history, r *residence) {
	if !h.forRoom(r) {
		return
	}
	window := h.window(r.to)
	for _, other := range h.residences {
		if other.vat == r.vat && other.encloses(window) && other.cheaperThan(r.crowdFile) && !h.mayBeKept(other, window) {
			h.fault("order", "%v was deleted, and %v, which is worth less, stayed", r, other)
			return
		}
	}
}

// claim is the most that a write may have had deleted, of files like r: for data
// that has arrived, and for data that may never be stored.
func (w *crowdWrite) claim(r *residence) (arrived, unwritten int64) {
	ahead := min(w.sent, crowdVatNamed(r.vat).headroom) + crowdBlock
	switch {
	case w.vat != "" && w.vat != r.vat, w.kind == misnamedPut:
		return 0, 0
	case w.kind == directWrite:
		return w.size, 0
	case w.class < r.class:
		return 0, 0
	case w.kind == reservation:
		return 0, w.size
	case w.kind == pipedPut:
		return 0, w.sent + ahead
	}
	return w.sent, ahead
}

// checkNeed finds a deletion from a vat that had room for all writes that are worth as much.
func checkNeed(h *history, r *residence) {
	window, limit := h.window(r.to), crowdVatNamed(r.vat).limit
	if !h.forRoom(r) || h.moving(window) { // what a move has sent does not show
		return
	}
	var stored, largestDeleted, arrived, unwritten int64
	for _, other := range h.residences {
		if other.vat != r.vat {
			continue
		}
		// The daemon knows at once what it has deleted, but may still count what went otherwise.
		deleted := other.fate == unlinked && other.to <= r.to
		if !deleted && other.meets(period{window.from, r.to}) {
			stored += other.size
		}
		if other.fate == unlinked && window.has(other.to) {
			largestDeleted = max(largestDeleted, other.size) // the last of a batch may free more than was lacking
		}
	}
	for _, w := range h.writes {
		// When a reservation lapses does not show either.
		if w.meets(period{window.from, r.to}) || w.kind == reservation && w.vat != "" && w.from < r.to {
			a, u := w.claim(r)
			arrived, unwritten = arrived+a, unwritten+u
		}
	}
	unwritten = min(unwritten, limit/crowdUnwrittenShare)
	if spare := limit - stored - largestDeleted - arrived - unwritten; spare > 0 {
		h.fault("need", "%v was deleted with %d KiB to spare, beside %d KiB that had arrived and %d KiB unwritten", r, spare/kib, arrived/kib, unwritten/kib)
	}
}

// checkCost finds data that has paid for cheaper writes, even for those that are stored by now.
func checkCost(h *history, r *residence) {
	if !h.forRoom(r) || h.moving(period{0, r.to}) {
		return
	}
	var deleted, earned int64
	for _, other := range h.residences {
		if other.vat == r.vat && other.fate == unlinked && other.to <= r.to && other.class >= r.class {
			deleted += other.size
		}
	}
	for _, w := range h.writes {
		if arrived, unwritten := w.claim(r); w.from < r.to && arrived+unwritten > 0 {
			earned += arrived + unwritten + crowdLargestFile
		}
	}
	if deleted > earned {
		h.fault("cost", "with %v, %d KiB of its class or better have gone, for %d KiB of writes that are worth as much", r, deleted/kib, earned/kib)
	}
}

func checkAcknowledged(h *history) {
	for _, w := range h.writes {
		landed := func(r *residence) bool { return r.vat == w.vat && r.path == w.path && w.has(r.from) }
		if w.vat != "" && w.kind != reservation && !slices.ContainsFunc(h.residences, landed) {
			h.fault("acknowledged", "%s was acknowledged, and never appeared on vat %s", w.path, w.vat)
		}
	}
}

func checkReads(h *history) {
	for _, read := range h.reads {
		if !read.found {
			if h.presentThroughout(read.path, read.period) {
				h.fault("get", "%s was not found, though it was there all the time", read.path)
			}
			continue
		}
		written := moment(0)
		if read.version > 0 {
			written = h.writes[read.version-1].to
		}
		for _, w := range h.writes {
			if w.path == read.path && w.vat != "" && written < w.from && w.to < read.from {
				h.fault("get", "%s gave version %d after %d was acknowledged", read.path, read.version, w.version)
			}
		}
	}
}

func (h *history) presentThroughout(path string, p period) bool {
	for _, r := range h.residences { // in order of arrival
		if r.path == path && r.has(p.from) {
			p.from = r.to
		}
	}
	return p.from > p.to
}

func checkDrained(h *history) {
	for _, d := range h.drains {
		for _, r := range h.residences {
			if d.done.from != never && r.vat == drainedVat && r.class != noClass && r.meets(d.done) {
				h.fault("drained", "%v was on a vat whose drain was done", r)
			}
		}
	}
}
