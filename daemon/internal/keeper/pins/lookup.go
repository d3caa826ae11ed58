package pins

import (
	"slices"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// All lists the pins in force, by path.
func (t *table) All() (list []vat.Pin) {
	for _, r := range t.byPath {
		list = append(list, r.Pin)
	}
	return sorted(list)
}

// Has reports whether path itself has a pin.
func (t *table) Has(path string) bool { return t.byPath[path] != nil }

// HoldsInode reports whether the file with that inode has a hold of its own, under whatever name.
func (t *table) HoldsInode(inode uint64) bool {
	return slices.ContainsFunc(t.byInode[inode], func(r *record) bool { return r.Hold != nil && !r.dormant && r.Inode == inode })
}

// Over returns the pins on path and on the directories above it, nearest first.
func (t *table) Over(path string) (over []vat.Pin) {
	for ; path != "" && len(t.byPath) > 0; path, _ = vat.Split(path) {
		if r := t.byPath[path]; r != nil {
			over = append(over, r.Pin)
		}
	}
	return over
}

// Covering returns the nearest pin on or above path that holds it, and the
// nearest that gives it a class. Either may be the zero Pin.
func (t *table) Covering(path string) (hold, class vat.Pin) {
	for _, pin := range slices.Backward(t.Over(path)) {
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
func (t *table) Label(cfg *config.Config, path string) store.Label {
	hold, class := t.Covering(path)
	label := store.Label{Class: class.Class, Held: hold.Hold != nil}
	if label.Class == "" {
		label.Class = cfg.ClassOf(path)
	} else {
		label.Class = cfg.Reclassed(path, label.Class)
	}
	return label
}
