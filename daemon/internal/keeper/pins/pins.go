// Package pins keeps one vat's holds and reclassifications, in memory and in its
// .vatd directory. A pin belongs to a file or directory, not to a name: its path
// is only where that was last seen. It covers the path and all below it.
// A Set is for its keeper's goroutine.
package pins

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/vat"
)

// maxPins bounds a vat's pins, which are rewritten whole on every change.
const maxPins = 100_000

// A Set is a vat's pins. Set its exported fields, and then call Load.
type Set struct {
	Vat, Root string // the vat's name and directory
	Log       *slog.Logger
	Now       func() time.Time
	// Relabel is called with each path whose files are now to be treated otherwise.
	Relabel func(path string)

	table
	released map[string]vat.Pin // by the hold's ID
	// awaitUntil is how long the vat waits to be told of the shared holds; zero once it has been.
	awaitUntil time.Time
}

// Load reads the pins from the vat.
func (s *Set) Load(v *vat.Vat) error {
	stored, err := v.Pins()
	s.reset(stored)
	s.unsaved = false
	return err
}

func (s *Set) reset(stored []vat.Pin) {
	s.table, s.released = newTable(), map[string]vat.Pin{}
	for _, pin := range stored {
		if pin.Released == "" {
			s.add(recordOf(pin))
		} else if pin.Missing != nil {
			s.released[pin.Released] = pin
			s.dueAt(pin.Missing.Since.Add(Remembered))
		}
	}
}

// stored is what the vat's file of pins should have.
func (s *Set) stored() []vat.Pin {
	list := slices.Collect(maps.Values(s.released))
	for r := range s.records {
		list = append(list, r.stored())
	}
	return sorted(list)
}

func sorted(list []vat.Pin) []vat.Pin {
	slices.SortFunc(list, func(a, b vat.Pin) int {
		return cmp.Or(strings.Compare(a.Path, b.Path), cmp.Compare(a.Inode, b.Inode), strings.Compare(a.Released, b.Released))
	})
	return list
}

// Save writes the pins to the vat, durably, if they have changed.
func (s *Set) Save(v *vat.Vat) (err error) {
	if s.unsaved {
		err = v.SetPins(s.stored())
	}
	s.unsaved = err != nil
	return err
}

// Drop removes the pin of a file that vatd has unlinked from path. After a
// crash, that pin may have gone dormant meanwhile.
func (s *Set) Drop(path string, inode uint64) {
	for _, r := range slices.Clone(s.byInode[inode]) {
		if r.Path == path && r.Inode == inode {
			s.disinherit(r)
			s.remove(r)
		}
	}
}

// Expire ends the holds whose time is up, and forgets what was lost or released long enough ago.
func (s *Set) Expire(now time.Time) {
	if s.due.IsZero() || !now.After(s.due) {
		return
	}
	s.due = time.Time{}
	for _, r := range slices.Collect(maps.Keys(s.records)) {
		s.remove(r)
		if r.Hold != nil && expired(r.Hold, now) {
			r.Hold = nil
			s.Relabel(r.Path)
			s.log(r.Path, "its hold has expired")
		}
		if !r.lost.IsZero() && !r.sought() && now.After(r.lost.Add(Remembered)) {
			if r.dormant {
				continue
			}
			r.replaced, r.lost = nil, time.Time{}
		}
		s.add(r)
	}
	for id, pin := range s.released {
		if end := pin.Missing.Since.Add(Remembered); now.After(end) {
			delete(s.released, id)
			s.unsaved, s.sharedChanged = true, true
		} else {
			s.dueAt(end)
		}
	}
}

func expired(hold *vat.Hold, now time.Time) bool {
	return !hold.Until.IsZero() && now.After(hold.Until)
}

func (s *Set) log(path, what string) {
	event.Pinned.Log(s.Log, fmt.Sprintf("vat %s: %q: %s", s.Vat, path, what), event.Vat(s.Vat), slog.String("path", s.Root+"/"+path))
}
