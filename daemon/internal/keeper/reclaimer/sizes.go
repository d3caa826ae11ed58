package reclaimer

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/sizes"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// capWalkLimit bounds the files that one look finds past the caps, since no index changes meanwhile.
const capWalkLimit = 2 * maxBatch

// Sizes is one vat's part in the node's floors and caps.
type Sizes struct {
	// Look starts a view of the node. It returns nil if no class has a floor or a cap.
	Look func() *sizes.View

	asking Asking
	view   *sizes.View // of the last measure, or of the chooser at work
	// waived says that the file in hand goes for its own class, against which a floor is no protection.
	waived bool
	// unpaid is by how much each class has grown while the vat was short, less what it has lost since.
	unpaid map[string]int64
	// stays has the files past a cap that could not go. Other vats read it.
	stays      atomic.Pointer[map[string]bool]
	staysSince time.Time
	unfinished bool
}

// Asking is a write that wants to know what would go for it.
type Asking struct {
	Class           string
	Bytes           int64
	ReservationOnly bool
}

// Ask has plans reckon with a write until done is called.
func (s *Sizes) Ask(a Asking) (done func()) {
	s.asking = a
	return func() { s.asking = Asking{} }
}

// Refresh takes a new view.
func (s *Sizes) Refresh() { s.view = s.Look() }

// View returns the latest view; nil if no class has a floor or a cap.
func (s *Sizes) View() *sizes.View { return s.view }

// Unfinished reports whether more may be past the caps than the last batch could tell.
func (s *Sizes) Unfinished() bool { return s.unfinished }

// InFloor reports whether min_size protects a file.
func (s *Sizes) InFloor(f store.File) bool { return s.view != nil && !s.waived && s.view.InFloor(f) }

// Stays reports whether the file at path is past a cap and could not go. It is safe for concurrent use.
func (s *Sizes) Stays(path string) bool {
	stays := s.stays.Load()
	return stays != nil && (*stays)[path]
}

// NoteGrowth is told by how much a class has grown, or with less than zero what it has lost to deletion.
func (s *Sizes) NoteGrowth(class string, bytes int64) {
	if s.view == nil {
		return
	} else if s.unpaid == nil {
		s.unpaid = map[string]int64{}
	}
	s.unpaid[class] += bytes
}

// Settle forgets growth for which there is room, and losses for writes that are over.
func (s *Sizes) Settle(short int64, promised func(class string) int64) {
	for class, bytes := range s.unpaid {
		s.unpaid[class] = max(min(bytes, max(short, 0)), -promised(class))
	}
}

// sizedChoice is what a chooser keeps for floors and caps.
type sizedChoice struct {
	view *sizes.View
	// limit bounds the files past the caps that it looks at, and preview says that it deletes none.
	limit   int
	preview bool
	pending []sizes.Overflow
	// taken and stays have the files past a cap that it has chosen, and that could not go.
	taken, stays map[string]bool
	again        bool // some of pending had to stay, so newer files go in their place
	forCap       bool // the file in hand is one of pending
	// atFloor has where each class's files were cut off from the queue. owed is
	// how much of each floor may go all the same, once nothing else is left.
	atFloor  []candidate
	owed     map[string]int64
	inFloors bool
}

// startSizes takes a new view of the node. Call it before any file is queued.
func (c *chooser) startSizes(preview bool) {
	s := &c.r.Sizes
	s.Refresh()
	view := s.view
	s.unfinished = s.unfinished && preview
	if view == nil {
		return
	}
	c.sized = &sizedChoice{view: view, limit: capWalkLimit, preview: preview, taken: map[string]bool{}, stays: map[string]bool{}, owed: map[string]int64{}}
	if preview && s.asking.Class == "" {
		c.sized.limit = math.MaxInt
	}
	view.Incoming = map[string]int64{}
	for name := range rules.SizesOf(view.Config) {
		writing, promised := c.r.Ledger.Expected(name)
		if name == s.asking.Class && s.asking.ReservationOnly {
			promised += s.asking.Bytes
		} else if name == s.asking.Class {
			writing += s.asking.Bytes
		}
		view.Incoming[name], c.sized.owed[name] = writing, writing+promised+s.unpaid[name]
	}
	if stays := s.stays.Load(); stays != nil && time.Since(s.staysSince) < reopenEvery {
		c.sized.stays = maps.Clone(*stays)
	} else if !preview {
		s.staysSince = time.Now()
	}
	c.findPastCaps()
}

func (c *chooser) findPastCaps() {
	r, z := c.r, c.sized
	stays := func(path string) bool {
		_, open := r.open.byPath[path]
		return z.stays[path] || open && !z.preview || r.Indexer.Skips.Has(path)
	}
	found := z.view.PastCaps(sizes.CapQuery{Stays: stays, Limit: z.limit, Short: c.short.Bytes() > 0, Unconfirmed: z.preview && !c.balance.State.MayExpire})
	z.pending, z.again = found.Files, false
	if z.preview {
		return
	}
	r.Sizes.unfinished = found.Cut
	r.Sizes.stays.Store(new(maps.Clone(z.stays)))
	for _, other := range found.Others {
		other.Wake()
	}
}

// PastCap returns the reason for which a cap has the file at path go; "" if none does.
func (r *Reclaimer) PastCap(path string) string {
	view := r.Sizes.Look()
	if view == nil {
		return ""
	}
	for _, f := range view.PastCaps(sizes.CapQuery{Stays: r.Sizes.Stays, Limit: capWalkLimit, Unconfirmed: true}).Files {
		if slices.ContainsFunc(f.Members, func(m store.File) bool { return m.Path == path }) {
			return f.Cap.Reason()
		}
	}
	return ""
}

// nextPastCap returns the next of this vat's files that has to go for a cap.
func (c *chooser) nextPastCap() (choice, bool) {
	z := c.sized
	// A file that has changed or vanished may have taken the excess with it, so the index has to catch up first.
	for z != nil && c.err == nil && (len(z.pending) > 0 || z.again && !c.r.Indexer.Stale()) {
		if len(z.pending) == 0 {
			c.findPastCaps()
			continue
		}
		f := z.pending[0]
		z.pending = z.pending[1:]
		if z.taken[f.Path] {
			continue
		} else if f.Waits && !z.preview {
			for _, member := range f.Members { // nothing else goes for the room that it is about to free
				c.need.Free(rules.Shortage{Quota: member.Bytes, Disk: member.Bytes, Inodes: 1})
			}
			z.taken[f.Path], c.r.Sizes.unfinished = true, true
			continue
		}
		known := rules.FileOf(z.view.Config, f.Label, f.Written, c.now)
		expired := known.Class.Expired(known.Age)
		c.r.Sizes.waived, z.forCap = true, true
		chosen, ok := c.offer(f.File, expired)
		c.r.Sizes.waived, z.forCap = false, false
		if !ok && c.r.Indexer.Stale() {
			z.pending, c.r.Sizes.unfinished = nil, !z.preview
			break
		} else if !ok {
			z.stays[f.Path], z.again = true, true
			continue
		} else if !expired {
			chosen.setReason(f.Cap.Reason())
		}
		z.taken[f.Path] = true
		z.owed[f.Class] -= chosen.Bytes
		return chosen, true
	}
	return choice{}, false
}

func (c *choice) setReason(reason string) {
	c.Reason = reason
	for i := range c.members {
		c.members[i].Reason = reason
	}
}

// endsAtFloor reports whether a class's files leave the queue at f, since it and all newer ones are within min_size.
func (c *chooser) endsAtFloor(f candidate) bool {
	z := c.sized
	if z == nil {
		return false
	} else if z.inFloors {
		return z.owed[f.Class] <= 0
	}
	known := rules.FileOf(z.view.Config, f.Label, f.Written, c.now)
	known.InFloor = z.view.InFloor(f.File)
	ends := rules.WhyKeep(rules.Delete, known)&rules.Floor != 0
	if ends && f.owner == nil {
		z.atFloor = append(z.atFloor, f)
	}
	return ends
}

// openFloors queues the floors of the classes whose own new data is why the vat is
// short. It is for when the queue has run out, and reports whether to look at it again.
func (c *chooser) openFloors() bool {
	z := c.sized
	if z == nil || z.inFloors || !c.short.Any() || c.r.Indexer.Stale() {
		return false
	}
	z.inFloors = true
	// An object across the edge of a floor has been met already, and is the oldest in it.
	maps.DeleteFunc(c.met, func(_ string, state int64) bool { return state == passedOver })
	for _, f := range z.atFloor {
		c.queue.Add(&z.view.Config.Class(f.Class).Class, c.source(c.r.Indexer.Index(), f))
	}
	return true
}

// considerSized is consider for a file from the queue.
func (c *chooser) considerSized(next retention.Victim[candidate]) (choice, bool) {
	z, f := c.sized, next.File
	if z == nil {
		return c.consider(next)
	} else if z.taken[f.Path] || z.inFloors && z.owed[f.Class] <= 0 {
		return choice{}, false
	}
	c.r.Sizes.waived = z.inFloors
	chosen, ok := c.consider(next)
	c.r.Sizes.waived = false
	c.err = cmp.Or(c.err, z.view.Err())
	z.owed[f.Class] -= chosen.Bytes
	if z.inFloors {
		chosen.setReason("its class's own new data needed room, and nothing outside a min_size could go")
	}
	return chosen, ok
}
