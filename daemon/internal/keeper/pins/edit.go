package pins

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

// ErrNotPinned says that there is nothing to undo.
var ErrNotPinned = errors.New("not pinned")

// A Change is a hold, a release or, if it is neither, a reclassification.
type Change struct {
	Hold    *vat.Hold
	Release bool
	Class   string // "" for the file's own
	// Ahead pins a directory that is yet to be made, if nothing is at the path. Every vat gets such a change.
	Ahead bool
	// What is for the log.
	What string
}

func (s *Set) checkLimit(path string, code api.Code) error {
	if !s.Has(path) && len(s.byPath) >= maxPins {
		return api.Errorf(code, "vat %s has the limit of %d holds and reclassifications; pin directories instead", s.Vat, maxPins)
	}
	return nil
}

// Edit changes the pin of a file or directory, and returns the pin now in force, with the ID of any
// shared hold that it has released. The change is on the vat when Edit returns.
// If there is neither file nor pin it gives fs.ErrNotExist.
func (s *Set) Edit(v *vat.Vat, path string, c Change) (vat.Pin, error) {
	r, err := s.recordAt(v, path)
	absent := errors.Is(err, fs.ErrNotExist)
	if err != nil && !absent {
		return vat.Pin{}, err
	}
	ended := s.endedBy(c, r)
	if absent && !c.Ahead && (!c.Release || len(ended) == 0) {
		return vat.Pin{}, err
	} else if err := s.checkChange(c, r, len(ended) > 0); err != nil {
		return vat.Pin{}, err
	}
	before, released := s.stored(), ""
	for _, old := range append(ended, r) {
		if c.Release && old.Hold != nil {
			released = cmp.Or(old.Hold.ID, released)
			s.noteRelease(old)
		}
	}
	for _, gone := range ended {
		s.remove(gone)
	}
	for _, name := range s.namesOf(r) {
		s.change(name, c)
	}
	if err := s.Save(v); err != nil {
		s.reset(before)
		return vat.Pin{}, fmt.Errorf("nothing has changed, since it could not be recorded on the vat: %w", err)
	}
	s.log(path, c.What)
	pin := r.Pin
	pin.Released = released
	if absent && c.Release && len(ended) > 0 {
		pin.Dir = ended[0].Dir
	}
	return pin, nil
}

// recordAt returns the record of what is at path now, which is a new one if that has no pin.
// With fs.ErrNotExist, it is a new one for a directory that may come.
func (s *Set) recordAt(v *vat.Vat, path string) (*record, error) {
	v.Forget()
	info, err := v.Stat(path)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		s.Follow(v, func(yield func(string, vat.Info) bool) { yield(path, info) })
	}
	if r := s.byPath[path]; r != nil {
		return r, nil
	}
	r := &record{Pin: vat.Pin{Path: path, Dir: true}}
	if err == nil {
		r.tie(path, info)
	}
	return r, err
}

// endedBy lists the dormant holds, last seen at r's path, that a change does away with.
// Whoever holds or releases the path of lost data has taken note of the loss.
func (s *Set) endedBy(c Change, r *record) []*record {
	return slices.DeleteFunc(slices.Clone(s.dormantAt[r.Path]), func(old *record) bool {
		lost := !old.lost.IsZero()
		ends := c.Hold != nil && lost || c.Release && (lost || r.Hold == nil)
		return old.Hold == nil || !ends
	})
}

func (s *Set) checkChange(c Change, r *record, endsDormant bool) error {
	switch {
	case c.Hold != nil || c.Class != "":
		return s.checkLimit(r.Path, api.CodeRefused)
	case c.Release && (r.Hold != nil || endsDormant), !c.Release && r.Class != "":
		return nil
	}
	if above, _ := s.Covering(r.Path); c.Release && above.Hold != nil {
		return api.Errorf(api.CodeBadRequest, "%q is held with all of %q; release that", r.Path, above.Path)
	}
	return ErrNotPinned
}

// namesOf returns r and the records of its file's other names. Hard links are one file, and share a pin.
func (s *Set) namesOf(r *record) []*record {
	names := []*record{r}
	for _, other := range s.byInode[r.Inode] {
		if other != r && !other.dormant && other.sameFile(r) {
			names = append(names, other)
		}
	}
	return names
}

func (s *Set) change(r *record, c Change) {
	if !c.Release && (c.Hold == nil || r.lost.IsZero()) {
		s.disinherit(r) // the file that it replaced keeps the pin as it was
	}
	s.remove(r)
	r.replaced, r.lost = nil, time.Time{}
	switch {
	case c.Release:
		r.Hold, r.Damaged = nil, time.Time{}
	case c.Hold != nil:
		r.Hold, r.Damaged = longer(c.Hold, r.Hold), time.Time{}
	default:
		r.Class, r.ClassID = c.Class, ""
		if c.Ahead && c.Class != "" && r.Dir {
			r.ClassID = classID(r.Path, c.Class)
		}
	}
	s.add(r)
	s.Relabel(r.Path)
}

// Copy gives a moved file's copy, which is or will be at path, the pins that were over its
// original. A hold on a directory stays one, so that one release ends it. A
// directory's class must not spread to the files that were here before, so it is
// copied only to the directories that the move has made.
func (s *Set) Copy(v *vat.Vat, path string, file vat.Info, over []vat.Pin, made map[string]bool) error {
	for _, from := range over {
		r, err := s.recordAt(v, from.Path)
		if from.Path == path && errors.Is(err, fs.ErrNotExist) {
			r, err = s.arriving(path, file), nil
		}
		hold, class := r.Hold, r.Class
		if from.Hold != nil && !s.isReleased(from.Hold) {
			hold = longer(r.Hold, from.Hold)
		}
		if from.Class != "" && (from.Path == path || made[from.Path]) {
			class = from.Class
		}
		if sameHold(hold, r.Hold) && class == r.Class {
			continue
		} else if err := errors.Join(err, s.checkLimit(from.Path, api.CodeFailed)); err != nil {
			return err
		}
		s.remove(r)
		if class != r.Class {
			r.ClassID = from.ClassID
		}
		r.Hold, r.Class = hold, class
		s.add(r)
		s.Relabel(from.Path)
	}
	return nil
}

// arriving returns a record for a copy that has yet to get its name.
func (s *Set) arriving(path string, file vat.Info) *record {
	r := &record{Pin: vat.Pin{Arriving: true}}
	r.tie(path, file)
	for _, old := range slices.Clone(s.dormantAt[path]) {
		if old.sameFile(r) {
			s.remove(old)
			r.Hold, r.Class = old.Hold, old.Class
			s.add(r)
		}
	}
	return r
}

// longer returns the hold that lasts longer, or the first of two equals. Either
// may be nil. A hold that is shared between vats stays so.
func longer(a, b *vat.Hold) *vat.Hold {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	hold := *a
	if !a.Until.IsZero() && (b.Until.IsZero() || b.Until.After(a.Until)) {
		hold = *b
	}
	hold.ID = cmp.Or(a.ID, b.ID)
	return &hold
}

func sameHold(a, b *vat.Hold) bool {
	return a == b || a != nil && b != nil && a.ID == b.ID && a.Since.Equal(b.Since) && a.Until.Equal(b.Until)
}

// DescribeHold says in a sentence how a pin, which has a hold, keeps the file at path.
func DescribeHold(pin vat.Pin, path string) string {
	text := fmt.Sprintf("it is held by uid %d since %s", pin.Hold.UID, pin.Hold.Since.Format(time.RFC3339))
	if !pin.Hold.Until.IsZero() {
		text += " until " + pin.Hold.Until.Format(time.RFC3339)
	}
	if pin.Path != path {
		text += fmt.Sprintf(", with all of %q", pin.Path)
	}
	if pin.Hold.Reason != "" {
		text += fmt.Sprintf(": %q", pin.Hold.Reason)
	}
	return text
}
