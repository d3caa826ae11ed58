package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/reclaimer"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A Claim is room kept on a vat for one write. It is for one goroutine.
type Claim struct {
	*ledger.Claim
	// Elsewhere, if set, says whether another vat could take the write. If so, a
	// slow disk is not waited for.
	Elsewhere func() bool

	k *Keeper
}

// Claim starts an empty claim, at the value of the class's new data. End it with Release.
func (k *Keeper) Claim(class *config.Class) *Claim {
	return &Claim{k: k, Claim: ledger.NewClaim(class.Name, class.Curve.Value(0))}
}

// Keeper is the keeper of the claim's vat.
func (c *Claim) Keeper() *Keeper { return c.k }

// Release gives the room back. If the claim has landed, that waits until the index has its file.
func (c *Claim) Release() { c.k.ledger.Release(c.Claim) }

func (c *Claim) refuse(why error) error { return api.Errorf(api.CodeRefused, "%s %v", c.k.name, why) }

// try takes the room if the ledger shows that this is right, and otherwise
// refuses or returns rules.ErrLookCloser with what would have to be freed.
func (c *Claim) try(bytes int64) (rules.Shortage, error) {
	need, err := c.k.ledger.Try(c.Claim, bytes)
	if err == nil && need.Any() && bytes > 0 {
		c.k.inbox.changed.Send()
	} else if err != nil && !errors.Is(err, rules.ErrLookCloser) {
		err = c.refuse(err)
	}
	return need, err
}

// freeRounds is how many waits for deleted files' space a writer sits through.
const freeRounds = 4

// Grow adds bytes to the claim, and returns once they can be written. It
// answers from memory unless files have to go first.
func (c *Claim) Grow(ctx context.Context, bytes int64) error {
	if _, err := c.try(bytes); !errors.Is(err, rules.ErrLookCloser) {
		return err
	}
	var deadline time.Time
	l, patience, taken := c.k.ledger, freeRounds*c.k.env.Patience.Free, int64(0)
	return c.k.await(ctx, request{needs: caughtUp, giveUp: c.moveOn, run: func(v *vat.Vat, p parts) (bool, error) {
		if deadline.IsZero() {
			need, err := c.try(bytes)
			if !errors.Is(err, rules.ErrLookCloser) {
				return true, err
			} else if err := c.afford(v, p.reclaimer, need); err != nil {
				return true, err
			}
			taken, deadline = l.Balance().Blocks(bytes), time.Now().Add(patience)
			l.Grant(c.Claim, taken)
		}
		more, err := p.reclaimer.DeleteBatch(v, 0)
		if more {
			deadline = time.Now().Add(patience)
			c.k.inbox.urgent.Send()
		}
		if b := l.Balance(); err == nil && b.Reserved <= b.Free() {
			return true, nil
		} else if err == nil && b.MayDelete && time.Now().Before(deadline) {
			return false, nil
		}
		l.Grant(c.Claim, -taken)
		deadline = time.Time{}
		return true, cmp.Or(err, c.refuse(fmt.Errorf("could not free %s in time", rules.Size(bytes))))
	}})
}

// affordProbes bounds the files that a writer waits to see tried on the disk. The rest are taken from the index.
const affordProbes = 4096

// afford checks, file by file, that a shortage can be met with data worth no more than the claim's.
func (c *Claim) afford(v *vat.Vat, r *reclaimer.Reclaimer, need rules.Shortage) (refusal error) {
	left, err := r.Plan(v, need, affordProbes, func(d store.Decision, left rules.Shortage) bool {
		if d.Action == string(api.ActionDeleted) && d.Value > c.Value {
			refusal = c.refuse(rules.TooCheap(c.Write, d.Value))
		}
		return refusal == nil && left.Any()
	})
	if refusal == nil && left.Any() {
		refusal = c.refuse(fmt.Errorf("is %s short: the rest is held, younger than min_age, open for writing or of no class", rules.Size(max(left.Bytes(), c.k.ledger.Balance().Block))))
	}
	return cmp.Or(err, refusal)
}

// Cover makes sure that the claim has room for n more bytes, and counts them as
// written. Call it before each write of a draft.
func (c *Claim) Cover(ctx context.Context, n int64) error {
	for lack, stride := c.k.ledger.Spend(c.Claim, n); lack > 0; lack, stride = c.k.ledger.Spend(c.Claim, n) {
		// A longer stride saves asking, but must not be why the write is refused.
		if _, err := c.try(stride); err != nil {
			if err := c.Grow(ctx, lack); err != nil {
				return err
			}
		}
	}
	return nil
}

// Land runs name, which gives path to the draft that the claim covers. Every file
// that vatd writes gets its names through it. The room stays claimed until the index has the file.
func (c *Claim) Land(draft *vat.Draft, path string, name func() error) error {
	defer c.k.TrackIO()()
	defer c.k.inbox.changed.Send()
	info, err := draft.Stat()
	if err != nil {
		return err
	}
	return c.k.ledger.Land(c.Claim, info.Inode, path, name)
}

// Publish lands a draft under its one name, durably.
func (c *Claim) Publish(draft *vat.Draft, path string, replace bool, owner *vat.Owner) error {
	return c.Land(draft, path, func() error { return draft.Publish(path, replace, owner) })
}

// moveOn returns an error if the vat is slow and the claim's writer has another to go to.
func (c *Claim) moveOn() error {
	if blocked := c.k.BlockedFor(); blocked > SlowAfter && c.Elsewhere != nil && c.Elsewhere() {
		return c.refuse(fmt.Errorf("has not answered for %v", blocked.Round(time.Second)))
	}
	return nil
}

// Draft opens the vat and starts a draft on it. A disk that hangs keeps a
// goroutine, which tidies up if the disk ever answers, but not the caller.
func (c *Claim) Draft(ctx context.Context) (*vat.Vat, *vat.Draft, error) {
	type outcome struct {
		v     *vat.Vat
		draft *vat.Draft
		err   error
	}
	result, left := make(chan outcome), make(chan struct{})
	defer close(left)
	go func() {
		defer c.k.TrackIO()()
		var o outcome
		o.v, o.err = c.k.Open()
		if o.err == nil {
			o.draft, o.err = o.v.Create()
			if o.err != nil {
				o.v.Close()
				o.v = nil
			}
		}
		select {
		case result <- o:
		case <-left:
			if o.err == nil {
				o.draft.Discard()
				o.v.Close()
			}
		}
	}()
	check := time.NewTicker(checkEvery)
	defer check.Stop()
	for c.k.BlockedFor() <= c.k.env.Patience.Stall {
		select {
		case o := <-result:
			return o.v, o.draft, o.err
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		case <-check.C:
			if err := c.moveOn(); err != nil {
				return nil, nil, err
			}
		}
	}
	return nil, nil, unavailable(c.k.Status())
}

// Promise makes room for a writer that will write into dir by itself, and has
// makeDir make it. The room is kept until the class's files have grown by that much, or have
// not grown for reservation_ttl.
func (k *Keeper) Promise(ctx context.Context, class *config.Class, bytes int64, dir string, elsewhere func() bool, makeDir func(*vat.Vat) error) error {
	c, ttl := k.Claim(class), k.config.Load().Node.ReservationTTL
	c.ReservationOnly, c.Elsewhere = true, elsewhere
	defer c.Release()
	if err := c.Grow(ctx, bytes); err != nil {
		return err
	}
	err := k.dirs.Hand(dir, class, ttl, func() error {
		return k.await(ctx, request{aside: true, giveUp: c.moveOn, run: func(v *vat.Vat, _ parts) (bool, error) { return true, makeDir(v) }})
	})
	if err == nil {
		k.ledger.Promise(c.Claim, ttl)
	}
	return err
}
