package mover

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/store"
)

// batchWithObjects sends the objects that some of the files are members of, one at a time, and then the other files.
func (p *pass) batchWithObjects(ctx context.Context, ix *store.Index, class string, files []store.File, left func() int64) error {
	var alone, gone []store.File
	for _, f := range files {
		if p.tried[f.Path] {
			continue
		}
		o, err := rules.ObjectOf(p.host.Config(), ix, f.Path)
		if err != nil {
			return err
		} else if o.Bundle == "" && len(o.Members) < 2 {
			alone = append(alone, f)
			continue
		} else if len(o.Members) == 0 {
			continue
		}
		for _, member := range o.Members {
			p.tried[member.Path] = true
		}
		if o.Bytes()/2 >= left() { // a plan's bytes are met to the nearest object
			continue
		}
		moved, err := p.object(ctx, class, o)
		if err != nil {
			return err
		} else if moved {
			gone = append(gone, o.Members...)
		}
	}
	for _, f := range gone { // the index no longer leads to it
		delete(p.tried, f.Path)
	}
	if len(alone) == 0 {
		return nil
	}
	return p.batch(ctx, class, alone)
}

// object offers an object to one target after another, and deletes it if none has room and it may.
func (p *pass) object(ctx context.Context, class string, indexed rules.Object) (moved bool, err error) {
	stay := func(reason string) { p.stay(reason, indexed.Name(), int64(len(indexed.Members)), indexed.Bytes()) }
	attempts := p.attempts(ctx, class, indexed.Bytes())
	if len(attempts) == 0 && !p.evict {
		stay(noRoom)
		return false, nil
	}
	o, err := p.source.Moves().PrepareObject(ctx, indexed.Members[0].Path)
	if err != nil {
		return false, err
	} else if len(o.Members) == 0 {
		p.progress = true // what is left of it goes in the next pass
		return false, nil
	} else if why := o.Err; why != nil {
		stay(transfer.Reason(why).Message)
		return false, nil //nolint:nilerr // it is why one object stays, and no fault of the pass
	}
	unsettled := func() bool { return p.isUnsettled(o.Files[0]) || p.unsettled[api.Path(o.Name())] }
	obstacle := ""
	for i := 0; i < len(attempts) && !unsettled(); i++ {
		var outcome transfer.Outcome
		err := p.attempt(ctx, attempts[i], func(s *transfer.Sender) (err error) {
			outcome, err = s.SendObject(ctx, o)
			whole := keeper.MoveFile{Written: o.Members[0].Written, Names: make([]keeper.Name, len(o.Members))}
			whole.Bytes = o.Bytes()
			p.countSent(attempts[i], []keeper.MoveFile{whole}, []transfer.Outcome{outcome})
			return err
		})
		if err != nil || outcome.Moved {
			return outcome.Moved, err
		} else if why := p.obstacleIn(outcome, attempts[i]); why != "" {
			obstacle = why
		}
	}
	if unsettled() {
		return false, nil
	} else if obstacle != "" {
		stay(obstacle)
		return false, nil
	}
	stay(noRoom)
	if !p.evict || !p.survey.complete(class, p.order.From) {
		return false, nil
	}
	return false, p.evictFiles(ctx, o.Members[:1])
}
