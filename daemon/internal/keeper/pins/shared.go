package pins

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

// A shared hold covers a directory on every vat, and has the same ID on each. No
// vat leads. Each tells what it has (DirHolds), anybody merges that (Merge), and
// each adopts the outcome (Adopt). A vat that has the directory follows its own
// through renames. One that has not keeps a pin ahead at each name it has elsewhere.

// A DirState is how one vat stands to a hold on a directory.
type DirState string

// The states.
const (
	Present  DirState = "present" // or being looked for
	Ahead    DirState = "ahead"
	Lost     DirState = "lost"
	Released DirState = "released"
)

// A DirHold is one vat's part in a hold on a directory. It is shared if the hold has an ID.
type DirHold struct {
	Path  api.Path `json:"path"`
	State DirState `json:"state"`
	// Hold has only an ID if it is released, and then Since says when.
	Hold vat.Hold `json:"hold"`
	// Class and ClassID are set instead of Hold for the vat's part in a shared class.
	Class   string `json:"class,omitempty"`
	ClassID string `json:"class_id,omitempty"`
}

// A SharedHold is a hold as all vats together have it.
type SharedHold struct {
	Hold     vat.Hold   `json:"hold"`
	Paths    []api.Path `json:"paths"`
	Released bool       `json:"released,omitempty"`
}

// A View is the shared holds and classes.
type View struct {
	Holds   []SharedHold  `json:"holds"`
	Classes []SharedClass `json:"classes,omitempty"`
	// Partial says that some vat could not be asked, so a directory may have further names.
	Partial bool `json:"partial,omitempty"`
}

// DirHolds lists the vat's holds and shared classes on directories, if they may have changed since the last call.
func (s *Set) DirHolds() (list []DirHold, changed bool) {
	if !s.sharedChanged {
		return nil, false
	}
	s.sharedChanged = false
	for r := range s.dirs {
		if r.Hold != nil {
			list = append(list, DirHold{Path: api.Path(r.Path), State: r.dirState(), Hold: *r.Hold})
		}
		if r.ClassID != "" && r.dirState() == Present {
			list = append(list, DirHold{Path: api.Path(r.Path), State: Present, Class: r.Class, ClassID: r.ClassID})
		}
	}
	for id, pin := range s.released {
		list = append(list, DirHold{Path: api.Path(pin.Path), State: Released, Hold: vat.Hold{ID: id, Since: pin.Missing.Since}})
	}
	return list, true
}

func (r *record) dirState() DirState {
	if r.ahead() {
		return Ahead
	} else if r.dormant && !r.sought() {
		return Lost
	}
	return Present
}

// Merge works out the shared holds from the vats' parts in them.
func Merge(parts []DirHold, partial bool) View {
	byID, view := map[string][]DirHold{}, View{Partial: partial}
	for _, part := range parts {
		if part.Hold.ID != "" {
			byID[part.Hold.ID] = append(byID[part.Hold.ID], part)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		view.Holds = append(view.Holds, mergeOne(byID[id]))
	}
	return view
}

func mergeOne(parts []DirHold) SharedHold {
	slices.SortFunc(parts, func(a, b DirHold) int { return b.Hold.Since.Compare(a.Hold.Since) }) // of equals, the latest counts
	hold, paths := &parts[0].Hold, map[DirState][]api.Path{}
	for _, part := range parts {
		if part.State == Released {
			return SharedHold{Hold: part.Hold, Paths: []api.Path{part.Path}, Released: true}
		}
		hold, paths[part.State] = longer(hold, &part.Hold), append(paths[part.State], part.Path)
	}
	names := paths[Present]
	if len(names) == 0 && len(paths[Lost]) == 0 {
		names = paths[Ahead] // the vats that had the directory are away or retired, and the hold stands
	}
	slices.Sort(names)
	return SharedHold{Hold: *hold, Paths: slices.Compact(names)}
}

// AwaitShared has AwaitsShared report true until the next Adopt, or for that long.
func (s *Set) AwaitShared(limit time.Duration) { s.awaitUntil = time.Now().Add(limit) }

// AwaitsShared reports whether the vat may lack holds that others have, so that nothing may be deleted yet.
func (s *Set) AwaitsShared() bool { return time.Now().Before(s.awaitUntil) }

// Adopt brings the vat into line with the shared holds and classes. The caller saves the pins.
func (s *Set) Adopt(v *vat.Vat, view View) (err error) {
	own := map[string][]*record{}
	for r := range s.dirs {
		if r.Hold != nil {
			own[r.Hold.ID] = append(own[r.Hold.ID], r)
		}
	}
	// Names are given up before any is taken, since one hold may follow another through them.
	var spread []SharedHold
	for _, shared := range view.Holds {
		switch {
		case shared.Hold.ID == "":
		case shared.Released:
			s.adoptRelease(own[shared.Hold.ID])
		case !s.isReleased(&shared.Hold) && !expired(&shared.Hold, s.Now()):
			s.updateOwn(shared, own[shared.Hold.ID], view.Partial)
			spread = append(spread, shared)
		}
	}
	for _, shared := range spread {
		err = cmp.Or(s.takeNames(v, shared, own[shared.Hold.ID]), err)
	}
	s.awaitUntil = time.Time{}
	return cmp.Or(s.adoptClasses(v, view), err)
}

func (s *Set) adoptRelease(own []*record) {
	for _, r := range own {
		s.noteRelease(r)
		s.setHold(r, nil)
		s.log(r.Path, "released, as it was on another vat")
	}
}

// updateOwn lengthens the vat's pins of a hold, and ends those that wait at a name which the directory has left.
func (s *Set) updateOwn(shared SharedHold, own []*record, partial bool) {
	for _, r := range own {
		if r.ahead() && !partial && !slices.Contains(shared.Paths, api.Path(r.Path)) {
			s.setHold(r, nil)
		} else {
			s.setHold(r, longer(r.Hold, &shared.Hold))
		}
	}
}

// takeNames pins the directory's names, unless the vat has that directory itself.
// A hold of the vat's own at such a name becomes part of the shared one.
func (s *Set) takeNames(v *vat.Vat, shared SharedHold, own []*record) error {
	present := slices.ContainsFunc(own, func(r *record) bool { return r.dirState() == Present })
	for _, name := range shared.Paths {
		path := string(name)
		here := s.byPath[path]
		held := here != nil && here.Hold != nil
		if present && (!held || here.Hold.ID != "") || held && here.Hold.ID == shared.Hold.ID {
			continue
		} else if err := errors.Join(vat.CheckPath(path), s.checkLimit(path, api.CodeRefused)); err != nil {
			return err
		}
		r, _ := s.recordAt(v, path) // what is absent or cannot be looked at is held by its name
		if r.Dir {
			s.setHold(r, longer(r.Hold, &shared.Hold))
		}
	}
	return nil
}

func (s *Set) setHold(r *record, hold *vat.Hold) {
	if sameHold(r.Hold, hold) {
		return
	}
	s.remove(r)
	r.Hold = hold
	s.add(r)
	s.Relabel(r.Path)
}

// noteRelease remembers that r's hold has ended, if it is shared, so that no other vat brings it back.
func (s *Set) noteRelease(r *record) {
	if r.Hold == nil || r.Hold.ID == "" {
		return
	}
	now := s.Now().UTC()
	s.released[r.Hold.ID] = vat.Pin{Path: r.Path, Dir: true, Released: r.Hold.ID, Missing: &vat.Missing{Dormant: true, Since: now}}
	s.unsaved, s.sharedChanged = true, true
	s.dueAt(now.Add(Remembered))
}

func (s *Set) isReleased(hold *vat.Hold) bool { return s.released[hold.ID].Released != "" }
