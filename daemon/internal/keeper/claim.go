package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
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
	c := &Claim{k: k, Claim: ledger.NewClaim(class.Name, class.Curve.Value(0))}
	c.MinSize, c.Cap = class.MinSize, rules.CapOf(class, "")
	return c
}

// Keeper is the keeper of the claim's vat.
func (c *Claim) Keeper() *Keeper { return c.k }

// Release gives the room back. If the claim has landed, that waits until the index has its file.
func (c *Claim) Release() { c.k.ledger.Release(c.Claim) }

func (c *Claim) refuse(why error) error { return api.Errorf(api.CodeRefused, "%s %v", c.k.name, why) }

// try is ledger.Try, with its refusal as the writer is to get it.
func (c *Claim) try(bytes, keep int64) (rules.Shortage, error) {
	need, err := c.k.ledger.Try(c.Claim, bytes, keep)
	if err == nil && need.Any() && keep > 0 {
		c.k.inbox.changed.Send()
	} else if err != nil && !errors.Is(err, rules.ErrLookCloser) {
		err = c.refuse(err)
	}
	return need, err
}

// Announce refuses data of that length if room could not be made for it. It makes
// none: Cover does that as the data arrives.
func (c *Claim) Announce(ctx context.Context, bytes int64) error { return c.grow(ctx, bytes, 0) }

// freeRounds is how many waits for deleted files' space a writer sits through.
const freeRounds = 4

// grow checks that the claim may have bytes more, and returns once keep of them can
// be written. It answers from memory unless files have to be looked at, or to go first.
func (c *Claim) grow(ctx context.Context, bytes, keep int64) error {
	if _, err := c.try(bytes, keep); !errors.Is(err, rules.ErrLookCloser) {
		return err
	}
	var deadline time.Time
	l, patience, granted := c.k.ledger, freeRounds*c.k.env.Patience.Free, int64(0)
	return c.k.await(ctx, request{needs: caughtUp, giveUp: c.moveOn, run: func(v *vat.Vat, p parts) (bool, error) {
		if deadline.IsZero() {
			need, err := c.try(bytes, keep)
			if !errors.Is(err, rules.ErrLookCloser) {
				return true, err
			} else if err := c.afford(v, p.reclaimer, bytes, need, affordProbes, func(store.Decision) {}); err != nil {
				return true, err
			}
			granted, deadline = l.Grant(c.Claim, bytes, keep), time.Now().Add(patience)
		}
		more, err := p.reclaimer.DeleteBatch(v, 0)
		if more {
			deadline = time.Now().Add(patience)
			c.k.inbox.urgent.Send()
		}
		if err == nil && l.Fits(c.Claim) {
			return true, nil
		} else if err == nil && l.Last().State.MayDelete && time.Now().Before(deadline) {
			return false, nil
		}
		l.Revoke(c.Claim, granted)
		deadline = time.Time{}
		return true, cmp.Or(err, c.refuse(fmt.Errorf("could not free %s in time", rules.Size(bytes))))
	}})
}

// affordProbes bounds the files that a writer waits to see tried on the disk. The rest are taken from the index.
const affordProbes = 4096

// afford checks, file by file, that a shortage can be met with data worth no more than the claim's.
func (c *Claim) afford(v *vat.Vat, r *reclaimer.Reclaimer, bytes int64, need rules.Shortage, probes int, visit func(store.Decision)) (refusal error) {
	asking := reclaimer.Asking{Class: c.Class(), Bytes: c.k.ledger.Last().Room.Blocks(max(bytes, 1)), ReservationOnly: c.ReservationOnly}
	if c.Moving {
		asking.Bytes = 0 // the node has its data already
	}
	defer r.Sizes.Ask(asking)()
	left, others, err := r.Plan(v, rules.Exactly(need), probes, func(d store.Decision, left rules.Shortage) bool {
		if rules.ForRoom(d) && d.Value > c.Value {
			refusal = c.refuse(rules.TooCheap(c.Write, d.Value))
		}
		visit(d)
		return refusal == nil && left.Any()
	})
	switch {
	case refusal != nil:
	case others.Dearest > c.Value:
		refusal = c.refuse(rules.TooCheap(c.Write, others.Dearest))
	case others.Unconfirmed != "":
		refusal = c.refuse(fmt.Errorf("shares its file system with vat %s, which has cheaper data and is %s", others.Unconfirmed, api.StateNeedsConfirm))
	case left.Any():
		refusal = c.refuse(fmt.Errorf("is %s short: the rest is held, younger than min_age, within min_size, open for writing or of no class", rules.Size(max(left.Bytes(), c.k.ledger.Last().Room.Block))))
	}
	return cmp.Or(err, refusal)
}

// Preview returns the refusal that a write of that length would get, or else the
// files that would go for it. It deletes nothing, and keeps no room. check can refuse it first.
func (c *Claim) Preview(ctx context.Context, bytes int64, check func(*vat.Vat) error) (api.Reclaimed, error) {
	return once(ctx, c.k.await, caughtUp, func(v *vat.Vat, p parts) (out api.Reclaimed, _ error) {
		defer c.Release()
		out.Deleted = []api.Decision{}
		if err := check(v); err != nil {
			return out, err
		}
		need, err := c.try(bytes, 0)
		if !need.Any() || err != nil && !errors.Is(err, rules.ErrLookCloser) {
			return out, err
		}
		emptying := p.reclaimer.NewEmptying(v)
		err = c.afford(v, p.reclaimer, bytes, need, reclaimer.AllProbes, func(d store.Decision) {
			for _, d := range append([]store.Decision{d}, emptying.Without(d.Path, d.Class)...) {
				list(&out, d, c.k.path)
			}
		})
		return out, err
	})
}

// Cover makes sure that the claim has room for n more bytes, and counts them as
// written. Call it before each write of a draft.
func (c *Claim) Cover(ctx context.Context, n int64) error {
	for {
		if err := c.k.ledger.Displaced(c.Claim); err != nil {
			return err
		}
		lack, stride := c.k.ledger.Spend(c.Claim, n)
		if lack == 0 {
			return nil
		}
		// A longer stride saves asking, but must not be why the write is refused.
		err := c.grow(ctx, stride, stride)
		if err != nil && stride > lack && ctx.Err() == nil {
			err = c.grow(ctx, lack, lack)
		}
		if err != nil {
			return err
		}
	}
}

// Confirm says that the bytes of the last Cover have been written.
func (c *Claim) Confirm() { c.k.ledger.Confirm(c.Claim) }

// OfferDraft lets dearer data take the room of the claim's draft, until Land or KeepDraft. Cover and Land then fail.
func (c *Claim) OfferDraft(draft *vat.Draft) {
	file := draft.File()
	c.k.ledger.OfferDraft(c.Claim, func() { _ = file.Truncate(0) }) // if it fails, the space comes back when the put ends
}

// KeepDraft reports whether the draft is whole, and then it stays so.
func (c *Claim) KeepDraft() bool { return c.k.ledger.KeepDraft(c.Claim) == nil }

// Land runs name, which gives path to the draft that the claim covers. Every file
// that vatd writes gets its names through it. The room stays claimed until the index has the file.
func (c *Claim) Land(draft *vat.Draft, path string, name func() error) error {
	defer c.k.TrackIO()()
	defer c.k.inbox.changed.Send()
	info, err := draft.Stat()
	if err != nil {
		return err
	}
	if c.Moving && rules.SizesOf(c.k.config.Load()) != nil {
		c.k.env.Census.NoteCopy(c.k.name, path)
	}
	return c.k.ledger.Land(c.Claim, info.Inode, path, name)
}

// Join keeps the object that a new file at path will belong to, until end is called and for at least so long.
func (c *Claim) Join(path string, least time.Duration) (end func()) {
	return c.k.ledger.Filling.Begin(rules.KinshipOf(c.k.config.Load(), path).Keys(path), least)
}

// BeginReplace keeps the file at path until end is called, so that an overwrite that fails leaves it.
func (k *Keeper) BeginReplace(path string) (end func()) { return k.ledger.BeginReplace(path) }

// Replace runs rename, which puts a new file in the place of the one at path, unless that
// must stay. It does so on the loop's goroutine, where no hold or unlink can come in between.
func (c *Claim) Replace(ctx context.Context, path string, rename func() error) error {
	var mu sync.Mutex
	abandoned := false
	defer func() { // rename must not run once the caller has gone on
		mu.Lock()
		defer mu.Unlock()
		abandoned = true
	}()
	return c.k.await(ctx, request{needs: caughtUp, run: func(v *vat.Vat, p parts) (bool, error) {
		mu.Lock()
		defer mu.Unlock()
		info, err := v.Stat(path)
		if err != nil || abandoned {
			return true, err
		}
		f, err := p.describeMember(v, path, info)
		if err != nil {
			return true, err
		} else if err := MayOverwrite(p.settings.Config, f, c.k.env.Clock.Now()); err != nil {
			return true, err
		}
		return true, rename()
	}})
}

// MayOverwrite asks rules.WhyKeep, and words its answer for a writer.
func MayOverwrite(cfg *config.Config, f store.File, now time.Time) error {
	known := rules.FileOf(cfg, f.Label, f.Written, now)
	if why := rules.WhyKeep(rules.Overwrite, known); why != 0 {
		return api.Errorf(api.CodeRefused, "%q cannot be overwritten: %s; release it first", f.Path, why.Sentences(known)[0])
	}
	return nil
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
	defer c.Join(dir+"/", 0)()
	// The directory first: nothing is deleted for a caller that may not have it.
	err := k.dirs.Hand(dir, class, ttl, func() error {
		if err := c.Announce(ctx, bytes); err != nil {
			return err
		}
		return k.await(ctx, request{aside: true, giveUp: c.moveOn, run: func(v *vat.Vat, _ parts) (bool, error) { return true, makeDir(v) }})
	})
	if err == nil {
		err = c.grow(ctx, bytes, bytes)
	}
	if err != nil {
		return err
	}
	c.Join(dir+"/", ttl)()
	return k.ledger.Promise(c.Claim, ttl)
}
