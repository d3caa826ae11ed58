package mover

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/store"
)

var errVatBusy = errors.New("another move is using the vat; see 'vatctl moves'")

// onward reports whether moves of that kind are the spiller's.
func onward(kind api.MoveKind) bool { return kind == api.MoveSpill || kind == api.MoveTier }

// claim lends the spiller a vat until release is called. A job that is due comes first.
func (m *Mover) claim(vat string) (release func(), err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.busy[vat] || slices.ContainsFunc(m.Jobs, func(j *job) bool { return j.Order.From == vat && m.dueLocked(j) }) {
		return nil, errVatBusy
	}
	m.busy[vat] = true
	return func() {
		m.update(func() { delete(m.busy, vat) })
		m.wake.Send()
	}, nil
}

// standingJob returns the one entry that counts all of a vat's moves of that kind. It is not stored.
func (m *Mover) standingJob(kind api.MoveKind, vat string) *job {
	m.mu.Lock()
	defer m.mu.Unlock()
	i := slices.IndexFunc(m.standing, func(j *job) bool { return j.Order.Kind == kind && j.Order.From == vat })
	if i < 0 {
		i, m.standing = len(m.standing), append(m.standing, &job{Order: Order{Kind: kind, From: vat},
			Move: api.Move{ID: strings.ToLower(rand.Text()[:8]), Kind: kind, Node: m.host.Config().Node.Name, From: vat, Start: m.host.Now().UTC()}})
	}
	j := m.standing[i]
	j.Move.State, j.Move.End = api.MoveRunning, time.Time{}
	return j
}

// send moves files for about a batchTime, those on the first one's route first, and reports whether any moved.
func (r *round) send(ctx context.Context, leavers []leaver) (moved bool) {
	if len(leavers) == 0 {
		return false
	}
	release, err := r.mover.claim(r.name)
	if err != nil {
		r.lag.obstacle = err
		return false
	}
	defer release()
	gate := r.mover.host.Gate(r.name)
	for began, left := time.Now(), slices.Clone(leavers); len(left) > 0 && time.Since(began) < batchTime && ctx.Err() == nil; {
		p, err := r.newPass(gate, left[0].Route)
		var batch []leaver
		batch, left = nextBatch(left, min(int64(p.pace.Rate()*batchTime.Seconds())+1, maxBatchBytes))
		if err == nil {
			err = p.offer(ctx, batch)
		}
		r.mover.update(func() {
			p.job.Move.Stays = p.stays
			r.mover.endLocked(p.job, api.MoveDone, "")
			if err != nil {
				p.job.Move.Detail = err.Error()
			}
		})
		r.noteStays(batch, p, err)
		moved = moved || p.progress
	}
	return moved
}

// nextBatch splits off the files that share the first one's route, up to about so many bytes.
func nextBatch(leavers []leaver, bytes int64) (batch, rest []leaver) {
	for _, l := range leavers {
		if l.Route == leavers[0].Route && bytes > 0 && len(batch) < transfer.MaxFiles {
			batch, bytes = append(batch, l), bytes-l.Bytes
		} else {
			rest = append(rest, l)
		}
	}
	return batch, rest
}

func (r *round) newPass(gate transfer.Gate, route rules.Route) (p *pass, err error) {
	kind, why := api.MoveTier, "it was too old for the tier of vat %s, and went on to vat %s"
	switch route.Cause {
	case rules.Spilled:
		kind, why = api.MoveSpill, "vat %s needed its room, and it spilled over to vat %s, which had room or cheaper data"
	case rules.PushedOn:
		why = "vat %s needed its room, and it went on early to the tier of vat %s"
	case rules.OutOfTier:
	}
	j := r.mover.standingJob(kind, r.name)
	// Only admission slows it: the busier the vat, the sooner the data would be deleted.
	order := Order{Kind: kind, From: r.name, To: route.To, Expected: 1}
	p = &pass{Mover: r.mover, job: j, order: order, source: r.keeper, failed: map[string]error{}, unsettled: map[api.Path]bool{}, tried: map[string]bool{},
		reason: fmt.Sprintf(why, r.name, route.To), price: func(value float64) float64 { return r.spill.Price(route.Cause, value) }}
	r.mover.update(func() { p.id = j.Move.ID })
	p.pace, err = transfer.NewPace(gate, order.Expected, func() float64 { return r.mover.speed(order) })
	return p, err
}

// offer sends one batch to the order's target.
func (p *pass) offer(ctx context.Context, batch []leaver) error {
	// Each further batch would leave one more intent to store.
	if slices.ContainsFunc(p.intents(p.order.From), func(i transfer.Intent) bool { return i.To == p.order.To }) {
		return errors.New("an interrupted batch waits for its target to answer")
	}
	p.noteUnsettled()
	files := make([]store.File, len(batch))
	for i, l := range batch {
		files[i] = l.File
	}
	ix, err := p.source.Index()
	if err != nil {
		return err
	}
	return p.batchWithObjects(ctx, ix, files[0].Class, files, func() int64 { return math.MaxInt64 })
}

// noteStays keeps what did not move from being offered again at once, so that other files and other vats get their turn.
func (r *round) noteStays(batch []leaver, p *pass, err error) {
	until, to := time.Now().Add(barPauses*r.pause), batch[0].To
	r.lag.obstacle = nil
	if err != nil {
		r.lag.obstacle, r.lag.failedUntil = fmt.Errorf("a move to vat %s: %w", to, err), until
	}
	for _, l := range batch {
		if err != nil {
			r.barred[bar{l.Class, "", to}] = until
		} else if r.stillHere(l) {
			r.barred[bar{l.Class, l.Path, to}] = until
		}
	}
	if p.refused && !p.progress {
		r.barred[bar{batch[0].Class, "", to}] = time.Now().Add(r.pause * looksPerLead / 2)
	}
}

// lagMemory is how long the alert outlasts the last loss.
const lagMemory = time.Minute

// A lag follows whether a vat deletes data that could have been moved.
type lag struct {
	deleted int64 // the vat's count at the last look
	movable bool  // its next file could then have moved
	// obstacle is what stopped the last batch. Its target is left alone until failedUntil.
	obstacle    error
	failedUntil time.Time

	message string
	seen    time.Time
}

// note takes in a look at the vat. movable says whether its next file can move.
func (l *lag) note(r *round, movable bool) {
	movable = movable || l.movable && time.Now().Before(l.failedUntil)
	// With room to spare, what it has deleted had expired.
	if l.movable && r.status.DeletedBytes > l.deleted && r.status.Room-r.status.ReservedBytes < r.lead/2 {
		why := fmt.Sprintf("data arrives at %s/s, and moves do not keep up; raise max_rate in [migration] (%s/s) if the disks can do more",
			event.Size(int64(r.flow.Rate)), event.Size(int64(r.cfg.Migration.MaxRate)))
		if r.flow.Fixed {
			why += ", or have the writers use 'vatd mount' or 'vatctl place'"
		}
		if l.obstacle != nil {
			why = l.obstacle.Error()
		}
		l.message, l.seen = "it is deleting data that another vat could hold: "+why, r.mover.host.Now()
	}
	l.deleted, l.movable = r.status.DeletedBytes, movable
}

func (l *lag) report(alerts *event.Alerts, vat string, now time.Time) {
	if l.message == "" {
		return
	} else if now.Sub(l.seen) > lagMemory {
		l.message = ""
	}
	alerts.Set(event.SpillBehind, vat, l.message)
}
