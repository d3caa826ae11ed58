package reclaimer

import (
	"errors"
	"io/fs"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A whole is an object of several files, with a permit for each.
type whole struct {
	rules.Object
	permits []permit
}

// permitWhole asks rules.WhyKeep about each member.
func (r *Reclaimer) permitWhole(act rules.Act, o rules.Object, now time.Time) (*whole, error) {
	w := &whole{Object: o, permits: make([]permit, len(o.Members))}
	for i, f := range o.Members {
		var err error
		if w.permits[i], err = r.permit(act, f, now); err != nil {
			return nil, err
		}
		w.permits[i].victim.MaxLinks = f.Links
	}
	return w, nil
}

// A memberError is what the disk says of one member, or of a file that should have been one.
type memberError struct {
	path string
	error
}

func (e memberError) Unwrap() error { return e.error }

// inPlace and setAside say where to look for a path of the object.
func inPlace(path string) string { return path }

func (w *whole) setAside(path string) string {
	if w.Bundle == "" {
		return vat.AsidePath(path)
	}
	return vat.AsidePath(w.Bundle) + path[len(w.Bundle):]
}

// check fails unless the object has just these members, as they were, and none is open.
func (w *whole) check(r *Reclaimer, v *vat.Vat, at func(string) string) error {
	members := make(map[string]bool, len(w.Members))
	for _, p := range w.permits {
		r.Progress()
		path := p.victim.Path
		p.victim.Path, members[path] = at(path), true
		if _, err := v.Removable(p.victim); err != nil {
			return memberError{path, err}
		}
	}
	return r.checkComplete(v, w.Kinship, members, at)
}

// checkComplete fails if the disk has a member that is not among those given.
func (r *Reclaimer) checkComplete(v *vat.Vat, k rules.Kinship, members map[string]bool, at func(string) string) error {
	if k.Bundle != "" {
		root := at(k.Bundle)
		return vat.WalkTree(v, root, func(found string, info vat.Info) error {
			r.Progress()
			if path := k.Bundle + found[len(root):]; !info.Dir && !members[path] {
				return memberError{path, vat.ErrChanged}
			}
			return nil
		})
	}
	for member := range members {
		for _, path := range k.SidecarPaths(r.Config(), member) {
			if info, err := v.Stat(path); err == nil && !info.Dir && !members[path] {
				return memberError{path, vat.ErrChanged}
			}
		}
	}
	return nil
}

// CheckComplete fails if the disk has more in an object than the index does.
func (r *Reclaimer) CheckComplete(v *vat.Vat, o rules.Object) error {
	members := make(map[string]bool, len(o.Members))
	for _, f := range o.Members {
		members[f.Path] = true
	}
	return r.checkComplete(v, o.Kinship, members, inPlace)
}

func (c *choice) spare(r *Reclaimer, why error) {
	if c.whole != nil {
		r.spareWhole(c.whole.Object, why)
	} else {
		r.spare(c.file, why)
	}
}

// spareWhole notes why a chosen object stays.
func (r *Reclaimer) spareWhole(o rules.Object, why error) {
	member, _ := errors.AsType[memberError](why)
	switch {
	case errors.Is(why, vat.ErrBusy), errors.Is(why, vat.ErrRecent):
		if i := slices.IndexFunc(o.Members, func(f store.File) bool { return f.Path == member.path }); i >= 0 {
			r.open.noteMember(o.Members[i], o.Bytes())
		}
	case !errors.Is(why, vat.ErrChanged) && !errors.Is(why, fs.ErrNotExist):
		r.Indexer.Skips.Add(o.Name(), why)
	default:
		if member.path != "" {
			r.Indexer.Recheck(member.path)
		}
		for _, f := range o.Members {
			r.Indexer.Recheck(f.Path)
		}
	}
}

// metObjects has the members of the objects that a chooser has read: the date from
// which each is still to be considered, or what has become of it.
type metObjects map[string]int64

const passedOver, picked = math.MaxInt64 - 1, math.MaxInt64

func (m metObjects) note(o rules.Object, date int64) {
	for _, f := range o.Members {
		m[f.Path] = date
	}
}

// considerObject is consider for a file that may have fellows. An object's turn is that of its newest member.
func (c *chooser) considerObject(next retention.Victim[candidate]) (choice, bool) {
	r, f := c.r, next.File.File
	if date, met := c.met[f.Path]; met && f.Written < date {
		return choice{}, false
	}
	var o rules.Object
	if o, c.err = rules.ObjectOf(r.Config(), r.Indexer.Index(), f.Path); c.err != nil || len(o.Members) == 0 {
		return choice{}, false
	} else if o.Bundle == "" && len(o.Members) == 1 {
		if err := r.CheckComplete(c.v, o); err != nil { // no event or scan has told of its sidecar yet
			r.spareWhole(o, err)
			return choice{}, false
		}
		return c.considerFile(next)
	}
	o.Members = o.Shared(r.Config(), r.Pins.Label)
	if f.Written < o.Members[0].Written {
		c.met.note(o, o.Members[0].Written)
		return choice{}, false
	}
	c.met.note(o, passedOver)
	if r.Indexer.Skips.Has(o.Name()) || slices.ContainsFunc(o.Members, func(m store.File) bool { return r.Pins.HoldsInode(m.Inode) }) {
		return choice{}, false
	}
	c.recountLinks(o)
	w, err := r.permitWhole(rules.Delete, o, c.now)
	if err != nil || o.Members[0].Class != f.Class {
		return choice{}, false
	}
	if c.probes > 0 {
		if err := w.check(r, c.v, inPlace); err != nil {
			c.discountGone(o)
			r.spareWhole(o, err)
			return choice{}, false
		}
		c.probes -= len(o.Members)
	}
	chosen := choice{Decision: c.decision(next), whole: w, file: f, forDisk: c.short.Disk > 0}
	chosen.Path, chosen.Bytes = o.Name(), 0
	chosen.file.Bytes = o.Bytes()
	var freed rules.Shortage
	frees := c.wantsName(next)
	for i, m := range o.Members {
		share, useful := c.shareOf(m, m.Links, m.Bytes)
		member := choice{Decision: chosen.Decision, permit: w.permits[i], file: m, disk: share.Disk}
		member.Path, member.Bytes = m.Path, share.Quota
		chosen.members, frees = append(chosen.members, member), frees || useful
		freed = rules.Shortage{Quota: freed.Quota + share.Quota, Disk: freed.Disk + share.Disk, Inodes: freed.Inodes + share.Inodes}
	}
	if !frees {
		return choice{}, false // all have names elsewhere
	}
	chosen.Bytes, chosen.disk = freed.Quota, freed.Disk
	c.met.note(o, picked)
	c.need.Free(freed)
	c.creditDirs(w.roots()...)
	return chosen, true
}

// recountLinks asks the disk about members with several names, since losing one brings the others no event.
func (c *chooser) recountLinks(o rules.Object) {
	for i, f := range o.Members {
		if f.Links < 2 {
			continue
		}
		c.r.Progress()
		if info, err := c.v.Stat(f.Path); err == nil && info.Inode == f.Inode {
			o.Members[i].Links = info.Links
		}
	}
}

// discountGone takes off the need what somebody else has freed of an object, which is not yet out of the index's totals.
func (c *chooser) discountGone(o rules.Object) {
	for _, f := range o.Members {
		if _, err := c.v.Stat(f.Path); errors.Is(err, fs.ErrNotExist) {
			c.need.Free(rules.Shortage{Quota: f.Bytes})
		}
	}
}

// appendDecisions adds what the log is to say of a choice: one entry for a bundle, and else one for each file.
func (c *choice) appendDecisions(log []store.Decision) []store.Decision {
	if c.whole == nil || c.whole.Bundle != "" {
		return append(log, c.Decision)
	}
	for _, member := range c.members {
		log = append(log, member.Decision)
	}
	return log
}
