package fleet

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

const (
	// refusalMemory is how long place passes over a remote vat whose owner has said no.
	refusalMemory = 5 * time.Second
	// A mount is checked every mountCheck, and trusted for mountTrust after that.
	mountCheck = 2 * time.Second
	mountTrust = 3 * mountCheck
	// maxNotices bounds the reservations on their way to other nodes.
	maxNotices = 256
	// dirWait is how long place waits for an owner to make a directory.
	dirWait = time.Second
	// longMemory is for what stays true until somebody changes it.
	longMemory = 24 * time.Hour
)

// reserveRequest asks a vat's owner to do for a writer what place does.
type reserveRequest struct {
	api.PlaceRequest
	objects.ForcedVat
}

// place picks a vat on any node, and returns the directory to write in.
func (f *Fleet) place(ctx context.Context, reserve reserveRequest) (at api.Placement, err error) {
	s, req := f.Vats.Current(), reserve.PlaceRequest
	class, dir, err := s.DirFor(ctx, req.Class, req.Subdir)
	if err != nil {
		return at, err
	}
	v, err := f.streamElsewhere(ctx, req.Stream, true)
	switch {
	case err != nil:
		return at, err
	case v != nil && req.Local && !f.remote.mounted(v):
		return at, api.Errorf(api.CodeRefused, "stream %q is admitted on vat %s of node %s, which is not mounted here; use put, or write on that node", req.Stream, v.Name, v.Owner.Name)
	case v != nil:
		return f.placeRemotely(ctx, req, objects.ForcedVat{Vat: v.Name, Insist: true}, dir)
	}
	w, err := f.Objects.NewWrite(ctx, objects.Write{Setup: s, Class: class, Bytes: req.Size, Path: dir + "/"}, dir, req.Stream)
	if err != nil {
		return at, err
	}
	w.Forced, w.Remote = reserve.ForcedVat, func() []rules.TargetFacts { return f.remoteTargets(ctx, w, req.Local) }
	charge, err := f.Objects.Choose(ctx, w, func(t rules.Target) (err error) {
		if t.Remote {
			at, err = f.placeRemotely(ctx, req, forcedTo(t), dir)
		} else {
			at, err = f.Objects.Place(ctx, w, t.Name, dir)
		}
		return err
	})
	charge.End(true)
	return at, err
}

// remoteTargets lists the other nodes' vats that a write may go to. It answers from memory.
func (f *Fleet) remoteTargets(ctx context.Context, w objects.Write, onlyMounted bool) (facts []rules.TargetFacts) {
	for _, v := range f.Peers.For(ctx).Vats {
		if w.Stream == nil && w.Class.Accepts(v.Name, v.Labels) && w.Setup.Vat(v.Name) == nil && (!onlyMounted || f.remote.mounted(&v)) {
			facts = append(facts, rules.TargetFacts{Name: v.Name, Remote: true, Open: v.Closed(w.Bytes) == nil, Usable: v.Capacity, Tier: w.Class.TierOf(v.Labels)})
		}
	}
	return facts
}

// forcedTo tells a remote target's owner which vat to use, and whether it is a last resort.
func forcedTo(t rules.Target) objects.ForcedVat {
	return objects.ForcedVat{Vat: t.Name, Insist: t.Rank == rules.RankPromised}
}

// openVat returns another node's vat, or why it cannot take so many bytes.
func (f *Fleet) openVat(name string, bytes int64) (*RemoteVat, error) {
	if v := f.Peers.All().vat(name); v != nil {
		return v, v.Closed(bytes)
	}
	return nil, api.Errorf(api.CodeUnavailable, "%s has left the cluster", name)
}

// Closed says why a vat cannot take so many bytes, as far as is known here.
func (v *RemoteVat) Closed(bytes int64) error {
	switch {
	case !v.Owner.Alive || v.Owner.client == nil:
		return api.Errorf(api.CodeUnavailable, "%s is on node %s, which is not in the cluster now", v.Name, v.Owner.Name)
	case !v.Open:
		return api.Errorf(api.CodeRefused, "%s on node %s is %s", v.Name, v.Owner.Name, v.State)
	case bytes > v.Capacity:
		return api.Errorf(api.CodeRefused, "%s on node %s is too small", v.Name, v.Owner.Name)
	}
	return v.Owner.client.Down()
}

// placeRemotely hands out another node's vat without waiting for that node,
// which hears of it afterwards and makes room. If it says no, later writers go
// elsewhere. Only a mounted directory that is not known to exist is waited for.
func (f *Fleet) placeRemotely(ctx context.Context, req api.PlaceRequest, forced objects.ForcedVat, dir string) (api.Placement, error) {
	v, err := f.openVat(forced.Vat, req.Size)
	if err != nil {
		return api.Placement{}, err
	}
	memory, key := &f.remote, refusalKey{v.Name, req.Class, req.Stream}
	last := memory.refusals.get(key)
	if last.err != nil && req.Size >= last.bytes && (!forced.Insist || !route.HasCode(last.err, objects.CodeBusy)) {
		return api.Placement{}, last.err
	}
	tell := func(ctx context.Context, wait time.Duration) error {
		ctx, cancel := context.WithTimeout(ctx, wait)
		defer cancel()
		_, err := Ask(ctx, v.Owner, reserveRoute, reserveRequest{req, forced})
		switch {
		case err == nil && req.Subdir == "": // a class's own directory is not removed when it is empty
			memory.dirs.put(vatDir{v.Name, dir}, true, longMemory)
		case err == nil:
			memory.dirs.put(vatDir{v.Name, dir}, true, f.Vats.Current().Node.ReservationTTL/2)
		case !errors.Is(err, context.Canceled):
			memory.refusals.put(key, refusal{err, req.Size}, refusalMemory)
			memory.streamVats.forget(req.Stream)
		}
		return err
	}
	at := api.Placement{Vat: v.Name, Node: v.Owner.Name, Dir: v.Path + "/" + dir, Remote: true}
	if memory.mounted(v) {
		at.Dir, at.Remote = v.Mount+"/"+dir, false
		if !memory.dirs.get(vatDir{v.Name, dir}) {
			return at, tell(ctx, dirWait)
		}
	}
	if memory.notices.Add(1) > maxNotices { // the owner's headroom has to do
		memory.notices.Add(-1)
		return at, nil
	}
	go func() {
		defer memory.notices.Add(-1)
		_ = tell(context.WithoutCancel(ctx), route.DiskWait)
	}()
	return at, nil
}

// remoteMemory is what this node has lately learned of other nodes' vats.
type remoteMemory struct {
	notices    atomic.Int64
	refusals   expiring[refusalKey, refusal]
	streamVats expiring[string, string]
	dirs       expiring[vatDir, bool] // that are known to exist
	mounts     expiring[vatDir, bool] // where the vat's marker was seen
	checked    expiring[vatDir, bool] // mount points that need no new check yet
}

type vatDir struct{ vat, dir string }

// The owner's no may be to the class or the stream.
type refusalKey struct{ vat, class, stream string }

type refusal struct {
	err   error
	bytes int64 // less may still fit
}

// mounted reports whether the vat's marker was lately seen at its shared path.
// Without that check, a missing mount would send writers to the disk beneath it.
func (m *remoteMemory) mounted(v *RemoteVat) bool { return m.mounts.get(vatDir{v.Name, v.Mount}) }

// CheckMounts starts the checks that are due. A mount that hangs keeps one
// goroutine, and stops being trusted.
func (f *Fleet) CheckMounts() {
	for _, v := range f.Peers.All().Vats {
		if key := (vatDir{v.Name, v.Mount}); v.Mount != "" && !f.remote.checked.get(key) {
			f.remote.checked.put(key, true, longMemory)
			go f.remote.checkMount(key, time.Now())
		}
	}
}

func (m *remoteMemory) checkMount(key vatDir, start time.Time) {
	opened, err := vat.Open(key.dir, key.vat)
	if err == nil {
		opened.Close()
	}
	m.mounts.put(key, err == nil, mountTrust)
	m.checked.put(key, true, mountCheck-time.Since(start))
}

// An expiring is a map whose entries run out. Its zero value is empty, and safe for concurrent use.
type expiring[K comparable, V any] struct {
	mu      sync.RWMutex
	entries map[K]expiry[V]
	sweepAt int // the size at which what has run out is dropped
}

type expiry[V any] struct {
	value V
	until time.Time
}

func (e *expiring[K, V]) put(key K, value V, lifetime time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	if e.entries == nil {
		e.entries = map[K]expiry[V]{}
	} else if len(e.entries) >= e.sweepAt { // each time that it has doubled, so that a put costs O(1) on average
		maps.DeleteFunc(e.entries, func(_ K, entry expiry[V]) bool { return now.After(entry.until) })
		e.sweepAt = 2 * len(e.entries)
	}
	e.entries[key] = expiry[V]{value, now.Add(lifetime)}
}

// get returns the zero value for a key that is not there or has run out.
func (e *expiring[K, V]) get(key K) (value V) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	if entry, found := e.entries[key]; found && time.Now().Before(entry.until) {
		return entry.value
	}
	return value
}

func (e *expiring[K, V]) forget(key K) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.entries, key)
}
