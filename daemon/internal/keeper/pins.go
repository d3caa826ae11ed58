package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// maxPins bounds a vat's pins, which are rewritten whole on every change.
const maxPins = 100_000

// pinSet is a vat's holds and reclassifications. A pin covers a path and all
// below it, and follows its file or directory through renames.
type pinSet struct {
	byPath   map[string]vat.Pin
	byInode  map[uint64][]string
	suspects []string  // pins that did not match their files when a whole scan began
	expiry   time.Time // no hold ends before; zero if none ever does
	unsaved  bool
}

func (p *pinSet) load(v *vat.Vat) error {
	pins, err := v.Pins()
	*p = pinSet{byPath: map[string]vat.Pin{}, byInode: map[uint64][]string{}}
	for _, pin := range pins {
		p.set(pin)
	}
	p.unsaved = false
	return err
}

// set stores a pin, or removes it if it says nothing.
func (p *pinSet) set(pin vat.Pin) {
	if old, found := p.byPath[pin.Path]; found {
		delete(p.byPath, pin.Path)
		if p.byInode[old.Inode] = slices.DeleteFunc(slices.Clone(p.byInode[old.Inode]), func(path string) bool { return path == pin.Path }); len(p.byInode[old.Inode]) == 0 {
			delete(p.byInode, old.Inode)
		}
		p.unsaved = true
	}
	if pin.Hold == nil && pin.Class == "" {
		return
	}
	p.byPath[pin.Path], p.byInode[pin.Inode], p.unsaved = pin, append(p.byInode[pin.Inode], pin.Path), true
	if pin.Hold != nil && !pin.Hold.Until.IsZero() && (p.expiry.IsZero() || pin.Hold.Until.Before(p.expiry)) {
		p.expiry = pin.Hold.Until
	}
}

func (p *pinSet) sorted() []vat.Pin {
	return slices.SortedFunc(maps.Values(p.byPath), func(a, b vat.Pin) int { return strings.Compare(a.Path, b.Path) })
}

func (p *pinSet) save(v *vat.Vat) error {
	err := v.SetPins(p.sorted())
	p.unsaved = err != nil
	return err
}

// covering returns the nearest pin on or above path that holds it, and the
// nearest that gives it a class. Either may be the zero Pin.
func (p *pinSet) covering(path string) (hold, class vat.Pin) {
	for ; path != "" && len(p.byPath) > 0; path, _ = vat.Split(path) {
		pin := p.byPath[path]
		if hold.Hold == nil && pin.Hold != nil {
			hold = pin
		}
		if class.Class == "" && pin.Class != "" {
			class = pin
		}
	}
	return hold, class
}

func sameFile(pin vat.Pin, info vat.Info) bool {
	return pin.Inode == info.Inode && pin.Born == info.Born
}

func (p *pinSet) suspect(v *vat.Vat) {
	p.suspects = nil
	for path, pin := range p.byPath {
		if info, err := v.Stat(path); err != nil || !sameFile(pin, info) {
			p.suspects = append(p.suspects, path)
		}
	}
}

// label says how the file at path is to be treated, by the pins and rules in force.
func (k *Keeper) label(path string) store.Label {
	hold, class := k.pins.covering(path)
	label := store.Label{Class: class.Class, Held: hold.Hold != nil}
	if label.Class == "" {
		label.Class = k.rules.ClassOf(path)
	} else if k.rules.Class(label.Class) == nil {
		label.Class = ""
	}
	return label
}

// followPin moves a pin to the name under which its file has turned up.
func (k *Keeper) followPin(v *vat.Vat, path string, info vat.Info) {
	names := k.pins.byInode[info.Inode]
	if len(names) == 0 || slices.Contains(names, path) {
		return
	}
	for _, name := range names {
		old, moved := k.pins.byPath[name], k.pins.byPath[path]
		if !sameFile(old, info) {
			continue
		}
		moved.Path, moved.Inode, moved.Born, moved.Dir = path, info.Inode, info.Born, info.Dir
		if old.Hold != nil {
			moved.Hold = old.Hold
		}
		// With no birth time this may be a new file on a reused inode, which must
		// not get a class that it was never given.
		if old.Class != "" && old.Born != 0 {
			moved.Class = old.Class
		}
		k.pins.set(moved)
		k.restamp(v, old)
	}
}

// restamp ties a pin to what is at its path now, or drops it if nothing is.
func (k *Keeper) restamp(v *vat.Vat, pin vat.Pin) {
	if info, err := v.Stat(pin.Path); errors.Is(err, fs.ErrNotExist) && pin.Inode != 0 {
		k.pins.set(vat.Pin{Path: pin.Path})
	} else if err == nil && !sameFile(pin, info) {
		pin.Inode, pin.Born, pin.Dir = info.Inode, info.Born, info.Dir
		k.pins.set(pin)
	}
}

// dropLostPins ends the pins whose files a whole scan has not found under any name.
func (k *Keeper) dropLostPins(v *vat.Vat) error {
	if len(k.pins.suspects) == 0 || k.watcher == nil {
		return nil
	}
	k.watcher.CatchUp(v) // one may have been renamed behind the scan
	if err := k.takeChanges(v); err != nil || len(k.scans.pending) > 0 {
		return err
	}
	for _, path := range k.pins.suspects {
		if pin, found := k.pins.byPath[path]; found {
			k.restamp(v, pin)
		}
	}
	k.pins.suspects = nil
	return nil
}

// tendPins ends the holds whose time is up, and saves what has changed by itself.
func (k *Keeper) tendPins(v *vat.Vat) error {
	if now := k.env.Clock.Now(); !k.pins.expiry.IsZero() && now.After(k.pins.expiry) {
		k.pins.expiry = time.Time{}
		for _, pin := range k.pins.sorted() {
			if pin.Hold != nil && !pin.Hold.Until.IsZero() && now.After(pin.Hold.Until) {
				pin.Hold = nil
				k.relabel(pin.Path)
				k.logPin(pin.Path, "its hold has expired")
			}
			k.pins.set(pin)
		}
	}
	if k.pins.unsaved && !k.passive {
		_ = k.pins.save(v) // tried again each turn; the old file leads to the same pins
	}
	return nil
}

// relabel brings the index into line with a changed pin.
func (k *Keeper) relabel(path string) { k.scans.add(path, false) }

func (k *Keeper) logPin(path, what string) {
	event.Pinned.Log(k.env.Log, fmt.Sprintf("vat %s: %q: %s", k.name, path, what), event.Vat(k.name), slog.String("path", k.path+"/"+path))
}

// Pin changes the pin of a file or directory, which edit gets with those that
// cover it from above. The change is on the vat, and in force, when Pin returns.
// If there is neither file nor pin it gives fs.ErrNotExist, or with ahead pins
// the directory that may come.
func (k *Keeper) Pin(ctx context.Context, path string, ahead bool, what string, edit func(pin *vat.Pin, heldAbove vat.Pin) error) (vat.Pin, error) {
	pin, err := once(ctx, k, caughtUp, func(v *vat.Vat) (vat.Pin, error) {
		pin, pinned := k.pins.byPath[path]
		info, err := v.Stat(path)
		if err == nil {
			pin.Path, pin.Inode, pin.Born, pin.Dir = path, info.Inode, info.Born, info.Dir
		} else if !pinned && ahead && errors.Is(err, fs.ErrNotExist) {
			pin = vat.Pin{Path: path, Dir: true}
		} else if !pinned {
			return pin, err
		}
		if !pinned && len(k.pins.byPath) >= maxPins {
			return pin, api.Errorf(api.CodeRefused, "vat %s has the limit of %d holds and reclassifications; pin directories instead", k.name, maxPins)
		}
		dir, _ := vat.Split(path)
		above, _ := k.pins.covering(dir)
		if err := edit(&pin, above); err != nil {
			return pin, err
		}
		before := map[string]vat.Pin{path: k.pins.byPath[path]}
		for _, name := range k.pins.byInode[pin.Inode] { // hard links are one file, and share a pin
			if old := k.pins.byPath[name]; pin.Inode != 0 && sameFile(old, info) {
				before[name] = old
			}
		}
		for name := range before {
			k.pins.set(renamed(pin, name))
			k.relabel(name)
		}
		if err := k.pins.save(v); err != nil {
			for name, old := range before {
				k.pins.set(renamed(old, name))
			}
			return pin, fmt.Errorf("nothing has changed, since it could not be recorded on the vat: %w", err)
		}
		k.logPin(path, what)
		return pin, nil
	})
	if err != nil {
		return pin, err
	}
	return pin, k.CatchUp(ctx)
}

func renamed(pin vat.Pin, path string) vat.Pin {
	pin.Path = path
	return pin
}

// Pins lists the vat's pins.
func (k *Keeper) Pins(ctx context.Context) ([]vat.Pin, error) {
	return once(ctx, k, caughtUp, func(*vat.Vat) ([]vat.Pin, error) { return k.pins.sorted(), nil })
}
