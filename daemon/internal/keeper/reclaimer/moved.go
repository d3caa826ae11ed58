package reclaimer

import (
	"errors"
	"io/fs"
	"maps"

	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A Removal unlinks names that are safe on another vat, and makes that durable at its End.
type Removal struct {
	r      *Reclaimer
	v      *vat.Vat
	update store.Update
	gone   []store.File
	dirs   map[string]bool
	freed  int64
}

// Remove starts a removal.
func (r *Reclaimer) Remove(v *vat.Vat) *Removal { return &Removal{r: r, v: v, dirs: map[string]bool{}} }

// Unlink removes one name of a file that has at most f.Links, or any number for 0. With mayBeGone,
// a name that is not there counts as removed.
func (m *Removal) Unlink(act rules.Act, f store.File, mayBeGone bool) error {
	defer m.r.Progress()
	permit, err := m.r.permit(act, f, m.r.Clock.Now())
	if err != nil {
		return err
	}
	permit.victim.MaxLinks = f.Links
	permit.victim.Settled = permit.victim.Settled || act == rules.Retract // no writer has had a copy open since before the move
	info, err := permit.unlink(m.v)
	if err != nil && (!mayBeGone || !errors.Is(err, fs.ErrNotExist)) {
		return err
	}
	m.note(f, f.Path, info)
	return nil
}

// UnlinkWhole removes all of an object, or else says why it stays.
func (m *Removal) UnlinkWhole(act rules.Act, o rules.Object) (stays, err error) {
	w, stays := m.r.permitWhole(act, o, m.r.Clock.Now())
	if stays != nil {
		return stays, nil
	}
	outcomes, err := m.r.doom(m.v, []*whole{w})
	if err != nil {
		return nil, err
	} else if outcomes[0] != nil {
		return outcomes[0], nil
	}
	for i, f := range o.Members {
		info, _ := w.permits[i].unlink(m.v) // it is out of the vat all the same
		m.note(f, o.Name(), info)
		m.r.Progress()
	}
	m.r.emptyTrash(m.v)
	return nil, nil
}

// note counts a name that has gone, with the object of the given name.
func (m *Removal) note(f store.File, object string, info vat.Info) {
	dir, _ := vat.Split(object)
	m.update.Changes, m.dirs[dir] = append(m.update.Changes, indexer.Gone(f.Path)), true
	m.gone = append(m.gone, f)
	if info.Links == 1 {
		m.freed += info.Bytes
	}
}

// End brings the index and the pins into line, and logs the decisions.
func (m *Removal) End(decisions []store.Decision) error {
	// Otherwise a power cut could bring a name back after the move is forgotten.
	if err := m.v.SyncRemovals(maps.Keys(m.dirs)); err != nil {
		return err
	}
	// A disk that has died can make its files look gone.
	if err := m.v.Verify(m.r.Vat); err != nil || len(m.update.Changes) == 0 {
		return err
	}
	for _, f := range m.gone {
		m.r.Pins.Drop(f.Path, f.Inode)
		m.r.mayHaveEmptied(f.Path, f.Class)
	}
	// Before the log, after which no recovery would drop them. A failure is tried again each turn.
	_ = m.r.Pins.Save(m.v)
	m.r.Gauge.Unlinked(0, 0, m.freed, false)
	m.update.Log = decisions
	if err := m.r.Indexer.Apply(m.update); err != nil {
		return err
	}
	return errors.Join(m.r.prune(m.v), m.r.Measure(m.v))
}
