package objects

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

const (
	// catchUpWait is how long a write waits for the indexes to show what others have just written.
	catchUpWait = 200 * time.Millisecond
	// putLinger is how long a put's vat is remembered after its end, by when the index has its file.
	putLinger = 5 * time.Second
	// FirstBackoff bounds the first random pause of two writes that meet from different nodes. Later ones grow.
	FirstBackoff = 10 * time.Millisecond
)

// Fellows is what a node knows of the object that a path belongs to.
type Fellows struct {
	// Vat has its other files, or is about to get one; "" if none does.
	Vat string `json:"vat,omitempty"`
	// Busy says that the node is picking a vat for it, or moving it, just now.
	Busy bool `json:"busy,omitempty"`
}

// FellowsVat returns the vat, on any node, that has the other files of path's bundle, or its main file
// or sidecars; "" if there is none. A path that ends in a slash stands for any file in that
// directory. A write need not ask: Choose does, once Write.Path is set.
func (o *Local) FellowsVat(ctx context.Context, path string) (string, error) {
	kin := rules.KinshipOf(o.Vats.Current().Config, path)
	if kin.Alone() {
		return "", nil
	}
	vat, unlock, err := o.lockFellows(ctx, kin, path)
	if err == nil {
		unlock()
	}
	return vat, err
}

// lockFellows locks an object here and then asks every node about it. Of two
// writes that enter at different nodes, at least one so sees the other, and steps back.
func (o *Local) lockFellows(ctx context.Context, kin rules.Kinship, path string) (vat string, unlock func(), err error) {
	for start := time.Now(); time.Since(start) < NameWait; {
		if unlock, err = o.Names.Lock(ctx, kin.LockName(path)); err != nil {
			return "", nil, err
		}
		found := o.FellowsHere(ctx, path)
		if found.Vat != "" {
			return found.Vat, unlock, nil
		} else if found = o.FellowsElsewhere(ctx, path); !found.Busy {
			return found.Vat, unlock, nil
		}
		unlock()
		if !wake.After(ctx, rand.N(FirstBackoff+time.Since(start)/2), nil) {
			return "", nil, ctx.Err()
		}
	}
	return "", nil, api.Errorf(api.CodeUnavailable, "the files that %q belongs with are being placed or moved; try again", path)
}

// FellowsHere answers for this node's vats, and for the writes that it has sent to any vat.
func (o *Local) FellowsHere(ctx context.Context, path string) Fellows {
	s := o.Vats.Current()
	kin := rules.KinshipOf(s.Config, path)
	if kin.Alone() {
		return Fellows{}
	}
	// In the order in which a write leaves its traces, so that it cannot slip between them.
	out := Fellows{Busy: o.Names.Taken(kin.LockName(path))}
	expected := o.homes.join(kin, path)
	if out.Vat = indexedFellows(s, kin, path); out.Vat != "" {
		return out
	} else if out.Vat = expected; out.Vat != "" {
		return out
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	var caughtUp sync.WaitGroup
	for _, k := range s.Keepers {
		caughtUp.Go(func() { _ = k.CatchUp(ctx) }) // a vat that is slow or away answers from its index as it is
	}
	caughtUp.Wait()
	out.Vat = indexedFellows(s, kin, path)
	return out
}

func indexedFellows(s *vats.Setup, kin rules.Kinship, path string) string {
	for _, k := range s.Keepers {
		ix, err := k.Index()
		if err != nil {
			continue
		}
		var found bool // a damaged index knows of no file
		if kin.Bundle != "" {
			found, _ = ix.HoldsBelow(kin.Bundle)
		} else {
			near, _ := ix.Starting(kin.Stem(kin.Stem(path)))
			found = slices.ContainsFunc(near, func(f store.File) bool { return kin.MayJoin(path, f.Path) && s.ClassOf(f.Path) == kin.Sidecars.Name })
		}
		if found {
			return k.Name()
		}
	}
	return ""
}

// homes remembers where members have been sent, until the indexes can tell. Its zero value is ready for use.
type homes struct {
	mu      sync.Mutex
	byLock  map[string][]*home
	sweepAt int // the size at which what has run out is dropped
}

// A home is the vat that one write is going to.
type home struct {
	path, vat string
	joined    bool      // another write may have followed it there
	until     time.Time // zero while it is under way
}

func (h *home) over() bool { return !h.until.IsZero() && time.Now().After(h.until) }

// join returns the vat that a fellow of path has last been sent to, which then stays that fellow's.
func (hs *homes) join(kin rules.Kinship, path string) string {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for _, h := range slices.Backward(hs.byLock[kin.LockName(path)]) {
		if !h.over() && h.vat != "" && (kin.Bundle != "" || kin.MayJoin(path, h.path)) {
			h.joined = true
			return h.vat
		}
	}
	return ""
}

func (hs *homes) add(key string, h *home) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.byLock == nil {
		hs.byLock = map[string][]*home{}
	} else if len(hs.byLock) >= hs.sweepAt {
		maps.DeleteFunc(hs.byLock, func(_ string, list []*home) bool {
			return !slices.ContainsFunc(list, func(h *home) bool { return !h.over() })
		})
		hs.sweepAt = 2 * len(hs.byLock)
	}
	outdated := func(old *home) bool {
		return old.over() || old.path == h.path && old.vat == h.vat && !old.until.IsZero()
	}
	hs.byLock[key] = append(slices.DeleteFunc(hs.byLock[key], outdated), h)
}

// A tether keeps one write with its fellows. A nil one is that of a file that has none.
type tether struct {
	homes  *homes
	home   *home
	key    string
	linger time.Duration
	// only is the vat that its fellows are on, if they are anywhere.
	only   string
	unlock func() // nil once a vat has been picked
}

// tie finds a write's fellows, and keeps other writes to them waiting until it has picked a vat.
func (o *Local) tie(ctx context.Context, w Write) (t *tether, err error) {
	kin := rules.KinshipOf(w.Setup.Config, w.Path)
	if w.Path == "" || kin.Alone() {
		return nil, nil
	}
	t = &tether{homes: &o.homes, home: &home{path: w.Path}, key: kin.LockName(w.Path), linger: putLinger}
	if w.Path[len(w.Path)-1] == '/' {
		t.linger = w.Setup.Node.ReservationTTL
	}
	t.only, t.unlock, err = o.lockFellows(ctx, kin, w.Path)
	return t, err
}

// allowed leaves of the targets those that the write may go to.
func (t *tether) allowed(targets []rules.Target) []rules.Target {
	if t == nil || t.only == "" {
		return targets
	}
	return slices.DeleteFunc(targets, func(target rules.Target) bool { return target.Name != t.only })
}

// try makes it known that the write goes to a vat. It fails if another has followed it to a different one.
func (t *tether) try(vat string) bool {
	if t == nil {
		return true
	} else if t.unlock != nil {
		t.home.vat = vat
		t.homes.add(t.key, t.home)
		t.release()
	}
	t.homes.mu.Lock()
	defer t.homes.mu.Unlock()
	if t.home.joined {
		t.only = t.home.vat
		return vat == t.only
	}
	t.home.vat = vat
	return true
}

func (t *tether) release() {
	if t.unlock != nil {
		t.unlock()
		t.unlock = nil
	}
}

// end is for when the write is over.
func (t *tether) end(written bool) {
	if t == nil {
		return
	}
	t.release()
	t.homes.mu.Lock()
	defer t.homes.mu.Unlock()
	t.home.until = time.Now()
	if written {
		t.home.until = t.home.until.Add(t.linger)
	}
}

// explain adds to the reasons for a refusal why no other vat was tried.
func (t *tether) explain(reasons []string) []string {
	if t == nil || t.only == "" {
		return reasons
	}
	return append(reasons, "it has to go to vat "+t.only+", which has the files that it belongs with")
}
