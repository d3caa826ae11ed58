package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// A job that meets only errors gives up after so many tries, each after twice the pause: about two minutes.
	maxTries   = 9
	firstPause = 250 * time.Millisecond
	// One that waits to be admitted, or for writers, never gives up, and pauses as after so many.
	patientTries = 4
	// A file whose hold changes during so many copies in a row stays.
	restlessTries = 2
	maxStays      = 16 // reasons that a job lists
)

// count notes a file that has moved. The mover's lock must be held.
func (j *job) count(written, bytes int64, names int) {
	j.Move.MovedBytes, j.Move.MovedFiles = j.Move.MovedBytes+bytes, j.Move.MovedFiles+int64(names)
	j.Order.Parts = slices.Clone(j.Order.Parts) // a save may be reading the old one
	for i, p := range j.Order.Parts {
		if p.Bytes > 0 && written >= p.Oldest && written <= p.Newest {
			taken := min(bytes, p.Bytes)
			j.Order.Parts[i].Bytes, j.Order.Parts[i].Among, bytes = p.Bytes-taken, max(p.Among-taken, 0), bytes-taken
		}
	}
}

// run makes passes over a job's files until one moves nothing. When ctx ends the job stays as it is.
func (m *Mover) run(ctx context.Context, j *job) {
	var order Order
	var id string
	m.update(func() { order, id = j.Order, j.Move.ID })
	gate := m.host.Gate(order.From)
	var err error
	var last *pass
	for tries, evict := 0, false; ctx.Err() == nil; {
		last = &pass{Mover: m, job: j, id: id, order: order, evict: evict}
		err = last.run(ctx, gate)
		if last.progress {
			tries = 0
		}
		if err == nil && last.progress {
			continue
		} else if err == nil && order.Delete && !evict && len(last.stays) > 0 {
			evict = true // only now is it known that no vat has room for the rest
			continue
		}
		tries++
		if errors.Is(err, keeper.ErrPinChanged) && tries > restlessTries {
			err = nil // the file is listed among those that stay
		}
		if err == nil || tries > maxTries || errors.Is(err, errNoVat) {
			break
		}
		if errors.Is(err, transfer.ErrNotAdmitted) || errors.Is(err, errIncoming) {
			tries = min(tries, patientTries) // that can take any time
		}
		m.set(j, func(move *api.Move) { move.State, move.Detail, move.Rate = api.MoveWaiting, err.Error(), 0 })
		if wake.After(ctx, firstPause<<(tries-1), nil) {
			m.recover(ctx, order.From)
		}
	}
	if ctx.Err() == nil {
		m.finish(j, last.stays, err)
	}
}

// set edits a job's progress, unless it has been cancelled.
func (m *Mover) set(j *job, edit func(*api.Move)) {
	m.update(func() {
		if !j.Move.State.Ended() {
			edit(&j.Move)
		}
	})
}

func (m *Mover) finish(j *job, stays []api.Stay, err error) {
	var move api.Move
	_ = m.change(func() { // if this is lost, the job is run again and finds nothing to do
		state, detail := api.MoveDone, ""
		if err != nil {
			state, detail = api.MoveIncomplete, err.Error()
		} else if len(stays) > 0 {
			state, detail = api.MoveIncomplete, "some files stay: "+stays[0].Reason
		}
		if !j.Move.State.Ended() {
			j.Move.Stays = stays
			m.endLocked(j, state, detail)
		}
		move, j.stop = j.Move, nil
	})
	kind := event.Moved
	if move.State == api.MoveIncomplete {
		kind = event.MoveIncomplete
	}
	kind.Log(m.log, fmt.Sprintf("%s %s from vat %s has moved %s (%s) and is %s", move.Kind, move.ID, move.From, english.Plural(int(move.MovedFiles), "file", ""),
		humanize.IBytes(uint64(move.MovedBytes)), cmp.Or(prefix(string(move.State)+": ", move.Detail), string(move.State))),
		event.Vat(move.From), slog.String("move", move.ID), slog.Int64("files", move.MovedFiles), slog.Int64("bytes", move.MovedBytes))
}

func prefix(before, text string) string {
	if text == "" {
		return ""
	}
	return before + text
}

// speed is what a job is planned to move now. The node's limit is shared by the jobs that run.
func (m *Mover) speed(o Order) float64 {
	running := 0
	m.update(func() {
		for _, j := range slices.Concat(m.Jobs, m.standing) {
			if j.Move.State == api.MoveRunning {
				running++
			}
		}
	})
	limit := m.host.Config().Migration.MaxRate / float64(max(running, 1))
	if len(o.Speeds) == 0 || !(o.Step > 0) {
		return limit
	}
	step := min(max(m.host.Now().Sub(o.Start).Seconds()/o.Step, 0), float64(len(o.Speeds)-1))
	return min(o.Speeds[int(step)], limit)
}

// stay counts a file that a pass leaves behind.
func (p *pass) stay(reason, example string, files, bytes int64) {
	i := slices.IndexFunc(p.stays, func(s api.Stay) bool { return s.Reason == reason })
	if i < 0 && len(p.stays) >= maxStays {
		i, p.stays[maxStays-1].Reason = maxStays-1, "other reasons"
	} else if i < 0 {
		i, p.stays = len(p.stays), append(p.stays, api.Stay{Reason: reason, Example: api.Path(prefix(p.source.Path()+"/", example))})
	}
	p.stays[i].Files, p.stays[i].Bytes = p.stays[i].Files+files, p.stays[i].Bytes+bytes
	p.stayed += files
}

func (p *pass) stayFile(reason string, t keeper.MoveFile) {
	p.stay(reason, t.Names[0].Path, int64(len(t.Names)), t.Bytes)
}
