package keeper

import (
	"errors"
	"log/slog"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/reclaimer"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// fullShare is the part of its room that a vat may have to spare and still count as full.
const fullShare = 100

// measure works out the vat's room and state, and puts them in the ledger.
func (l *loop) measure(v *vat.Vat) error {
	totals, now := l.indexer.Index().Totals(), l.env.Clock.Now()
	m, err := l.measureRoom(v, totals)
	if err == nil {
		m.Oldest, err = l.reclaimer.ReadHeads(totals)
	}
	if err == nil {
		err = l.joinCensus(&m)
	}
	if err != nil {
		return err
	}
	s, space, conf := &m.Status, l.gauge.Space(), l.settings.vat
	for _, f := range m.Oldest {
		if arrived, some := s.Oldest[f.Class]; !some || f.Written < arrived.UnixNano() {
			s.Oldest[f.Class] = time.Unix(0, f.Written)
		}
	}
	m.FloorFrom = l.floorDates()
	m.Stock, m.Reclassed = rules.TakeStock(l.settings.Config, totals, now, m.FloorFrom), l.pins.Classes()
	l.reclaimer.NoteExpired(m.Stock.ExpiredFiles, s.Files)
	facts := rules.Vat{Name: l.name, Room: m.Room, Usable: m.Usable, ManagedBytes: totals.Bytes() - s.UnmanagedBytes, ManagedFiles: s.Files - s.UnmanagedFiles,
		HeldBytes: s.HeldBytes, ExpiredBytes: m.Stock.ExpiredBytes, Inodes: space.Inodes, Exhausted: l.reclaimer.Exhausted(),
		// An index that may be behind would make a change look harmless.
		Known: l.indexer.Known() && (!m.QuotaUnverified || !l.limitsChanged()),
		// Under a quota, not even the room is known before the first scan.
		RoomKnown:     conf.Capacity == 0 || l.stored.Limits != "" && s.Files > indexer.SmallVat && l.indexer.Doubtful() == 0,
		LimitsChanged: l.limitsChanged(), ConfirmAbove: l.settings.Node.ConfirmAbove, Harm: l.harm(totals, now)}
	if space.ReadOnly {
		facts.WhyReadOnly = mounts.Read().Of(mounts.Resolve(conf.Path)).WhyReadOnly()
	}
	m.Open = l.reclaimer.ShareOpen(m.Neighbours, m.Room)
	m.Stuck, facts.Open = l.reclaimer.DiscountOpen(&m.Stock, m.Room, now)
	l.env.Alerts.Set(event.OpenFiles, l.name, facts.Open.String())
	rivals := slices.Clip(m.Oldest)
	for _, n := range m.Neighbours {
		facts.ManagedFiles += n.Status.Files - n.Status.UnmanagedFiles
		if need := m.Room.Shortage(); n.State.MayDelete && need.Disk > need.Quota {
			rivals = append(rivals, n.Oldest...)
		}
	}
	if err := l.remember(&facts, facts.Known && !s.Scanning); err != nil {
		return err
	}
	l.noteAccepted()
	m.State = rules.NextState(&facts)
	if l.env.previewOnly {
		m.State.MayDelete, m.State.MayExpire = false, false
	}
	if next := reclaimer.First(l.settings.Config, l.outsideFloors(rivals, now), now); facts.Known {
		m.NextValue, m.FullBelow = next.Value, max(l.stored.Grain, next.File.Bytes, s.Usable/fullShare)
	}
	if m.Room.SpareInodes <= 0 {
		m.FullBelow = rules.Unbounded
	}
	l.publish(m)
	return nil
}

// measureRoom fills in the part of a measure that is about bytes.
func (l *loop) measureRoom(v *vat.Vat, totals *store.Totals) (m ledger.Measure, err error) {
	m = ledger.Measure{Index: l.indexer.Index(), Wake: l.inbox.changed.Send, QuotaUnverified: l.indexer.Scanning(l.firstScan, true)}
	// The neighbours before the disk: what they free in between is then counted twice, rather than freed twice.
	m.Sharing = l.env.FileSystems.Join(l.ledger, l.fileSystem)
	m.Room, err = l.gauge.Measure(v, l.settings.vat, totals, m.Neighbours)
	m.Pending = l.gauge.Pending()
	s := Status{ID: v.ID(), Totals: totals, Scanning: l.indexer.Scanning(math.MaxInt, true), Oldest: map[string]time.Time{},
		VatStatus: api.VatStatus{Name: l.name, Path: l.path, CapacityBytes: m.Room.Capacity, HeadroomBytes: m.Room.Headroom, PendingBytes: m.Pending,
			UsedBytes: l.gauge.Space().Used, Files: totals.Files(), Polled: l.indexer.Polled()}}
	if l.settings.vat.Capacity > 0 {
		s.UsedBytes, m.Room.Doubtful = totals.Bytes(), l.indexer.Doubtful()
	}
	s.DeletedFiles, s.DeletedBytes = l.reclaimer.Total()
	for _, g := range totals.Groups {
		if l.settings.Class(g.Class) == nil {
			s.UnmanagedFiles, s.UnmanagedBytes = s.UnmanagedFiles+g.Files, s.UnmanagedBytes+g.Bytes
		} else if g.Held {
			s.HeldBytes += g.Bytes
		} else if g.JustArrived && g.Files > 0 {
			s.Oldest[g.Class] = time.Unix(0, g.Spans[0].Oldest)
		}
	}
	if err != nil {
		return m, err
	}
	dirs, err := l.chargeDirs(&m, &s)
	managed, need, theirs := totals.Bytes()-s.UnmanagedBytes, m.Room.Shortage(), int64(0)
	for _, n := range m.Neighbours {
		theirs += n.Status.Totals.Bytes() - n.Status.UnmanagedBytes
	}
	disk := -need.Disk - l.gauge.Overdraft()
	s.Room, s.Usable = -need.Bytes(), max(min(dirs-need.Quota, disk)+managed, 0)
	m.Status, m.Usable, m.DiskUsable = s, max(min(dirs-need.Quota, disk+theirs)+managed, 0), disk+theirs+managed
	return m, err
}

// remember stores what a restart must not forget. indexed says that the index is as the disk is.
func (l *loop) remember(facts *rules.Vat, indexed bool) error {
	err := l.persist(func(p *persistedState) {
		p.Latch, p.Grain, l.largestGone = l.gauge.NextLatch(p.Latch, facts.Room, indexed), nextGrain(p.Grain, l.largestGone), 0
		if l.indexer.Complete() {
			p.Labels = l.settings.labelsDigest
		}
	})
	facts.NotFreeing = l.stored.NotFreeing
	if err == nil && indexed && facts.NeedsConfirm() == "" {
		err = l.accept()
	} else if err == nil && indexed {
		err = l.noteHarm(facts.Harm)
	}
	return err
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
	m := *l.ledger.Last()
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
	growth := l.ledger.Record(m, l.settings.Node.ReservationTTL)
	l.noteGrowth(growth, -m.Status.Room)
	for class, grown := range growth {
		if grown.Bytes > grown.Claimed { // writes under a claim were metered as they passed
			l.meter.Grew(class, float64(grown.Bytes-grown.Claimed))
		}
		l.env.Grew(l.name, class, grown)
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
	l.env.Alerts.Set(event.FilesSkipped, l.name, l.indexer.Skips.Report())
	if before != m.State.Name {
		l.env.StateChanged(l.name)
		for _, n := range m.Neighbours {
			n.Wake()
		}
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
