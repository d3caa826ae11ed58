package reclaimer

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// maxOpen bounds the open files that are remembered, and those of one span that are looked at.
	maxOpen = 1024
	// reopenEvery is how often they are tried again.
	reopenEvery = time.Second
	// Open files are worth an alert once they have taken the headroom's worth, and this part of the vat.
	openAlertShare = 100
)

// openFiles is the files that were found open for writing. They are no room that
// can be made; and where they are worth less than what would go instead, they are like foreign data.
type openFiles struct {
	byPath   map[string]store.File
	nearby   []store.File // on other vats, where they take this one's room
	checked  time.Time
	searched time.Time // for young ones
	// outranked is the value of the dearest file that a pass wanted in their place.
	outranked float64
	// blocking says that the last pass stopped, since they leave too little of the vat.
	blocking bool
}

func (o *openFiles) note(f store.File) {
	if o.byPath == nil {
		o.byPath = map[string]store.File{}
	}
	if _, known := o.byPath[f.Path]; known || len(o.byPath) < maxOpen {
		o.byPath[f.Path] = f
	}
}

// noteMember notes an open file that keeps a whole object, of so many bytes.
func (o *openFiles) noteMember(f store.File, bytes int64) {
	f.Bytes = bytes
	o.note(f)
}

// recheckOpen forgets the files that have been closed, and follows the growth of the rest.
func (r *Reclaimer) recheckOpen(v *vat.Vat) {
	if len(r.open.byPath) == 0 || time.Since(r.open.checked) < reopenEvery {
		return
	}
	r.open.checked = time.Now()
	for path := range r.open.byPath {
		delete(r.open.byPath, path)
		if f, found, _ := r.Indexer.Index().Get(path); found && !f.Held {
			r.noteIfOpen(v, f)
		}
	}
}

func (o *openFiles) none() bool { return len(o.byPath)+len(o.nearby) == 0 }

// ShareOpen takes note of the neighbours' open files, and returns the paths of the vat's own.
func (r *Reclaimer) ShareOpen(neighbours []ledger.Neighbour, room rules.Room) []string {
	r.open.nearby = nil
	if need := room.Shortage(); need.Disk <= need.Quota {
		neighbours = nil // its capacity is what binds, and that has none of their bytes in it
	}
	for _, n := range neighbours {
		for _, path := range n.Open {
			if f, found, _ := n.Index.Get(path); found { // an error is for its own vat to report
				r.open.nearby = append(r.open.nearby, f)
			}
		}
	}
	if r.open.none() {
		r.open.outranked = 0
	}
	return slices.Collect(maps.Keys(r.open.byPath))
}

func (r *Reclaimer) noteIfOpen(v *vat.Vat, f store.File) {
	r.Progress()
	if known, _ := r.Examine(v, f); known.Class != nil && errors.Is(known.DiskSays, vat.ErrBusy) {
		o, _ := rules.ObjectOf(r.Config(), r.Indexer.Index(), f.Path) // the chooser meets any error too
		if slices.ContainsFunc(o.Members, func(m store.File) bool { return m.Path != f.Path && r.open.byPath[m.Path].Path != "" }) {
			return
		}
		r.open.noteMember(f, max(f.Bytes, o.Bytes()))
	}
}

// findYoungOpen looks among the files that min_age keeps out of the queue. One
// that grows without end stays young, and would never be met there.
func (r *Reclaimer) findYoungOpen(v *vat.Vat, large int64) {
	ix := r.Indexer.Index()
	for lot := range rules.Lots(r.Config(), ix.Totals(), r.Clock.Now()) {
		if lot.Keep != rules.Young || lot.Bytes < large {
			continue
		}
		files, _ := ix.Oldest(lot.Label, &store.File{Written: lot.Oldest}, int(min(lot.Files, maxOpen))) // the chooser meets any error too
		for _, f := range files {
			if f.Bytes >= large {
				r.noteIfOpen(v, f)
			}
		}
	}
}

// openBelow sums the open files that are worth less than value, all and the vat's own, and returns the largest.
func (r *Reclaimer) openBelow(value float64, now time.Time) (bytes, own int64, largest store.File) {
	for i, f := range slices.AppendSeq(slices.Clip(r.open.nearby), maps.Values(r.open.byPath)) {
		if known := rules.FileOf(r.Config(), f.Label, f.Written, now); known.Class != nil && known.Class.Curve.Value(known.Age) < value {
			bytes += f.Bytes
			if i >= len(r.open.nearby) {
				own += f.Bytes
			}
			if f.Bytes > largest.Bytes {
				largest = f
			}
		}
	}
	return bytes, own, largest
}

// outrankedByOpen reports whether cheaper open files have left too little of the vat to delete a file of that value.
func (c *chooser) outrankedByOpen(value float64) bool {
	if c.r.open.none() || value < c.openCheckedTo {
		return false
	}
	const recheckAfter = 0.5 // points of value, so that a batch does not sum them for each file
	bytes, own, _ := c.r.openBelow(value, c.now)
	c.openCheckedTo = value + recheckAfter
	if bytes > 0 {
		c.outranked = value
	}
	return bytes > 0 && c.balance.Crowded(min(c.balance.Usable-own, c.balance.DiskUsable-bytes))
}

// DiscountOpen takes the open files out of a stock. It returns the paths that other vats
// must not count on, and what to say of open files that displace dearer data, if any do.
func (r *Reclaimer) DiscountOpen(stock *rules.Stock, room rules.Room, now time.Time) (stuck map[string]bool, found rules.OpenFiles) {
	stuck = r.Indexer.Skips.Some(maxOpen)
	for path, f := range r.open.byPath {
		stuck[path] = true
		if known := rules.FileOf(r.Config(), f.Label, f.Written, now); rules.WhyKeep(rules.Delete, known) == 0 {
			stock.Discount(known.Class.Curve.Value(known.Age), f.Bytes)
		}
	}
	for _, path := range slices.Collect(maps.Keys(stuck)) { // its fellows stay too
		for _, key := range rules.KinshipOf(r.Config(), path).Keys(path) {
			stuck[key] = true
		}
	}
	bytes, _, largest := r.openBelow(r.open.outranked, now)
	if r.open.blocking || bytes > max(room.Headroom, room.Capacity/openAlertShare) {
		found = rules.OpenFiles{Bytes: bytes, Largest: largest.Path, Blocking: r.open.blocking}
	}
	return stuck, found
}
