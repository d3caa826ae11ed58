package objects

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Holdings is what a node's vats have of one name.
type Holdings struct {
	Copies []versions.Copy `json:"copies,omitempty"`
	Notes  []versions.Note `json:"notes,omitempty"`
	// Unasked names the vats whose disks did not answer.
	Unasked []string `json:"unasked,omitempty"`
	// Now is the node's clock, in Unix nanoseconds. A node that keeps no notes gives none of these fields.
	Now int64 `json:"now,omitempty"`

	files map[string]Copy // by vat
}

// On returns the copy on one of this node's vats.
func (h Holdings) On(vat string) (Copy, bool) {
	c, found := h.files[vat]
	return c, found
}

// Holdings looks for an object on the given vats. With toRead it also looks
// under the path that it would have in an adopted tree, or have kept when it was reclassified.
func (o *Local) Holdings(ctx context.Context, keepers []vats.Vat, class, name string, toRead bool) Holdings {
	h, path := Holdings{files: map[string]Copy{}}, class+"/"+name
	add := func(k vats.Vat, seen keeper.Sighting) {
		if _, own := h.files[k.Name()]; !own {
			h.files[k.Name()] = Copy{k, seen.File}
		}
		h.Copies = append(h.Copies, versions.Copy{Vat: k.Name(), Modified: seen.Modified, Changed: seen.Changed, Inode: seen.Inode, Away: !seen.OnDisk, Adopted: seen.Path != path})
	}
	for _, k := range keepers {
		book := o.Shelf.Book(ctx, k.Keeper)
		seen := k.Look(path)
		if seen.Found {
			add(k, seen)
		}
		if book == nil || !seen.OnDisk {
			h.Unasked = append(h.Unasked, k.Name())
		}
		if book != nil {
			if note, found := book.Get(path); found {
				note.Began = o.Clock.Read().Steps.Earliest(note.Began, note.Steps)
				h.Notes = append(h.Notes, note)
			}
		}
	}
	if toRead && (len(h.Copies) == 0 || MayBeAdopted(class, name)) {
		for _, k := range Adopters(keepers, class, name) {
			if seen := k.Look(name); seen.Found {
				add(k, seen)
			}
		}
	}
	h.Now = time.Now().UnixNano()
	return h
}

// MayBeAdopted is false for a name that, as a whole path, is in the class's directory.
// The file there is another object: get may fall back on it, but no put of this name replaces it.
func MayBeAdopted(class, name string) bool { return !strings.HasPrefix(name, class+"/") }

// Adopters returns the vats on which name is the whole path of a file of the class. As a rule it needs no disk.
func Adopters(keepers []vats.Vat, class, name string) (found []vats.Vat) {
	for _, k := range keepers {
		if vat.CheckPath(name) == nil && k.ClassOf(name) == class && k.Look(name).Found {
			found = append(found, k)
		}
	}
	return found
}

// InOrder reports, from memory, whether all of this node's vats are there and none has a note on path.
func (o *Local) InOrder(ctx context.Context, path string) bool {
	for _, k := range o.Vats.Current().Keepers {
		book := o.Shelf.Book(ctx, k.Keeper)
		if book == nil || !Reachable(k) {
			return false
		} else if _, noted := book.Get(path); noted {
			return false
		}
	}
	return true
}

// Reachable reports whether a vat's disk was there when it was last looked at.
func Reachable(k vats.Vat) bool {
	status := k.Status()
	return status.ID != "" && status.State != api.StateStalled
}

// CodeMoved is the answer to a put whose object is no longer on the vat where it was to be replaced.
const CodeMoved api.Code = "moved"

// existing returns the file that a put would replace.
func (p put) existing() (old Copy, exists bool, err error) {
	if p.Forced.Replace == "" {
		old, exists = Find(p.Setup, p.path)
		return old, exists, nil
	}
	if old.Vat, exists = p.Setup.Keeper(p.Forced.Replace); exists {
		old.File, exists = old.Vat.Find(p.path)
	}
	if !exists { // a new file here could be a second copy
		return old, false, api.Errorf(CodeMoved, "%q has left vat %s", p.path, p.Forced.Replace)
	}
	return old, true, nil
}

// modified is the date of an upload that has got its name; zero if the disk does not say.
func (u *upload) modified() time.Time {
	info, err := u.draft.Stat()
	if err != nil {
		return time.Time{}
	}
	return time.Unix(0, info.Modified).UTC()
}

// RemoveSuperseded removes an older copy, if the caller could have overwritten it.
func (o *Local) RemoveSuperseded(ctx context.Context, old keeper.Superseded) (api.Empty, error) {
	s, path := o.Vats.Current(), string(old.Path)
	k, err := s.Require(old.Vat)
	if err = cmp.Or(err, vats.CheckPath(path)); err != nil {
		return api.Empty{}, err
	}
	unlock, err := o.Names.Lock(ctx, path)
	if err != nil {
		return api.Empty{}, err
	}
	defer unlock()
	return api.Empty{}, k.RemoveSuperseded(ctx, old, func(v *vat.Vat, f store.File) error {
		if f.Class == "" { // rules.WhyKeep says so
			return nil
		} else if _, err := s.ClassFor(ctx, f.Class); err != nil {
			return err
		}
		return s.Rights.WouldAllow(ctx, v, path, true)
	})
}
