package keeper

import (
	"errors"
	"log/slog"
	"math"
	"math/bits"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// fullShare is the part of its room that a vat may have to spare and still count as full.
const fullShare = 100

// measure works out the vat's room and state, and puts them in the ledger.
func (l *loop) measure(v *vat.Vat) (err error) {
	totals, now, conf := l.indexer.Index().Totals(), l.env.Clock.Now(), l.settings.vat
	m := ledger.Measure{Stock: rules.TakeStock(l.settings.Config, totals, now)}
	m.Room, err = l.gauge.Measure(v, conf, totals)
	if err != nil {
		return err
	}
	s, space := &m.Status, l.gauge.Space()
	*s = Status{ID: v.ID(), Device: v.Device(), Totals: totals, Scanning: l.indexer.Scanning(math.MaxInt, true), VatStatus: api.VatStatus{Name: l.name, Path: l.path,
		CapacityBytes: m.Room.Capacity, HeadroomBytes: m.Room.Headroom, PendingBytes: m.Room.Pending, UsedBytes: space.Used, Files: totals.Files(), Polled: l.indexer.Polled()}}
	if conf.Capacity > 0 {
		s.UsedBytes, m.Room.Doubtful = totals.Bytes(), l.indexer.Doubtful()
	}
	s.DeletedFiles, s.DeletedBytes = l.reclaimer.Total()
	for _, g := range totals.Groups {
		if l.settings.Class(g.Class) == nil {
			s.UnmanagedFiles, s.UnmanagedBytes = s.UnmanagedFiles+g.Files, s.UnmanagedBytes+g.Bytes
		} else if g.Held {
			s.HeldBytes += g.Bytes
		}
	}
	managed, need := totals.Bytes()-s.UnmanagedBytes, m.Room.Shortage(0)
	s.Room = -need.Bytes()
	s.Usable = max(min(s.Room, -need.Disk-l.gauge.Overdraft())+managed, 0)
	l.reclaimer.NoteExpired(m.Stock.ExpiredFiles, s.Files)
	oldest, next, err := l.reclaimer.ReadHeads(totals, now)
	if err != nil {
		return err
	}
	facts := rules.Vat{Name: l.name, Room: m.Room, Usable: s.Usable, ManagedBytes: managed, ManagedFiles: s.Files - s.UnmanagedFiles, HeldBytes: s.HeldBytes,
		ExpiredBytes: m.Stock.ExpiredBytes, Inodes: space.Inodes, Known: l.indexer.Known(), Exhausted: l.reclaimer.Exhausted(),
		// Under a quota, not even the room is known before the first scan.
		RoomKnown:     conf.Capacity == 0 || l.stored.Limits != "" && s.Files > indexer.SmallVat && l.indexer.Doubtful() == 0,
		LimitsChanged: l.stored.Limits != "" && l.stored.Limits != l.settings.limitsDigest, ConfirmAbove: l.settings.Node.ConfirmAbove}
	if space.ReadOnly {
		facts.WhyReadOnly = mounts.Read().Of(mounts.Resolve(conf.Path)).WhyReadOnly()
	}
	err = l.persist(func(p *persistedState) {
		p.Latch, p.Grain, l.largestGone = l.gauge.NextLatch(p.Latch, m.Room), nextGrain(p.Grain, l.largestGone), 0
		if l.indexer.Complete() {
			p.Labels = l.settings.labelsDigest
		}
		// After a restart the index may be behind, and would make a change look harmless.
		if facts.Known && !s.Scanning && !facts.NeedsConfirm() {
			p.Limits = l.settings.limitsDigest
		}
	})
	if err != nil {
		return err
	}
	facts.NotFreeing = l.stored.NotFreeing
	s.Oldest, m.State = oldest, rules.NextState(&facts)
	m.State.MayDelete = m.State.MayDelete && !l.env.previewOnly
	if facts.Known {
		m.NextValue, m.FullBelow = next.Value, max(l.stored.Grain, next.File.Bytes, s.Usable/fullShare)
	}
	if m.Room.SpareInodes <= 0 {
		m.FullBelow = rules.Unbounded
	}
	l.publish(m)
	return nil
}

// grainFall is how many times smaller the files must have become for the grain to follow.
const grainFall = 4

// nextGrain rises at once and falls only by a long way, which spares most batches a commit.
func nextGrain(grain, largestGone int64) int64 {
	if rounded := int64(1) << bits.Len64(uint64(largestGone-1)); largestGone > grain || largestGone > 0 && rounded < grain/grainFall {
		return rounded
	}
	return grain
}

// publishFault closes a vat that cannot be worked on. Its last figures stay:
// an error does not make it empty.
func (l *loop) publishFault(err error) {
	m := l.ledger.Last()
	m.State = rules.State{Name: api.StateFailed, Detail: err.Error()}
	if errors.Is(err, vat.ErrUnmarked) {
		m.State.Name = api.StateMissing
	} else if errors.Is(err, vat.ErrOtherVat) {
		m.State.Name = api.StateWrongDisk
	}
	s := &m.Status
	s.Scanning, s.ID = false, ""
	if ix := l.indexer.Index(); ix != nil && s.CapacityBytes == 0 {
		s.Totals, s.CapacityBytes = ix.Totals(), l.settings.vat.Capacity
		s.UsedBytes, s.Files = s.Totals.Bytes(), s.Totals.Files()
	}
	l.ledger.TakeLanded() // the scan on its return finds them
	l.publish(m)
}

// publish puts a measure in force, and tells the node and the log of it.
func (l *loop) publish(m ledger.Measure) {
	before := l.ledger.Last().State.Name
	for class, grown := range l.ledger.Record(m, l.settings.Node.ReservationTTL) {
		if grown.Bytes > grown.Claimed { // writes under a claim were metered as they passed
			l.meter.Grew(class, float64(grown.Bytes-grown.Claimed))
		}
		if grown.Bytes > grown.Moved {
			l.env.Arrived(class, grown.Bytes-grown.Moved)
		}
	}
	l.dirs.Expire(time.Now())
	if was := alertOf(before); before != m.State.Name && was.Name != "" {
		l.env.Alerts.Set(was, l.name, "")
	}
	if kind := alertOf(m.State.Name); kind.Name != "" {
		l.env.Alerts.Set(kind, l.name, m.State.Detail, slog.String("state", string(m.State.Name)))
	}
	l.env.Alerts.Set(event.Polling, l.name, l.indexer.WatchGap())
	l.env.Alerts.Set(event.FilesSkipped, l.name, l.indexer.SkipReport())
	if before != m.State.Name {
		l.env.StateChanged(l.name)
	}
}

// alertOf returns the alert that a state raises, or the zero Kind.
func alertOf(state api.State) event.Kind {
	switch state {
	case api.StateOK, api.StateScanning:
		return event.Kind{}
	case api.StateFull:
		return event.VatFull
	case api.StateNeedsConfirm:
		return event.NeedsConfirm
	}
	return event.VatClosed
}
