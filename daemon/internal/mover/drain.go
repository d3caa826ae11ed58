package mover

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
)

// An incomplete drain is tried again after a time that doubles from the first of these to the second.
const (
	firstRetry = 30 * time.Second
	lastRetry  = time.Hour
)

// drainOrder lists a vat's data as a drain takes it: what may not be deleted
// first and then by falling value, so that what stays is what matters least.
func (m *Mover) drainOrder(k *keeper.Keeper) []rules.Lot {
	all := slices.Collect(rules.Lots(m.host.Config(), k.Status().Totals, m.host.Now()))
	for i := range all {
		if all[i].Keep != 0 {
			all[i].Value = retention.MaxValue + 1
		}
	}
	slices.SortStableFunc(all, func(a, b rules.Lot) int {
		return cmp.Or(cmp.Compare(b.Value, a.Value), cmp.Compare(b.Newest, a.Newest))
	})
	return all
}

// targets lists the open vats that accept a class, the emptiest first.
func (s Survey) targets(class, from string) (sites []*Site) {
	for i := range s.Sites {
		if site := &s.Sites[i]; site.Open && site.Name != from && site.Accepts(class) {
			sites = append(sites, site)
		}
	}
	cheapest := func(s *Site) int {
		return cmp.Or(slices.IndexFunc(s.Deletable, func(bytes int64) bool { return bytes > 0 })+1, len(s.Deletable)+1)
	}
	slices.SortStableFunc(sites, func(a, b *Site) int {
		const little = 1 << 20 // a full vat has some room left, which says nothing
		return cmp.Or(cmp.Compare(b.Room/little, a.Room/little), cheapest(a)-cheapest(b), cmp.Compare(b.Room, a.Room))
	})
	return sites
}

// complete reports whether every vat that could take a class is among its targets.
func (s Survey) complete(class, from string) bool {
	return len(s.Missing) == 0 && !slices.ContainsFunc(s.Sites, func(site Site) bool {
		return site.Name != from && site.Accepts(class) && !site.Open && site.State != api.StateDraining
	})
}

// Drain says what will not fit elsewhere and, unless it is a dry run, closes the vat and starts to empty it.
func (m *Mover) Drain(ctx context.Context, k *keeper.Keeper, req api.DrainRequest) (api.Drain, error) {
	if err := k.AwaitScans(ctx); err != nil {
		return api.Drain{}, err
	}
	if st := k.Status(); st.State == api.StateReadOnly {
		return api.Drain{}, api.Errorf(api.CodeRefused, "vat %s is read-only, so nothing can be moved off it; copy its files into another vat yourself", st.Name)
	}
	out := m.preview(k, m.host.Survey(ctx), req.Delete)
	if req.DryRun {
		return out, nil
	}
	if _, err := m.Cancel("its vat is being drained", func(other api.Move) bool { return other.From == req.Vat }); err != nil {
		return out, err
	}
	k.SetDraining(true)
	defer m.wake.Send()
	err := m.change(func() {
		if !slices.Contains(m.Draining, req.Vat) {
			m.Draining = append(m.Draining, req.Vat)
		}
		out.Move = new(m.addLocked(Order{Kind: api.MoveDrain, From: req.Vat, Start: m.host.Now(), Delete: req.Delete}, out.Bytes).Move)
	})
	return out, err
}

// preview books the vat's data on the others, by counts alone.
func (m *Mover) preview(k *keeper.Keeper, survey Survey, mayDelete bool) api.Drain {
	st := k.Status()
	out := api.Drain{Vat: st.Name, UnmanagedBytes: st.UnmanagedBytes, UnmanagedFiles: st.UnmanagedFiles, Missing: survey.Missing, Classes: []api.DrainClass{}}
	// Lots count each hard link, and a move copies the file once.
	scale := 1 - float64(st.Totals.Repeated)/float64(max(st.Totals.Bytes()+st.Totals.Repeated, 1))
	at := map[string]int{}
	for _, s := range m.drainOrder(k) {
		if _, seen := at[s.Class]; !seen {
			at[s.Class], out.Classes = len(out.Classes), append(out.Classes, api.DrainClass{Class: s.Class})
		}
		c, left := &out.Classes[at[s.Class]], int64(scale*float64(s.Bytes))
		c.Bytes, out.Bytes, c.Targets = c.Bytes+left, out.Bytes+left, []string{}
		if !mayDelete {
			s.Value = 0
		}
		for _, below := range []float64{0, s.Value} { // all free room goes before anything is deleted
			for _, site := range survey.targets(s.Class, st.Name) {
				taken, displaced := site.take(left, below)
				left, out.DisplacedBytes, c.Targets = left-taken, out.DisplacedBytes+displaced, append(c.Targets, site.Name)
			}
		}
		slices.Sort(c.Targets)
		c.Targets, c.NoRoomBytes, out.NoRoomBytes = slices.Compact(c.Targets), c.NoRoomBytes+left, out.NoRoomBytes+left
	}
	slices.SortFunc(out.Classes, func(a, b api.DrainClass) int { return cmp.Compare(a.Class, b.Class) })
	return out
}

// Undrain cancels a vat's drain, and opens it again.
func (m *Mover) Undrain(k *keeper.Keeper) error {
	if _, err := m.Cancel("its vat was undrained", func(move api.Move) bool { return move.From == k.Name() && move.Kind == api.MoveDrain }); err != nil {
		return err
	}
	defer k.SetDraining(false)
	return m.change(func() { m.Draining = slices.DeleteFunc(m.Draining, func(vat string) bool { return vat == k.Name() }) })
}

// IsDraining reports whether a vat is closed by a drain.
func (m *Mover) IsDraining(vat string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Contains(m.Draining, vat)
}

// retriesLocked reports whether j is a drain that has more to do later.
func (m *Mover) retriesLocked(j *job) bool {
	return j.Order.Kind == api.MoveDrain && j.Move.State == api.MoveIncomplete && slices.Contains(m.Draining, j.Order.From)
}

// retryLocked takes up an incomplete drain again, since files get closed and room appears.
// Leave to delete was given for the vat as it was then, and does not carry over.
func (m *Mover) retryLocked(j *job) {
	if _, found := m.host.Keeper(j.Order.From); found && m.retriesLocked(j) && m.host.Now().Sub(j.Move.End) > max(j.retry, firstRetry) {
		j.retry, j.Order.Delete = min(2*max(j.retry, firstRetry), lastRetry), false
		j.Move.State, j.Move.End = api.MoveWaiting, time.Time{}
	}
}
