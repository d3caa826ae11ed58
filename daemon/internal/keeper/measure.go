package keeper

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Status is a vat as of its keeper's last turn. Nothing in it is ever changed.
type Status struct {
	api.VatStatus
	// ID is the marker's; "" while the disk is not there.
	ID     string
	Device uint64
	Totals *store.Totals
	// Oldest holds the date of each class's oldest file that is not held.
	Oldest map[string]time.Time
	// Usable is the most that the classes' files may take up, and Room is how far they are from it.
	Usable, Room int64
	// Open says that it takes new data, if there is room.
	Open bool
	// Scanning says that a scan of the whole vat is under way.
	Scanning bool
}

// head is a class's oldest file. It holds as long as the class's spans are the
// very same slice, which the index replaces whenever a file of the class changes.
type head struct {
	file  store.File
	spans *store.Span
}

// Status answers from memory.
func (k *Keeper) Status() Status {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	return k.statusLocked()
}

// statusLocked adds what has happened since the last turn.
func (k *Keeper) statusLocked() Status {
	l := &k.ledger
	s := l.status
	s.Name, s.Path, s.ReservedBytes = k.name, k.path, l.reserved()
	if silent := k.BlockedFor(); silent > k.env.Patience.Stall {
		s.State, s.Open, s.Detail = api.StateStalled, false, fmt.Sprintf("its disk, or that of the state directory, has not answered for %v; see the kernel's log", silent.Round(time.Second))
	} else if s.Open && l.draining {
		s.State, s.Open, s.Detail = api.StateDraining, false, "it takes no new data until 'vatctl undrain "+k.name+"'"
	} else if s.Open && l.avoidWhy != "" && time.Now().Before(l.avoidTill) {
		s.State, s.Open, s.Detail = api.StateAvoided, false, l.avoidWhy
	}
	return s
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// measure works out the vat's room and state, and puts them in the ledger.
func (k *Keeper) measure(v *vat.Vat) (err error) {
	l := &k.ledger
	// Drafts grow during statfs, which has seen an amount between these two.
	early := k.drafted()
	if k.space, err = v.Space(); err != nil {
		return err
	}
	late := k.drafted()
	totals, now := k.index.Load().Totals(), k.env.Clock.Now()
	r := k.measureRoom(totals, min(early, late), max(early, late))
	s := Status{ID: v.ID(), Device: v.Device(), Totals: totals, Scanning: k.scans.waiting(math.MaxInt, true)}
	s.CapacityBytes, s.HeadroomBytes, s.PendingBytes, s.UsedBytes = r.capacity, r.headroom, r.pending, totals.Bytes()
	if k.rules.vat.Capacity == 0 {
		s.UsedBytes = k.space.Used
	}
	s.DeletedBytes, s.DeletedFiles, s.Polled = k.deleter.bytes, k.deleter.files, k.polled()
	stock := k.takeStock(&s, now)
	k.deleter.sweep.measure(stock.expiredFiles, s.Files)
	s.Room = -r.shortage(0).bytes()
	s.Usable = max(min(s.Room, -r.shortage(0).disk-k.overdraft())+totals.Bytes()-s.UnmanagedBytes, 0)
	next, err := k.readHeads(&s, now)
	if err != nil {
		return err
	}
	mayDelete, err := k.judge(&s, r, stock)
	if err != nil {
		return err
	}
	settled := k.settled
	k.settled = settlement{}
	k.reportArrivals(settled)

	l.mu.Lock()
	l.settle(settled, k.rules.Node.ReservationTTL)
	if spare := s.Room - l.reserved(); k.known() && (spare < max(k.facts.Grain, next.File.Bytes, s.Usable/100) || r.inodes <= 0) {
		s.Waterline = next.Value
	}
	before := l.status.State
	l.status, l.room, l.ladder, l.mayDelete = s, r, stock.ladder, mayDelete
	l.mu.Unlock()
	k.announce(before, s)
	return nil
}

// drafted is what claims have written that the index does not have.
func (k *Keeper) drafted() int64 {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	bytes := k.ledger.drafted
	for _, c := range k.settled.claims {
		if !c.closed {
			bytes -= c.written
		}
	}
	return bytes
}

// overdraft is how far root has eaten into the blocks that are kept for it. So
// much has to be deleted before statfs shows any space as available.
func (k *Keeper) overdraft() int64 {
	s := k.space
	switch {
	case s.Available > 0:
		k.reserve = s.Reserved
		return 0
	case k.reserve >= 0:
		return max(k.reserve-s.Reserved, 0)
	case s.Reserved > 0:
		return max((s.Used+s.Reserved)/20-s.Reserved, 0) // mke2fs keeps 5% unless told otherwise
	}
	return 0
}

// measureRoom errs towards deleting later: what is put off, the next measure finds.
func (k *Keeper) measureRoom(totals *store.Totals, leastDrafted, drafted int64) room {
	space, conf := k.space, k.rules.vat
	r := room{capacity: space.Used + space.Available, block: space.Block, quota: unbounded, disk: space.Available + drafted, inodes: unbounded, freeInodes: unbounded}
	if conf.Capacity > 0 {
		r.capacity, r.quota, r.doubtful = min(conf.Capacity, r.capacity), conf.Capacity-totals.Bytes(), k.scans.doubtful()
	}
	r.headroom = conf.Headroom.Of(r.capacity)
	if space.Inodes > 0 {
		share := min(float64(r.headroom)/float64(space.Used+space.Available), 0.05)
		r.freeInodes = space.FreeInodes
		r.inodes = space.FreeInodes - max(int64(share*float64(space.Inodes)), 8) + k.deleter.inodes.pending(space.FreeInodes+totals.Files())
	}
	k.deleter.unexplained = space.Used - totals.Bytes() - drafted
	k.lag.observe(k.deleter.unexplained+drafted-leastDrafted, k.diskWanted(r), time.Now(), k.env.Patience.Free)
	r.pending = k.lag.pending()
	return r
}

// diskWanted reports whether the file system is short of room as it stands.
func (k *Keeper) diskWanted(r room) bool {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	return r.disk < r.headroom+k.ledger.reserved()
}

func (k *Keeper) reportArrivals(s settlement) {
	k.meterGrowth(s)
	moved := map[string]int64{}
	for _, c := range s.claims {
		if c.Moving {
			moved[c.class.Name] += c.indexed
		}
	}
	for class, bytes := range s.grown {
		if bytes > moved[class] {
			k.env.Arrived(class, bytes-moved[class])
		}
	}
}

// stock is what could be deleted.
type stock struct {
	ladder                ladder
	expired, expiredFiles int64
}

func (k *Keeper) takeStock(s *Status, now time.Time) (st stock) {
	for _, g := range s.Totals.Groups {
		class := k.rules.Class(g.Class)
		s.Files += g.Files
		if class == nil {
			s.UnmanagedFiles, s.UnmanagedBytes = s.UnmanagedFiles+g.Files, s.UnmanagedBytes+g.Bytes
			continue
		} else if g.Held {
			s.HeldBytes += g.Bytes
			continue
		}
		for _, span := range g.Spans {
			if class.Expired(now.Sub(time.Unix(0, span.Oldest))) {
				st.expired, st.expiredFiles = st.expired+span.Bytes, st.expiredFiles+span.Files
			}
			if age := now.Sub(time.Unix(0, span.Newest)); !class.Young(age) {
				st.ladder[int(math.Ceil(2*class.Curve.Value(age)))] += span.Bytes
			}
		}
	}
	// Bytes counted twice through hard links may lie on any rung.
	st.ladder[0] -= s.Totals.Repeated
	for i := 1; i < len(st.ladder); i++ {
		st.ladder[i] += st.ladder[i-1]
	}
	return st
}

// readHeads fills in s.Oldest, and returns the next file to go. If none may, its value is the highest.
func (k *Keeper) readHeads(s *Status, now time.Time) (retention.Victim[store.File], error) {
	s.Oldest = map[string]time.Time{}
	queue := retention.NewQueue[store.File](now)
	for _, g := range s.Totals.Groups {
		class := k.rules.Class(g.Class)
		if class == nil || g.Held {
			continue
		} else if g.Files == 0 {
			delete(k.heads, g.Class)
			continue
		}
		h := k.heads[g.Class]
		if h.spans != &g.Spans[0] {
			files, err := k.index.Load().Oldest(g.Label, nil, 1)
			if err != nil || len(files) == 0 {
				return retention.Victim[store.File]{}, errors.Join(err, errors.New("the index is inconsistent; run 'vatctl rescan --rebuild'"))
			}
			h = head{files[0], &g.Spans[0]}
			k.heads[g.Class] = h
		}
		written := time.Unix(0, h.file.Written)
		s.Oldest[g.Class] = written
		queue.Add(&class.Class, func() (store.File, time.Time, bool) { return h.file, written, true })
	}
	next, found := queue.Peek()
	if !found {
		next.Value = retention.MaxValue
	}
	return next, nil
}

// announce tells the node and the log of a vat's state.
func (k *Keeper) announce(before api.State, s Status) {
	kinds := map[api.State]event.Kind{api.StateOK: {}, api.StateScanning: {}, api.StateFull: event.VatFull, api.StateNeedsConfirm: event.NeedsConfirm}
	kindOf := func(state api.State) event.Kind {
		if kind, found := kinds[state]; found {
			return kind
		}
		return event.VatClosed
	}
	if was := kindOf(before); before != s.State && was.Name != "" {
		k.env.Alerts.Set(was, k.name, "")
	}
	if kind := kindOf(s.State); kind.Name != "" {
		k.env.Alerts.Set(kind, k.name, s.Detail, slog.String("state", string(s.State)))
	}
	polling := ""
	if k.watcher != nil && k.watcher.Gap() != nil {
		polling = fmt.Sprintf("%v; until then changes are found by timed scans", k.watcher.Gap())
	}
	k.env.Alerts.Set(event.Polling, k.name, polling)
	k.env.Alerts.Set(event.FilesSkipped, k.name, k.deleter.skipReport())
	if before != s.State {
		k.env.StateChanged(k.name)
	}
}

// publishFault closes a vat that cannot be worked on. Its last figures stay:
// an error does not make it empty.
func (k *Keeper) publishFault(err error) {
	state := api.StateFailed
	if errors.Is(err, vat.ErrUnmarked) {
		state = api.StateMissing
	} else if errors.Is(err, vat.ErrOtherVat) {
		state = api.StateWrongDisk
	}
	l := &k.ledger
	k.takeLanded()
	l.mu.Lock()
	l.settle(k.settled, k.rules.Node.ReservationTTL)
	s, before := l.status, l.status.State
	s.State, s.Detail, s.Open, s.Scanning, s.ID = state, err.Error(), false, false, ""
	if ix := k.index.Load(); ix != nil && s.CapacityBytes == 0 {
		s.Totals, s.CapacityBytes = ix.Totals(), k.rules.vat.Capacity
		s.UsedBytes, s.Files = s.Totals.Bytes(), s.Totals.Files()
	}
	l.status, l.mayDelete = s, false
	l.mu.Unlock()
	k.settled = settlement{}
	k.announce(before, s)
}
