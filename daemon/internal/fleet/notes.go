package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/server"
)

// maxNotes bounds a witness's notes of plain puts, at about 40 MB of memory. Overwrites have as many again.
const maxNotes = 100_000

// missingEtcd, in a put's answer, says that readers who cannot reach this node will not know of the put.
const missingEtcd = "etcd"

// A pendingNote is the note of a put that is under way. That of a put which can leave no older copy is nil.
type pendingNote struct {
	versions.Note
	book    *versions.Book
	durable bool
	done    func()
}

// beginNote prepares for a put that may leave an older copy. An overwrite is refused unless
// every reader will know of it. Any other put goes ahead, and its answer says who was not asked.
func (v *Versions) beginNote(ctx context.Context, req api.PutRequest, found *search) (*pendingNote, error) {
	behind, target := found.behind(), found.target()
	if target != nil && !req.Overwrite || len(behind) == 0 && len(found.notes) == 0 {
		return nil, nil
	}
	path, strict := req.Class+"/"+req.Name, req.Overwrite && slices.ContainsFunc(behind, found.missed)
	refuse := func(why string) error {
		return api.Errorf(api.CodeUnavailable, "%q cannot be overwritten while %s cannot be asked for it: %s; try again later, or choose a new name", path, found.unaskedText(), why)
	}
	book := v.witness(ctx, found)
	switch {
	case book == nil && strict:
		return nil, refuse("this node has no vat on which to note that")
	case book != nil && book.Len() >= 2*maxNotes && strict:
		return nil, refuse("too many puts have been missed already")
	case book == nil, book.Len() >= maxNotes && !req.Overwrite && len(found.notes) == 0:
		return nil, nil
	}
	p := &pendingNote{book: book, durable: req.Overwrite || len(found.notes) > 0,
		Note: versions.Note{ID: rand.Text(), Path: api.Path(path), Witness: book.Vat(), Overwrite: req.Overwrite, Behind: behind,
			Steps: v.Objects.Clock.Read().Steps.Millis}}
	if caller, known := server.CallerOf(ctx); known && req.Overwrite {
		p.Caller = &caller
	}
	p.Follow(found.notes)
	for _, earlier := range found.notes {
		p.Older = append(p.Older, earlier.Older...)
	}
	p.Older = slices.Compact(slices.Sorted(slices.Values(p.Older)))
	var err error
	p.done, err = v.Gaps.Declare(ctx, book.Vat(), behind)
	if err != nil && !strict && len(found.missing) > 0 {
		found.missing = append(found.missing, missingEtcd)
	} else if err == nil && strict {
		err = v.checkNoRival(ctx, found)
	}
	if err == nil || !strict {
		err = p.writeUnfinished(found)
	}
	if err != nil && strict {
		p.end(v)
		return nil, refuse(err.Error())
	}
	p.Began = time.Now().UnixNano()
	return p, nil
}

// writeUnfinished keeps the gaps open in case the put is stored, and this node does not learn where.
func (p *pendingNote) writeUnfinished(found *search) error {
	note := versions.Note{Path: p.Path, Began: time.Now().UnixNano(), Steps: p.Steps}
	if own, exists := p.book.Get(string(p.Path)); exists && !own.FollowedIn(found.notes) {
		note = own
	}
	// With a new ID, a review that is under way cannot end it.
	note.ID, note.Unfinished, note.Behind = rand.Text(), true, p.Behind
	return p.book.Add(note, p.durable)
}

// behind lists the vats on which an older copy or note could outlast a put.
func (s *search) behind() []string {
	names := slices.Concat(s.unasked, versions.VatsOf(s.copies))
	if target := s.target(); target != nil {
		names = slices.DeleteFunc(names, func(name string) bool { return name == target.Vat })
	}
	for _, c := range s.copies {
		if c.Adopted {
			names = append(names, c.Vat)
		}
	}
	for _, n := range s.notes {
		names = append(names, n.Behind...)
	}
	return union(names, nil)
}

// checkNoRival fails if a vat that gave no answer has notes. One of them could be about the same name,
// and nothing would tell which came first. Of two puts that declare their gaps and then check, one sees the other.
func (v *Versions) checkNoRival(ctx context.Context, found *search) error {
	gaps, err := v.Gaps.Latest(ctx)
	if i := slices.IndexFunc(gaps, func(gap cluster.Gap) bool { return found.missed(gap.Witness) }); i >= 0 {
		return fmt.Errorf("only vat %s knows which puts vat %s has missed", gaps[i].Witness, gaps[i].Vat)
	}
	return err
}

// witness picks the vat to keep a note: the first that has answered and is not about to be emptied.
func (v *Versions) witness(ctx context.Context, found *search) (best *versions.Book) {
	lowest := 0
	for _, k := range v.Vats.Current().Keepers {
		book, rank := v.Objects.Shelf.Book(ctx, k.Keeper), 0
		if state := k.Status().State; state == api.StateReadOnly || !objects.Reachable(k) || book == nil {
			continue
		} else if slices.Contains(found.here.Unasked, k.Name()) {
			rank = 2
		} else if state == api.StateDraining || state == api.StateAvoided {
			rank = 1
		}
		if best == nil || rank < lowest {
			best, lowest = book, rank
		}
	}
	return best
}

// write records the put, which has been stored.
func (p *pendingNote) write(ctx context.Context, v *Versions, found *search, stored api.Stored) error {
	if p == nil {
		return nil
	}
	p.Vat, p.Modified = stored.Vat, stored.Modified.UnixNano()
	if stored.Modified.IsZero() { // a node of an earlier release does not say
		p.Modified = v.Finder.dateOn(ctx, stored.Node, p.Path)
	}
	for _, earlier := range found.notes {
		if earlier.Witness != p.Witness {
			p.Behind = union(p.Behind, []string{earlier.Witness})
		}
	}
	if err := p.book.Add(p.Note, p.durable); err != nil && p.Overwrite {
		return api.Errorf(api.CodeFailed, "%q is stored on vat %s, but vat %s could not note that older copies no longer count (%v); put it again", p.Path, p.Vat, p.Witness, err)
	}
	return nil
}

// end is for when the put is over, however it went.
func (p *pendingNote) end(v *Versions) {
	if p != nil {
		p.done()
		v.Settler.noteGaps(p.Witness)
	}
}
