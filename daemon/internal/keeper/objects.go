package keeper

import (
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// objectAt returns the object of several files that a file is in, or that a directory is or is in.
// It has no members if there is none.
func (p parts) objectAt(path string, isDir bool) (rules.Object, error) {
	cfg := p.settings.Config
	if isDir && rules.BundleAround(cfg, path) == "" {
		return rules.Object{}, nil
	} else if isDir {
		path += "/"
	}
	o, err := rules.ObjectOf(cfg, p.indexer.Index(), path)
	if err != nil || o.Bundle == "" && len(o.Members) < 2 {
		return rules.Object{}, err
	}
	o.Members = o.Shared(cfg, p.pins.Label)
	return o, nil
}

// describeMember describes a file from the disk, with the label that it shares with the rest of its object.
func (p parts) describeMember(v *vat.Vat, path string, info vat.Info) (store.File, error) {
	f, err := p.indexer.Describe(v, path, info)
	if err != nil {
		return f, err
	}
	o, err := p.objectAt(path, false)
	if i := slices.IndexFunc(o.Members, func(m store.File) bool { return m.Path == path }); i >= 0 {
		f.Class, f.Held = o.Members[i].Class, o.Members[i].Held
	}
	return f, err
}

// inspectObject describes the member at path or, for a directory, the sum of them all. What protects any is given once.
func (p parts) inspectObject(v *vat.Vat, o rules.Object, path string) (in Inspection) {
	in.Object, in.Members = o.Name(), len(o.Members)
	in.File = store.File{Path: o.Name(), Written: o.Members[0].Written}
	var given rules.Reasons
	var arrived int64
	in.Protected, in.PastCap = []string{}, p.reclaimer.PastCap(o.Members[0].Path)
	for _, f := range o.Members {
		in.Size, in.Bytes, arrived = in.Size+f.Size, in.Bytes+f.Bytes, max(arrived, f.Arrived)
		if in.Class == "" {
			in.Label = f.Label
		}
		known, _ := p.reclaimer.Examine(v, f)
		known.InFloor = known.InFloor && in.PastCap == ""
		in.InFloor = in.InFloor || known.InFloor
		hold, _ := p.pins.Covering(f.Path)
		if known.Held = hold.Hold != nil; known.Held {
			known.HoldText = pins.DescribeHold(hold, f.Path)
			if in.Hold.Hold == nil || !in.Hold.Hold.Until.IsZero() && (hold.Hold.Until.IsZero() || hold.Hold.Until.After(in.Hold.Hold.Until)) {
				in.Hold = hold
			}
		}
		why := rules.WhyKeep(rules.Delete, known) &^ given
		given |= why
		const ofAll = rules.Young | rules.Mixed | rules.Filling
		in.Protected = append(in.Protected, (why & ofAll).Sentences(known)...)
		for _, sentence := range (why &^ ofAll).Sentences(known) {
			if f.Path != path {
				sentence = fmt.Sprintf("it stays with %q: %s", f.Path, sentence)
			}
			in.Protected = append(in.Protected, sentence)
		}
	}
	rest := rules.File{Class: p.settings.Class(in.Class), DiskSays: p.reclaimer.CheckComplete(v, o)}
	in.Protected = append(in.Protected, (rules.WhyKeep(rules.Delete, rest) & rules.InUse).Sentences(rest)...)
	if i := slices.IndexFunc(o.Members, func(f store.File) bool { return f.Path == path }); i >= 0 {
		in.File = o.Members[i]
	}
	in.Arrived = arrived
	return in
}

// pinnedAt returns the path whose pin a change is to edit. A class is the whole object's.
func (p parts) pinnedAt(v *vat.Vat, path string, change pins.Change) (string, error) {
	if change.Hold != nil || change.Release || change.Class == "" && p.pins.Has(path) || !rules.Grouping(p.settings.Config) {
		return path, nil
	}
	info, missing := v.Stat(path)
	o, err := p.objectAt(path, info.Dir)
	if missing != nil || len(o.Members) == 0 || o.Bundle == "" && o.IsMain(path) {
		return path, err
	}
	return o.Name(), nil
}
