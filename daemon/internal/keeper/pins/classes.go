package pins

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

// A directory that is given a class on every vat has a pin with the same ClassID on each. When
// it is renamed, the vats that lack it learn of the new name as they do for a shared hold.

// A SharedClass is a directory's class, and the names that the directory has on any vat.
type SharedClass struct {
	ID    string     `json:"id"`
	Class string     `json:"class"`
	Paths []api.Path `json:"paths"`
}

// classID comes out the same on every vat.
func classID(path, class string) string {
	const length = 12
	sum := sha256.Sum256([]byte(class + "/" + path))
	return hex.EncodeToString(sum[:length])
}

// MergeClasses works out the shared classes from the vats' parts in them.
func MergeClasses(parts []DirHold) (classes []SharedClass) {
	byID := map[string]SharedClass{}
	for _, part := range parts {
		byID[part.ClassID] = SharedClass{part.ClassID, part.Class, append(byID[part.ClassID].Paths, part.Path)}
	}
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		shared := byID[id]
		slices.Sort(shared.Paths)
		shared.Paths = slices.Compact(shared.Paths)
		classes = append(classes, shared)
	}
	return classes
}

// adoptClasses moves the pins that wait at a name which their directory has left. A vat with no pin of
// a class takes no part, so one that has been told to undo it does not get it back from the others.
func (s *Set) adoptClasses(v *vat.Vat, view View) (err error) {
	own := map[string][]*record{}
	for r := range s.dirs {
		own[r.ClassID] = append(own[r.ClassID], r)
	}
	// Names are given up before any is taken, since one class may follow another through them.
	behind := map[string]bool{}
	for _, shared := range view.Classes {
		for _, r := range own[shared.ID] {
			if shared.ID == "" || !r.ahead() || slices.Contains(shared.Paths, api.Path(r.Path)) {
				continue
			} else if behind[shared.ID] = true; !view.Partial {
				s.setClass(r, SharedClass{})
			}
		}
	}
	for _, shared := range view.Classes {
		if shared.ID == "" || len(own[shared.ID]) == 0 {
			continue
		}
		for _, name := range shared.Paths {
			err = cmp.Or(s.takeClassName(v, string(name), shared, behind[shared.ID]), err)
		}
	}
	return err
}

// takeClassName pins one of a directory's names. A directory that is there already gets the class
// only on a vat that was behind, where it has been made since the rename. On another it has files of its own.
func (s *Set) takeClassName(v *vat.Vat, path string, shared SharedClass, behind bool) error {
	if here := s.byPath[path]; here != nil && here.Class != "" {
		return nil
	} else if err := errors.Join(vat.CheckPath(path), s.checkLimit(path, api.CodeRefused)); err != nil {
		return err
	}
	r, err := s.recordAt(v, path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	} else if r.Dir && r.Class == "" && (behind || r.ahead()) {
		s.setClass(r, shared)
	}
	return nil
}

func (s *Set) setClass(r *record, shared SharedClass) {
	s.remove(r)
	r.Class, r.ClassID = shared.Class, shared.ID
	s.add(r)
	s.Relabel(r.Path)
}
