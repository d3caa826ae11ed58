package pins

import (
	"cmp"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// maxReplaced bounds the line of a file that is replaced over and over. The original always stays in it.
const maxReplaced = 16

// A sighting is a file or directory that was seen at a path.
type sighting struct {
	path string
	info vat.Info
}

// Follow brings the pins into line with what was seen at some paths, where a zero Info means nothing.
// Call it before those files are labelled.
func (s *Set) Follow(v *vat.Vat, seen iter.Seq2[string, vat.Info]) {
	if len(s.records) == 0 {
		return
	}
	v.Forget()
	var doubted []*record
	var found []sighting
	note := func(path string, info vat.Info) {
		here, known := s.byPath[path], s.byInode[info.Inode]
		if here != nil && !here.is(info) {
			doubted = append(doubted, here)
		}
		for _, r := range known {
			if r != here {
				doubted = append(doubted, r)
			}
		}
		if info.Inode != 0 && (here != nil || len(known) > 0 || len(s.dormantAt[path]) > 0) {
			found = append(found, sighting{path, info})
		}
	}
	// A file may be seen before the event of the pinned directory that it was renamed with.
	above := map[string]bool{"": true}
	for path, info := range seen {
		note(path, info)
		for dir, _ := vat.Split(path); len(s.dirs) > 0 && !above[dir]; dir, _ = vat.Split(dir) {
			above[dir] = true
			info, err := v.Stat(dir)
			if err == nil || errors.Is(err, fs.ErrNotExist) {
				note(dir, info)
			}
		}
	}
	s.resolve(v, doubted, found, func() {})
}

// Verify looks whether the pins at and below the roots still have their files. A scan begins with it.
func (s *Set) Verify(v *vat.Vat, roots map[string]bool, progress func()) {
	if len(roots) == 0 || len(s.records) == 0 {
		return
	}
	var doubted []*record
	for path, r := range s.byPath {
		for path != "" && !roots[path] {
			path, _ = vat.Split(path)
		}
		if roots[path] {
			doubted = append(doubted, r)
		}
	}
	slices.SortFunc(doubted, byPath) // so that each directory is opened once
	v.Forget()
	s.resolve(v, doubted, nil, progress)
}

func byPath(a, b *record) int { return cmp.Compare(a.Path, b.Path) }

// resolve takes each step for the whole batch before the next. That way a chain
// or a swap of names loses nothing, and a reused name gets nothing.
func (s *Set) resolve(v *vat.Vat, doubted []*record, found []sighting, progress func()) {
	for _, r := range doubted {
		if r.dormant || !s.records[r] {
			continue
		}
		info, err := v.Stat(r.Path)
		progress()
		if err == nil {
			found = append(found, sighting{r.Path, info})
		} else if !errors.Is(err, fs.ErrNotExist) {
			continue // an error is not an absence
		}
		if !r.ahead() && !r.is(info) {
			s.detach(r)
		}
	}
	for _, f := range found {
		for _, r := range slices.Clone(s.byInode[f.info.Inode]) {
			if s.records[r] && r.Dir == f.info.Dir {
				s.attach(r, f)
			}
		}
	}
	for _, f := range found {
		s.inherit(f)
	}
}

// detach makes a pin dormant, unless another name of its file carries it on.
func (s *Set) detach(r *record) {
	others := s.namesOf(r)[1:]
	s.remove(r)
	s.Relabel(r.Path)
	if len(others) == 0 {
		r.dormant, r.missed = true, time.Now()
		s.add(r)
	}
}

// attach gives r to what was found, if that is one of the files that have had it.
func (s *Set) attach(r *record, f sighting) {
	id := idOf(f.info)
	place := slices.Index(r.line(), id)
	if r.is(f.info) && r.Path == f.path { // under its own name it needs no date to be known by
		place = len(r.replaced)
	}
	switch {
	case !r.dormant && r.is(f.info) && r.Path == f.path:
		r.Modified = id.Modified // saved with the next change
		s.unsaved, r.Arriving = s.unsaved || r.Arriving, false
	case !r.dormant && r.is(f.info): // a hard link
		link := *r
		s.put(&link, f)
	case s.takenByOther(f):
	case place >= 0:
		s.remove(r)
		s.Relabel(r.Path)
		r.replaced = r.replaced[:place]
		if place == 0 {
			r.lost = time.Time{}
		}
		s.put(r, f)
	case id.Born == 0 && r.sought() && r.Hold != nil:
		// With no birth time, this is the file after a write or a new one on its inode.
		// It is held to be safe, but gets no class, and the search goes on.
		s.put(&record{Pin: vat.Pin{Hold: r.Hold}}, f)
	}
}

// takenByOther reports whether a sighting is out of date, since another pinned file has the name by now.
func (s *Set) takenByOther(f sighting) bool {
	here := s.byPath[f.path]
	return here != nil && !here.ahead() && !here.is(f.info)
}

// put ties a record that is not in the table to what was found, and merges it with any pin that is there.
func (s *Set) put(r *record, f sighting) {
	if s.takenByOther(f) {
		return
	}
	r.tie(f.path, f.info)
	r.Arriving = false
	if here := s.byPath[f.path]; here != nil {
		if r.Class == "" {
			r.ClassID = here.ClassID
		}
		r.Hold, r.Class = longer(r.Hold, here.Hold), cmp.Or(r.Class, here.Class)
		if !here.ahead() && sameHold(r.Hold, here.Hold) && r.Class == here.Class {
			return
		}
	}
	s.add(r)
	s.Relabel(f.path)
}

// inherit gives what was found the pin that waits at its name: one made ahead, or
// that of a file which it has just replaced.
func (s *Set) inherit(f sighting) {
	if r := s.byPath[f.path]; r != nil && r.ahead() && f.info.Dir {
		s.remove(r)
		s.put(r, f)
	}
	for _, r := range slices.Clone(s.dormantAt[f.path]) {
		if !r.sought() || r.Arriving || r.Dir != f.info.Dir {
			continue
		}
		if here := s.byPath[f.path]; here != nil {
			if here.Hold == nil && r.Hold != nil {
				s.put(&record{Pin: vat.Pin{Hold: r.Hold}}, f)
			}
			continue
		}
		s.remove(r)
		r.replaced = r.line()
		if len(r.replaced) > maxReplaced {
			r.replaced = slices.Delete(r.replaced, 1, 2)
		}
		s.put(r, f)
	}
}

// disinherit leaves a dormant pin for the files that r's file has replaced, as r is about to change or go.
func (s *Set) disinherit(r *record) {
	if len(r.replaced) == 0 {
		return
	}
	old, last := *r, r.replaced[len(r.replaced)-1]
	old.Inode, old.Born, old.Modified = last.Inode, last.Born, last.Modified
	old.dormant, old.replaced = true, slices.Clone(r.replaced[:len(r.replaced)-1])
	s.add(&old)
}
