package daemon

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

const (
	// shunTime is how long place passes over a remote vat whose owner has said no.
	shunTime = 5 * time.Second
	// A mount is checked every mountCheck, and trusted for mountTrust after that.
	mountCheck = 2 * time.Second
	mountTrust = 3 * mountCheck
	// maxNotices bounds the reservations on their way to other nodes.
	maxNotices      = 256
	maxKnownStreams = 1 << 16
	// dirWait is how long place waits for an owner to make a directory.
	dirWait = time.Second
)

// A reach says which other nodes' vats a write may go to.
type reach int

const (
	reachNone    reach = iota
	reachMounted       // those that this node sees as directories
	reachAll
)

func (n *Node) reachOf(ctx context.Context, req api.PlaceRequest) reach {
	if req.Stream != "" || len(n.othersFor(ctx).vats) == 0 {
		return reachNone
	} else if req.Local {
		return reachMounted
	}
	return reachAll
}

// An aim is the one vat that another choice has picked for a write.
type aim struct {
	Vat string `json:"vat,omitempty"`
	// Insist says that there is nowhere better, so a busy vat should take it too.
	Insist bool `json:"insist,omitempty"`
}

// codeReluctant is an owner's answer for a vat that it would use only as a last resort.
const codeReluctant api.Code = "reluctant"

// takeAimed is choose for a write that has an aim. It logs no refusal: that is
// for the node that the writer asked, if every vat says no.
func (n *Node) takeAimed(s *setup, w write, take func(target) error) (target, error) {
	for _, t := range n.targets(s, w) {
		if t.name != w.aim.Vat {
			continue
		} else if !w.aim.Insist && (t.rank == rankBusy || t.rank == rankPromised) {
			return t, api.Errorf(codeReluctant, "%s is busy", t.name)
		}
		return t, take(t)
	}
	return target{}, api.Errorf(api.CodeRefused, "%.100s is not acceptable to class %s", w.aim.Vat, w.class.Name)
}

// remoteTargets adds the other nodes' vats that a write may go to. It answers from memory.
func (n *Node) remoteTargets(s *setup, w write, shares map[string]float64, targets []target) []target {
	if n.cluster == nil || w.reach == reachNone {
		return targets
	}
	vats := n.cluster.others.Load().vats
	for i := range vats {
		v := &vats[i]
		if !w.class.Accepts(v.Name, v.Labels) || s.Vat(v.Name) != nil || w.reach == reachMounted && !n.cluster.remote.mounted(v) {
			continue
		}
		t := target{remote: v, name: v.Name, weight: float64(v.Capacity + 1), rank: rankElsewhere}
		if v.closed(w.bytes) != nil {
			t.rank = rankClosed
		} else if share := shares[v.Name]; share > 0 {
			t.weight, t.rank = share, rankPlanned
		}
		if targets = append(targets, t); t.rank != rankClosed {
			t.rank, t.insist = rankPromised, true // again, as a last resort
			targets = append(targets, t)
		}
	}
	return targets
}

// closed says why a vat cannot take so many bytes, as far as is known here.
func (v *remoteVat) closed(bytes int64) error {
	switch {
	case !v.owner.Alive || v.owner.client == nil:
		return api.Errorf(api.CodeUnavailable, "%s is on node %s, which is not in the cluster now", v.Name, v.owner.Name)
	case !v.Open:
		return api.Errorf(api.CodeRefused, "%s on node %s is %s", v.Name, v.owner.Name, v.State)
	case bytes > v.Capacity:
		return api.Errorf(api.CodeRefused, "%s on node %s is too small", v.Name, v.owner.Name)
	}
	return v.owner.client.Down()
}

// reserveRequest asks a vat's owner to do for a writer what place does.
type reserveRequest struct {
	api.PlaceRequest
	aim
}

func (n *Node) reserve(ctx context.Context, req reserveRequest) (api.Placement, error) {
	return n.placeOn(ctx, req.PlaceRequest, req.aim)
}

// placeStreamRemotely is place for a stream that is admitted on another node's vat.
func (n *Node) placeStreamRemotely(ctx context.Context, v *remoteVat, req api.PlaceRequest, dir string) (api.Placement, error) {
	if req.Local && !n.cluster.remote.mounted(v) {
		return api.Placement{}, api.Errorf(api.CodeRefused, "stream %q is admitted on vat %s of node %s, which is not mounted here; use put, or write on that node", req.Stream, v.Name, v.owner.Name)
	}
	return n.placeRemotely(ctx, target{remote: v, insist: true}, req, dir)
}

// placeRemotely hands out another node's vat without waiting for that node,
// which hears of it afterwards and makes room. If it says no, later writers go
// elsewhere. Only a mounted directory that is not known to exist is waited for.
func (n *Node) placeRemotely(ctx context.Context, t target, req api.PlaceRequest, dir string) (api.Placement, error) {
	v, memory := t.remote, &n.cluster.remote
	if err := v.closed(req.Size); err != nil {
		return api.Placement{}, err
	} else if err := memory.shunned(v.Name, req); err != nil && (!t.insist || !hasCode(err, codeReluctant)) {
		return api.Placement{}, err
	}
	tell := func(ctx context.Context, wait time.Duration) error {
		ctx, cancel := context.WithTimeout(ctx, wait)
		defer cancel()
		_, err := ask[api.Placement](ctx, v.owner, "/v1/peer/reserve", reserveRequest{req, aim{v.Name, t.insist}})
		if err == nil {
			memory.noteDir(v.Name, dir, n.current().Node.ReservationTTL/2)
		} else if !errors.Is(err, context.Canceled) {
			memory.shun(v.Name, req, err)
			memory.noteStream(req.Stream, "")
		}
		return err
	}
	at := api.Placement{Vat: v.Name, Node: v.owner.Name, Dir: v.Path + "/" + dir, Remote: true}
	if memory.mounted(v) {
		at.Dir, at.Remote = v.Mount+"/"+dir, false
		if !memory.hasDir(v.Name, dir) {
			return at, tell(ctx, dirWait)
		}
	}
	if memory.notices.Add(1) > maxNotices { // the owner's headroom has to do
		memory.notices.Add(-1)
		return at, nil
	}
	go func() {
		defer memory.notices.Add(-1)
		_ = tell(context.WithoutCancel(ctx), diskWait)
	}()
	return at, nil
}

// remoteMemory is what this node has lately learned of other nodes' vats.
type remoteMemory struct {
	notices atomic.Int64

	mu       sync.RWMutex
	refusals map[refusalKey]remoteRefusal
	dirs     map[[2]string]time.Time // by vat and directory, until when it is known to exist
	mounts   map[[2]string]*mount    // by vat and mount point
	streams  map[string]string       // each one's vat
}

// The owner's no may be to the class or the stream.
type refusalKey struct{ vat, class, stream string }

type remoteRefusal struct {
	err   error
	bytes int64 // less may still fit
	until time.Time
}

type mount struct {
	seen, asked time.Time
	checking    bool
}

func (m *remoteMemory) shun(vat string, req api.PlaceRequest, why error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.refusals == nil {
		m.refusals = map[refusalKey]remoteRefusal{}
	}
	m.refusals[refusalKey{vat, req.Class, req.Stream}] = remoteRefusal{why, req.Size, time.Now().Add(shunTime)}
}

func (m *remoteMemory) shunned(vat string, req api.PlaceRequest) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if r := m.refusals[refusalKey{vat, req.Class, req.Stream}]; req.Size >= r.bytes && time.Now().Before(r.until) {
		return r.err
	}
	return nil
}

// noteStream remembers a stream's vat, or forgets it for "".
func (m *remoteMemory) noteStream(stream, vat string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.streams == nil || len(m.streams) >= maxKnownStreams {
		m.streams = map[string]string{}
	}
	m.streams[stream] = vat
}

func (m *remoteMemory) streamVat(stream string) string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.streams[stream]
}

func (m *remoteMemory) noteDir(vat, dir string, ttl time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.dirs == nil {
		m.dirs = map[[2]string]time.Time{}
	}
	if !strings.Contains(dir, "/") { // a class's own directory is not removed when it is empty
		ttl = 24 * time.Hour
	}
	m.dirs[[2]string{vat, dir}] = time.Now().Add(ttl)
}

func (m *remoteMemory) hasDir(vat, dir string) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return time.Now().Before(m.dirs[[2]string{vat, dir}])
}

// mounted reports whether the vat's marker was lately seen at its shared path.
// Without that check, a missing mount would send writers to the disk beneath it.
func (m *remoteMemory) mounted(v *remoteVat) bool {
	if v.Mount == "" {
		return false
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	state := m.mounts[[2]string{v.Name, v.Mount}]
	return state != nil && time.Since(state.seen) < mountTrust
}

// checkMounts starts the checks that are due, and drops what has run out. A
// mount that hangs keeps one goroutine, and stops being trusted.
func (m *remoteMemory) checkMounts(vats []remoteVat) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(m.refusals, func(_ refusalKey, r remoteRefusal) bool { return now.After(r.until) })
	maps.DeleteFunc(m.dirs, func(_ [2]string, until time.Time) bool { return now.After(until) })
	old := m.mounts
	m.mounts = map[[2]string]*mount{}
	for _, v := range vats {
		if v.Mount == "" {
			continue
		}
		key := [2]string{v.Name, v.Mount}
		state := cmp.Or(old[key], &mount{})
		if m.mounts[key] = state; !state.checking && now.Sub(state.asked) >= mountCheck {
			state.checking, state.asked = true, now
			go m.checkMount(v, state)
		}
	}
}

func (m *remoteMemory) checkMount(v remoteVat, state *mount) {
	var seen time.Time
	if opened, err := vat.Open(v.Mount, v.Name); err == nil {
		opened.Close()
		seen = time.Now()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	state.seen, state.checking = seen, false
}
