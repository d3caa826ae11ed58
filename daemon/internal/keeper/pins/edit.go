package pins

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

func (s *Set) checkLimit(path string, code api.Code) error {
	if !s.Has(path) && len(s.byPath) >= maxPins {
		return api.Errorf(code, "vat %s has the limit of %d holds and reclassifications; pin directories instead", s.Vat, maxPins)
	}
	return nil
}

// Edit changes the pin of a file or directory, which edit gets with the hold that
// covers it from above, and logs what. The change is on the vat when Edit returns.
// If there is neither file nor pin it gives fs.ErrNotExist, or with ahead pins
// the directory that may come.
func (s *Set) Edit(v *vat.Vat, path string, ahead bool, what string, edit func(pin *vat.Pin, heldAbove vat.Pin) error) (vat.Pin, error) {
	pin, pinned := s.byPath[path]
	info, err := v.Stat(path)
	if err == nil {
		pin = tie(pin, path, info)
	} else if !pinned && ahead && errors.Is(err, fs.ErrNotExist) {
		pin = vat.Pin{Path: path, Dir: true}
	} else if !pinned {
		return pin, err
	}
	if err := s.checkLimit(path, api.CodeRefused); err != nil {
		return pin, err
	}
	dir, _ := vat.Split(path)
	above, _ := s.Covering(dir)
	if err := edit(&pin, above); err != nil {
		return pin, err
	}
	before := map[string]vat.Pin{path: s.byPath[path]}
	for _, name := range s.byInode[pin.Inode] { // hard links are one file, and share a pin
		if old := s.byPath[name]; pin.Inode != 0 && sameFile(old, info) {
			before[name] = old
		}
	}
	for name := range before {
		s.set(renamed(pin, name))
		s.Relabel(name)
	}
	if err := s.Save(v); err != nil {
		for name, old := range before {
			s.set(renamed(old, name))
		}
		return pin, fmt.Errorf("nothing has changed, since it could not be recorded on the vat: %w", err)
	}
	s.log(path, what)
	return pin, nil
}

func renamed(pin vat.Pin, path string) vat.Pin {
	pin.Path = path
	return pin
}

// Copy gives a moved file's copy, which is or will be at path, the pins that were over its
// original. A hold on a directory stays one, so that one release ends it. A
// directory's class must not spread to the files that were here before, so it is
// copied only to the directories that the move has made.
func (s *Set) Copy(v *vat.Vat, path string, file vat.Info, over []vat.Pin, made map[string]bool) (err error) {
	for _, from := range over {
		old, info := s.byPath[from.Path], file
		pin := old
		if from.Hold != nil && outlasts(from.Hold, old.Hold) {
			pin.Hold = from.Hold
		}
		if from.Class != "" && (from.Path == path || made[from.Path]) {
			pin.Class = from.Class
		}
		if pin == old {
			continue
		} else if from.Path != path {
			info, err = v.Stat(from.Path)
		}
		if err := errors.Join(err, s.checkLimit(from.Path, api.CodeFailed)); err != nil {
			return err
		}
		s.set(tie(pin, from.Path, info))
		s.Relabel(from.Path)
	}
	return nil
}

func outlasts(hold, other *vat.Hold) bool {
	return other == nil || !other.Until.IsZero() && (hold.Until.IsZero() || hold.Until.After(other.Until))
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
