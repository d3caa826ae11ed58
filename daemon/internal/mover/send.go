package mover

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/policy/retention"
)

// attempt has send use a sender to one target, unless the pass has given up on that. It returns only the errors that end the pass.
func (p *pass) attempt(ctx context.Context, a attempt, send func(*transfer.Sender) error) error {
	err := p.failed[a.to]
	if err == nil {
		if err := p.pace.Review(); err != nil {
			return err
		}
		err = p.send(ctx, a, send)
	}
	if err != nil {
		p.failed[a.to] = err
		if ctx.Err() != nil || p.order.Kind != api.MoveDrain {
			return err
		}
		p.noteUnsettled()
	}
	return nil
}

// obstacleIn notes and says why an attempt left a file; "" if a drain's target only lacked room.
func (p *pass) obstacleIn(o transfer.Outcome, a attempt) string {
	if o.Stays == nil {
		return "it could not be sent to vat " + a.to
	} else if o.Stays.Code != api.CodeRefused || p.order.Kind != api.MoveDrain {
		p.pinChanged = p.pinChanged || o.Stays.Message == keeper.ErrPinChanged.Error()
		return o.Stays.Message
	}
	return ""
}

var purposes = map[api.MoveKind]string{
	api.MoveMigration: "a migration for an SLO", api.MovePlacement: "an epoch's plan", api.MoveDrain: "a drain",
}

func (p *pass) send(ctx context.Context, a attempt, send func(*transfer.Sender) error) error {
	peer, err := p.host.Peer(ctx, a.to)
	if err != nil {
		return err
	}
	sender := transfer.Sender{Host: p.host, Source: p.source, Peer: peer, To: a.to, Kind: p.order.Kind, NoDelete: a.noDelete, Job: p.id,
		Reason: cmp.Or(p.reason, fmt.Sprintf("%s took it to vat %s", purposes[p.order.Kind], a.to)), Pace: p.pace, Journal: p.Mover, Now: p.host.Now, Value: p.value,
		Sent: func(bytes int64) {
			p.set(p.job, func(move *api.Move) { p.job.copying, move.Rate = p.job.copying+bytes, p.pace.Rate() })
		}}
	return send(&sender)
}

// countSent books the files that an attempt has moved.
func (p *pass) countSent(a attempt, files []keeper.MoveFile, outcomes []transfer.Outcome) {
	p.refused = p.refused || slices.ContainsFunc(outcomes, func(o transfer.Outcome) bool { return o.Stays != nil && o.Stays.Code == api.CodeRefused })
	moved := int64(-1)
	p.update(func() {
		p.job.copying = 0
		for i, o := range outcomes {
			if t := files[i]; o.Moved {
				p.job.count(t.Written, t.Bytes, len(t.Names))
				moved = max(moved, 0) + t.Bytes
			}
		}
	})
	if moved < 0 {
		return
	}
	p.progress = true
	if p.order.Kind != api.MovePlacement && !onward(p.order.Kind) {
		p.host.Shifted(p.order.From)
	}
	if i := slices.IndexFunc(p.survey.Sites, func(s Site) bool { return s.Name == a.to }); i >= 0 {
		p.survey.Sites[i].take(moved, retention.MaxValue+1)
	}
}
