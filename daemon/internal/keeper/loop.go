package keeper

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/keeper/gauge"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/keeper/reclaimer"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// tick is the longest that a vat goes unlooked at.
	tick = time.Second
	// gather is how long events pile up before they are indexed in one commit.
	gather = 20 * time.Millisecond
	// slackShare is the part of the headroom that may have been written and not yet be indexed.
	slackShare = 16
)

// parts are what only the loop's goroutine may use. It lends them to requests.
type parts struct {
	settings  settings
	indexer   *indexer.Indexer
	pins      *pins.Set
	reclaimer *reclaimer.Reclaimer
	dirNames  dirNames
}

// A loop is the keeper's goroutine.
type loop struct {
	name, path string
	env        Env
	latest     func() *config.Config
	ledger     *ledger.Ledger
	dirs       *ledger.Dirs
	meter      *readload.Vat
	inbox      *inbox
	activity   *activity
	shared     *sharedHolds

	parts
	gauge       *gauge.Gauge
	stored      persistedState
	accepted    accepted
	census      membership
	attached    attachment
	fileSystem  string
	firstScan   int // the number of the scan that began when it was attached
	requests    []*request
	largestGone int64 // the largest file deleted for room since the last measure
}

func (l *loop) assemble() {
	inForce := func() *config.Config { return l.settings.Config }
	l.dirNames = dirNames{}
	l.gauge = gauge.New(l.ledger, l.env.Patience.Free)
	l.pins = &pins.Set{Vat: l.name, Root: l.path, Log: l.env.Log, Now: l.env.Clock.Now, Relabel: func(path string) { l.indexer.Relabel(path) }}
	l.indexer = &indexer.Indexer{Vat: l.name, Root: l.path, Config: inForce, Clock: l.env.Clock, Log: l.env.Log, Meter: l.meter,
		Pins: l.pins, Ledger: l.ledger, Dirs: l.dirs, Changed: l.inbox.changed, Progress: l.activity.progress, Awaited: l.awaited, Slack: l.slack}
	l.reclaimer = &reclaimer.Reclaimer{Vat: l.name, Config: inForce, Clock: l.env.Clock, Log: l.env.Log, Indexer: l.indexer, Pins: l.pins,
		Ledger: l.ledger, Dirs: l.dirs, Gauge: l.gauge, Aside: l.inbox.aside, Calls: l.env.Calls, Progress: l.activity.progress, Deleted: l.deleted, Measure: l.measure,
		Step: l.step}
	l.indexer.Chore = &diskio.Chore{Gate: l.env.Gates.Of(l.name), Wake: l.inbox.urgent.Send}
	l.reclaimer.Chore = &diskio.Chore{Gate: l.env.Gates.Of(l.name), Wake: l.inbox.urgent.Send}
	l.reclaimer.Sizes.Look = l.lookAtNode
}

func (l *loop) step(name string) {
	if l.env.Step != nil {
		l.env.Step(name)
	}
}

func (l *loop) run(ctx context.Context) {
	defer l.env.FileSystems.Leave(l.ledger)
	defer l.detach()
	defer l.reclaimer.Summarize(true)
	for ctx.Err() == nil {
		l.activity.progress()
		more := l.turn()
		l.activity.loop.Store(0)
		if !more {
			l.rest(ctx)
		}
	}
}

func (l *loop) rest(ctx context.Context) {
	wait := tick
	if len(l.requests) > 0 || l.gauge.Pending() > 0 || l.reclaimer.Waiting() {
		wait = gather
	}
	timer, changed := time.NewTimer(wait), l.inbox.changed
	defer timer.Stop()
	for {
		select {
		case <-changed:
			changed = nil
			timer.Reset(gather)
			continue
		case r := <-l.inbox.requests:
			l.requests = append(l.requests, r)
		case <-l.inbox.urgent:
		case <-timer.C:
		case <-ctx.Done():
		}
		return
	}
}

// turn does a bounded piece of every kind of work, and reports whether more is waiting.
func (l *loop) turn() (more bool) {
	l.requests = l.inbox.accept(l.requests)
	v, err := l.attach()
	if err == nil {
		more, err = l.work(v)
		v.Close()
	}
	if err == nil {
		l.reclaimer.Summarize(false)
		return more
	}
	l.detach()
	l.env.FileSystems.Leave(l.ledger)
	if errors.Is(err, store.ErrReplaced) {
		l.indexer.Use(nil)
		return true
	}
	l.publishFault(err)
	for _, r := range l.requests {
		r.result <- unavailable(l.ledger.Status())
	}
	l.requests = nil
	return false
}

func (l *loop) work(v *vat.Vat) (more bool, err error) {
	l.prepareRequests(v)
	for _, step := range []func(*vat.Vat) error{l.indexer.Update, l.tendPins, l.measure, l.serveRequests} {
		if err := step(v); err != nil {
			return false, err
		}
		l.activity.progress()
	}
	more, err = l.reclaimer.DeleteBatch(v, 0)
	displaced := err == nil && l.ledger.DisplaceDraft()
	return more || displaced || l.indexer.ScanGoesOn() || l.indexer.Stale(), err
}

func (l *loop) deleted(batch []store.Decision) {
	l.env.Reach.Note(l.settings.Config, batch)
	for _, d := range batch {
		l.reclaimer.Sizes.NoteGrowth(d.Class, -d.Bytes)
		if rules.ForRoom(d) {
			l.largestGone = max(l.largestGone, d.Bytes, 1)
		}
	}
	for _, r := range l.requests {
		if r.collect != nil {
			r.collect(batch)
		}
	}
}

func (l *loop) prepareRequests(v *vat.Vat) {
	catchUp := false
	for _, r := range l.requests {
		if r.prepared {
			continue
		}
		r.prepared, catchUp = true, catchUp || r.needs >= caughtUp
		if r.needs == rescanned || r.needs == scanned && l.indexer.Polled() {
			l.indexer.Rescan()
		}
	}
	if catchUp {
		l.indexer.CatchUp(v)
	}
}

// awaited reports whether somebody is waiting for anything other than the end of a whole scan.
// It may be called beside the goroutine while that is scanning.
func (l *loop) awaited() bool {
	return l.inbox.queued.Load() > 0 || slices.ContainsFunc(l.requests, func(r *request) bool { return r.needs < scanned })
}

// slack is never more than the room to spare, so no deletion comes later for it. It is none while deleted
// files' space is awaited, which is told from others' data by the index, and less while a caller waits.
func (l *loop) slack() int64 {
	if slices.ContainsFunc(l.requests, func(r *request) bool { return !r.aside }) {
		return -1
	} else if l.gauge.Pending() > 0 {
		return 0
	}
	b := l.ledger.Balance()
	return max(min(-b.Need.At(0).Bytes(), b.Headroom/slackShare), 0)
}

func (l *loop) serveRequests(v *vat.Vat) (fault error) {
	l.requests = slices.DeleteFunc(slices.Clone(l.requests), func(r *request) bool {
		r.lastScan = cmp.Or(r.lastScan, l.indexer.LastScan())
		if fault != nil || r.needs >= caughtUp && l.indexer.Scanning(r.lastScan, r.needs >= scanned) || r.needs >= scanned && l.pins.AwaitsShared() {
			return false
		}
		done, err := true, error(nil)
		if r.run != nil {
			done, err = r.run(v, l.parts)
		}
		l.activity.progress()
		if errors.Is(err, store.ErrReplaced) {
			fault = err // the request is served again once the index is back
			return false
		} else if done || err != nil {
			r.result <- err
		}
		return done || err != nil
	})
	return fault
}
