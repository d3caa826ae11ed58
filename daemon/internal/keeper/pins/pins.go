// Package pins keeps one vat's holds and reclassifications, in memory and in its
// .vatd directory. A pin covers a path and all below it, and follows its file or
// directory through renames. A Set is for its keeper's goroutine.
package pins

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// maxPins bounds a vat's pins, which are rewritten whole on every change.
const maxPins = 100_000

// A Set is a vat's pins. Set its exported fields, and then call Load.
type Set struct {
	Vat, Root string // the vat's name and directory
	Log       *slog.Logger
	// Relabel is called with each path whose files are now to be treated otherwise.
	Relabel func(path string)

	byPath   map[string]vat.Pin
	byInode  map[uint64][]string
	suspects []string  // pins that did not match their files when a whole scan began
	expiry   time.Time // no hold ends before; zero if none ever does
	unsaved  bool
}

// Load reads the pins from the vat.
func (s *Set) Load(v *vat.Vat) error {
	stored, err := v.Pins()
	s.byPath, s.byInode, s.suspects, s.expiry = map[string]vat.Pin{}, map[uint64][]string{}, nil, time.Time{}
	for _, pin := range stored {
		s.set(pin)
	}
	s.unsaved = false
	return err
}

// Drop removes the pin of a path whose file vatd has unlinked.
func (s *Set) Drop(path string) {
	old, found := s.byPath[path]
	if !found {
		return
	}
	delete(s.byPath, path)
	s.byInode[old.Inode] = slices.DeleteFunc(slices.Clone(s.byInode[old.Inode]), func(name string) bool { return name == path })
	if len(s.byInode[old.Inode]) == 0 {
		delete(s.byInode, old.Inode)
	}
	s.unsaved = true
}

// set stores a pin, or removes it if it says nothing.
func (s *Set) set(pin vat.Pin) {
	s.Drop(pin.Path)
	if pin.Hold == nil && pin.Class == "" {
		return
	}
	s.byPath[pin.Path], s.byInode[pin.Inode], s.unsaved = pin, append(s.byInode[pin.Inode], pin.Path), true
	if pin.Hold != nil && !pin.Hold.Until.IsZero() && (s.expiry.IsZero() || pin.Hold.Until.Before(s.expiry)) {
		s.expiry = pin.Hold.Until
	}
}

// All lists the pins by path.
func (s *Set) All() []vat.Pin {
	return slices.SortedFunc(maps.Values(s.byPath), func(a, b vat.Pin) int { return strings.Compare(a.Path, b.Path) })
}

// Has reports whether path itself has a pin.
func (s *Set) Has(path string) bool { return s.byPath[path].Path != "" }

// Save writes the pins to the vat, durably, if they have changed.
func (s *Set) Save(v *vat.Vat) (err error) {
	if s.unsaved {
		err = v.SetPins(s.All())
	}
	s.unsaved = err != nil
	return err
}

// Over returns the pins on path and on the directories above it, nearest first.
func (s *Set) Over(path string) (over []vat.Pin) {
	for ; path != "" && len(s.byPath) > 0; path, _ = vat.Split(path) {
		if pin, found := s.byPath[path]; found {
			over = append(over, pin)
		}
	}
	return over
}

// Covering returns the nearest pin on or above path that holds it, and the
// nearest that gives it a class. Either may be the zero Pin.
func (s *Set) Covering(path string) (hold, class vat.Pin) {
	for _, pin := range slices.Backward(s.Over(path)) {
		if pin.Hold != nil {
			hold = pin
		}
		if pin.Class != "" {
			class = pin
		}
	}
	return hold, class
}

// Label says how the file at path is to be treated, by the pins and the configuration.
func (s *Set) Label(cfg *config.Config, path string) store.Label {
	hold, class := s.Covering(path)
	label := store.Label{Class: class.Class, Held: hold.Hold != nil}
	if label.Class == "" {
		label.Class = cfg.ClassOf(path)
	} else if cfg.Class(label.Class) == nil {
		label.Class = ""
	}
	return label
}

// Expire ends the holds whose time is up.
func (s *Set) Expire(now time.Time) {
	if s.expiry.IsZero() || !now.After(s.expiry) {
		return
	}
	s.expiry = time.Time{}
	for _, pin := range s.All() {
		if pin.Hold != nil && !pin.Hold.Until.IsZero() && now.After(pin.Hold.Until) {
			pin.Hold = nil
			s.Relabel(pin.Path)
			s.log(pin.Path, "its hold has expired")
		}
		s.set(pin)
	}
}

func (s *Set) log(path, what string) {
	event.Pinned.Log(s.Log, fmt.Sprintf("vat %s: %q: %s", s.Vat, path, what), event.Vat(s.Vat), slog.String("path", s.Root+"/"+path))
}

func sameFile(pin vat.Pin, info vat.Info) bool {
	return pin.Inode == info.Inode && pin.Born == info.Born
}

// tie returns pin as that of the file which info describes, at path.
func tie(pin vat.Pin, path string, info vat.Info) vat.Pin {
	pin.Path, pin.Inode, pin.Born, pin.Dir = path, info.Inode, info.Born, info.Dir
	return pin
}

// Follow moves a pin to the name under which its file has turned up.
func (s *Set) Follow(v *vat.Vat, path string, info vat.Info) {
	names := s.byInode[info.Inode]
	if slices.Contains(names, path) {
		return
	}
	for _, name := range names {
		old, moved := s.byPath[name], tie(s.byPath[path], path, info)
		if !sameFile(old, info) {
			continue
		}
		if old.Hold != nil {
			moved.Hold = old.Hold
		}
		// With no birth time this may be a new file on a reused inode, which must
		// not get a class that it was never given.
		if old.Class != "" && old.Born != 0 {
			moved.Class = old.Class
		}
		s.set(moved)
		s.retie(v, old)
	}
}

// retie ties a pin to what is at its path now, or drops it if nothing is.
func (s *Set) retie(v *vat.Vat, pin vat.Pin) {
	if info, err := v.Stat(pin.Path); errors.Is(err, fs.ErrNotExist) && pin.Inode != 0 {
		s.Drop(pin.Path)
	} else if err == nil && !sameFile(pin, info) {
		s.set(tie(pin, pin.Path, info))
	}
}

// NoteSuspects is called as a whole scan begins, and finds the pins that do not match their files.
func (s *Set) NoteSuspects(v *vat.Vat) {
	s.suspects = nil
	for path, pin := range s.byPath {
		if info, err := v.Stat(path); err != nil || !sameFile(pin, info) {
			s.suspects = append(s.suspects, path)
		}
	}
}

// HasSuspects reports whether DropLost has anything to do.
func (s *Set) HasSuspects() bool { return len(s.suspects) > 0 }

// DropLost ends the pins whose files a whole scan has not found under any name.
func (s *Set) DropLost(v *vat.Vat) {
	for _, path := range s.suspects {
		if pin, found := s.byPath[path]; found {
			s.retie(v, pin)
		}
	}
	s.suspects = nil
}
