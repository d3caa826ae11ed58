package keeper

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/vat"
)

// A Claim is room kept on a vat for one write. It is for one goroutine.
type Claim struct {
	// Value is what the data is worth: nothing worth more is deleted for it. It
	// starts as that of the class's new data.
	Value float64
	// Moving says that the data is not new, and does not count as an arrival.
	Moving bool
	// NoDelete keeps anything at all from being deleted for it.
	NoDelete bool
	// Unsized says that nobody knows how long the data is.
	Unsized bool
	// Elsewhere, if set, says whether another vat could take the write. If so, a
	// slow disk is not waited for.
	Elsewhere func() bool

	k     *Keeper
	class *config.Class
	blind bool // no data is in hand: it is to become a promise

	// Under the ledger's lock.
	bytes, written int64
	inode          uint64
	indexed        int64 // what its file takes up, once the index has seen it
	// landed: the writer is done. met: the index has seen the file. closed: the room is given back.
	landed, met, closed bool
	counted             bool // in ledger.writes
}

// Claim starts an empty claim. End it with Release.
func (k *Keeper) Claim(class *config.Class) *Claim {
	return &Claim{k: k, class: class, Value: class.Curve.Value(0)}
}

// Keeper is the keeper of the claim's vat.
func (c *Claim) Keeper() *Keeper { return c.k }

func (c *Claim) refuse(format string, args ...any) error {
	return api.Errorf(api.CodeRefused, "%s %s", c.k.name, fmt.Sprintf(format, args...))
}

// errLookCloser means that the ledger cannot tell.
var errLookCloser = errors.New("the files have to be looked at")

// Grow adds bytes to the claim, and returns once they can be written. It
// answers from memory unless files have to go first.
func (c *Claim) Grow(ctx context.Context, bytes int64) error {
	if _, err := c.try(bytes); !errors.Is(err, errLookCloser) {
		return err
	}
	var deadline time.Time
	taken := int64(0)
	return c.k.await(ctx, request{needs: caughtUp, giveUp: c.moveOn, run: func(v *vat.Vat) (bool, error) {
		if deadline.IsZero() {
			need, err := c.try(bytes)
			if !errors.Is(err, errLookCloser) {
				return true, err
			} else if err := c.afford(v, need); err != nil {
				return true, err
			}
			taken, deadline = c.add(c.k.ledger.room.blocks(bytes)), time.Now().Add(4*c.k.env.Patience.Free)
		}
		more, err := c.k.deleteBatch(v, 0)
		if more {
			deadline = time.Now().Add(4 * c.k.env.Patience.Free)
			signal(c.k.urgent)
		}
		if err == nil && !c.k.overdrawn() {
			return true, nil
		} else if _, mayDelete := c.k.shortage(0); err == nil && mayDelete && time.Now().Before(deadline) {
			return false, nil
		}
		c.add(-taken)
		if deadline = (time.Time{}); err != nil {
			return true, err
		}
		return true, c.refuse("could not free %s in time", size(bytes))
	}})
}

func (r room) blocks(bytes int64) int64 { return (bytes + r.block - 1) / r.block * r.block }

func (k *Keeper) overdrawn() bool {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	return k.ledger.reserved() > k.ledger.room.free()
}

// try takes the room if the ledger shows that this is right, and otherwise
// refuses or returns errLookCloser with what would have to be freed.
func (c *Claim) try(bytes int64) (shortage, error) {
	l := &c.k.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	s := c.k.statusLocked()
	if !s.Open {
		return shortage{}, c.refuse("is %s: %s", s.State, s.Detail)
	}
	bytes = l.room.blocks(bytes)
	wanted := l.reserved() + max(bytes, 1) // a write of unknown size needs some room too
	need := l.room.shortage(wanted)
	need.inodes++
	switch {
	case !need.any():
	case c.bytes+bytes > s.Usable:
		return need, c.refuse("can hold at most %s", size(s.Usable))
	case c.NoDelete:
		return need, c.refuse("has no room without deleting")
	case s.State == api.StateScanning && wanted <= l.room.free(): // the headroom bridges a scan
	case !l.mayDelete:
		return need, c.refuse("is %s: %s", s.State, s.Detail)
	case need.bytes() > 0 && crowded(&s):
		return need, c.refuse("is nearly filled by data that vatd does not manage")
	case c.blind && l.promised+bytes > s.Usable/2:
		// Or a typo in a size, or a writer that asks and never writes, could empty the vat.
		return need, c.refuse("will not delete for more than %s of reservations that are not yet written, and has %s", size(s.Usable/2), size(l.promised))
	case c.Unsized && c.bytes+bytes > s.Usable/2:
		// Or an endless pipe would empty the vat, and then fail.
		return need, c.refuse("will not delete for more than %s of data whose length is unknown; store it from a file, or cut it with --segment-size", size(s.Usable/2))
	case s.Waterline > c.Value && s.Waterline < 100 && need.bytes() > 0:
		return need, c.tooCheap(s.Waterline)
	case s.State != api.StateOK || need.bytes() > l.ladder.upTo(c.Value) || need.inodes > 1:
		return need, errLookCloser
	}
	if wanted > l.room.free() || !c.counted && l.writes > l.room.freeInodes/4 {
		return need, errLookCloser
	}
	if c.addLocked(bytes); need.any() && bytes > 0 {
		signal(c.k.events)
	}
	return need, nil
}

func (c *Claim) tooCheap(value float64) error {
	return c.refuse("would have to delete data worth %.3g for data worth %.3g", value, c.Value)
}

// afford checks, file by file, that a shortage can be met with data worth no more than the claim's.
func (c *Claim) afford(v *vat.Vat, need shortage) error {
	ch := c.k.newChooser(v, need, 4096)
	for ch.need.any() {
		next, ok := ch.next()
		if ch.err != nil {
			return ch.err
		} else if !ok && ch.need.any() {
			return c.refuse("is %s short: the rest is held, younger than min_age, open for writing or of no class", size(max(ch.need.bytes(), c.k.space.Block)))
		} else if next.Action == string(api.ActionDeleted) && next.Value > c.Value {
			return c.tooCheap(next.Value)
		}
	}
	return nil
}

func (c *Claim) add(bytes int64) int64 {
	c.k.ledger.mu.Lock()
	defer c.k.ledger.mu.Unlock()
	c.addLocked(bytes)
	return bytes
}

func (c *Claim) addLocked(bytes int64) {
	if !c.closed {
		c.bytes, c.k.ledger.claimed = c.bytes+bytes, c.k.ledger.claimed+bytes
		if !c.counted {
			c.counted, c.k.ledger.writes = true, c.k.ledger.writes+1
		}
	}
}

// Cover makes sure that the claim has room for n more bytes, and counts them as
// written. Call it before each write of a draft.
func (c *Claim) Cover(ctx context.Context, n int64) error {
	l := &c.k.ledger
	l.mu.Lock()
	lack, step := c.written+n-c.bytes, min(l.room.headroom/4, 16<<20, c.written)
	l.mu.Unlock()
	if lack > 0 {
		// A longer stride saves asking, but must not be why the write is refused.
		if _, err := c.try(max(lack, step)); err != nil {
			if err := c.Grow(ctx, lack); err != nil {
				return err
			}
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c.written, l.drafted = c.written+n, l.drafted+n
	return nil
}

// Publish publishes the draft that the claim covers. The room stays claimed
// until the index has the file.
func (c *Claim) Publish(draft *vat.Draft, path string, replace bool, owner *vat.Owner) error {
	defer c.k.TrackIO()()
	info, err := draft.Stat()
	if err != nil {
		return err
	}
	l := &c.k.ledger
	l.mu.Lock()
	c.inode, l.aimed[info.Inode] = info.Inode, c
	l.mu.Unlock()
	if err := draft.Publish(path, replace, owner); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c.landed, l.landed = true, append(l.landed, landing{path, c})
	signal(c.k.events)
	return nil
}

// Release gives the room back, unless the claim has landed.
func (c *Claim) Release() {
	c.k.ledger.mu.Lock()
	defer c.k.ledger.mu.Unlock()
	if !c.landed {
		c.release()
	}
}

func (c *Claim) release() {
	if l := &c.k.ledger; !c.closed {
		c.closed, l.claimed, l.drafted = true, l.claimed-c.bytes, l.drafted-c.written
		if c.counted {
			l.writes--
		}
		if l.aimed[c.inode] == c {
			delete(l.aimed, c.inode)
		}
	}
}

// Promise makes room for a writer that will write into dir by itself, and has
// makeDir make it. The room is kept until the class's files have grown by that much, or have
// not grown for reservation_ttl.
func (k *Keeper) Promise(ctx context.Context, class *config.Class, bytes int64, dir string, elsewhere func() bool, makeDir func(*vat.Vat) error) error {
	c, l, ttl := k.Claim(class), &k.ledger, k.config.Load().Node.ReservationTTL
	c.blind, c.Elsewhere = true, elsewhere
	defer c.Release()
	if err := c.Grow(ctx, bytes); err != nil {
		return err
	}
	l.mu.Lock()
	exists := l.dirs[dir] == class
	if dir != class.Name {
		l.handed[dir] = time.Now().Add(ttl)
	}
	l.mu.Unlock()
	if !exists {
		err := k.await(ctx, request{aside: true, giveUp: c.moveOn, run: func(v *vat.Vat) (bool, error) { return true, makeDir(v) }})
		if err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dirs[dir] = class
	l.promise(class.Name, c.bytes, ttl)
	c.release()
	return nil
}

// Avoid keeps new data from the vat for a while after a write to it has failed.
// Nothing is deleted for that: the failure shows that the figures cannot be trusted.
func (k *Keeper) Avoid(cause string) {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	k.ledger.avoidTill = time.Now().Add(k.env.Patience.Avoid)
	k.ledger.avoidWhy = fmt.Sprintf("a write failed (%s); it is tried again after %v", cause, k.env.Patience.Avoid)
}

// SetDraining closes the vat to new data, or opens it again.
func (k *Keeper) SetDraining(draining bool) {
	k.ledger.mu.Lock()
	k.ledger.draining = draining
	k.ledger.mu.Unlock()
	k.env.StateChanged(k.name)
}
