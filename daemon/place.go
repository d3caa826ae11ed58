package daemon

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/vat"
)

const (
	sluggish = keeper.SlowAfter
	// scanWait is how long a writer waits for a first scan when no vat is open.
	scanWait = 30 * time.Second
	maxWrite = 1 << 60
)

// A write is data that needs a vat.
type write struct {
	class  *config.Class
	bytes  int64          // 0 if unknown
	stream *streams.Entry // nil if it is undeclared
	reach  reach
	aim    aim
}

// A target is a vat that a write may go to.
type target struct {
	localVat
	remote *remoteVat // set instead of localVat for another node's vat
	name   string
	// weight is its share of the write's class. Targets of a lower rank are tried first.
	weight float64
	rank   int
	// scanning says that it may take more once it has been scanned.
	scanning bool
	// full says that it would have to delete for the write.
	full bool
	// insist says that a remote vat is to take it even if it is busy.
	insist bool
}

// The ranks of targets.
const (
	rankPlanned   = iota
	rankOther     // open, but given no share
	rankFull      // it would delete, while another has room
	rankElsewhere // given no share, and on another node
	rankBusy      // its disk is slow, or it has much to delete first
	rankPromised  // the write would break a stream's bound
	rankClosed    // tried only to learn why not
)

// targets lists the vats that accept a write's class. With no plan for it, they
// take it by size, and an empty vat five times as fast as a full one: it fills
// first, without getting all of a burst.
func (n *Node) targets(s *setup, w write) []target {
	var shares map[string]float64
	// A plan may keep room for data that is not coming, and then deletes for nothing.
	// Where it has no limit to mind, room that is really there goes first.
	limited, roomy := false, false
	if plan := n.plan.Load(); plan != nil {
		shares, limited = plan.Placement.Shares[w.class.Name], plan.Placement.Gamma > 0
	}
	targets := make([]target, 0, len(s.keepers))
	for _, k := range s.keepers {
		if !w.class.Accepts(k.Name(), k.config.Labels) || w.stream != nil && w.stream.Vat != k.Name() {
			continue
		}
		st := k.Status()
		t := target{localVat: k, name: k.Name(), weight: float64(max(st.Room, 0) + st.Usable/4 + 1), rank: rankOther, scanning: st.State == api.StateScanning}
		if !st.Open {
			t.rank = rankClosed
		} else if n.endangers(s, w, t.name) {
			if t.rank = rankPromised; shares != nil { // where every disk is spoken for, the plan still counts
				t.weight = shares[t.name] + 1e-6
			}
		} else if k.BlockedFor() > sluggish || st.Room+st.HeadroomBytes < 0 {
			t.rank = rankBusy
		} else if share := shares[t.name]; share > 0 {
			t.weight, t.rank = share, rankPlanned
		}
		spare := st.Room - st.ReservedBytes - w.bytes
		t.full, limited = spare <= 0, limited || k.config.WriteLimit > 0
		roomy = roomy || t.rank <= rankOther && spare > st.Usable/10
		targets = append(targets, t)
	}
	for i, t := range targets {
		if roomy && !limited && t.full && t.rank <= rankOther {
			targets[i].rank = rankFull
		}
	}
	return n.remoteTargets(s, w, shares, targets)
}

// elsewhere returns a test of whether a vat in good standing, other than the named one, could take a write.
func (n *Node) elsewhere(s *setup, w write, name string) func() bool {
	return func() bool {
		return slices.ContainsFunc(n.targets(s, w), func(t target) bool { return t.name != name && t.rank < rankBusy })
	}
}

// spreaders holds each class's place in its dealing out of bytes.
type spreaders struct {
	mu      sync.Mutex
	byClass map[spreadKey]*placement.Spreader
}

// Each rank deals by itself, so that a fallback does not upset the planned shares.
type spreadKey struct {
	class string
	rank  int
}

// A deal is a write charged to one of several vats.
type deal struct {
	spreaders *spreaders
	key       spreadKey
	choices   []placement.Choice
	picked    int
	bytes     int64
}

// allocated is about what a file takes up. Small files would otherwise seem to cost nothing.
func allocated(bytes int64) int64 { return (bytes + 4095) &^ 4095 }

func (s *spreaders) pick(class string, targets []target, bytes int64) deal {
	bytes = allocated(bytes)
	d := deal{spreaders: s, key: spreadKey{class, targets[0].rank}, choices: make([]placement.Choice, len(targets)), bytes: bytes}
	for i, t := range targets {
		d.choices[i] = placement.Choice{Vat: t.name, Weight: t.weight}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byClass[d.key] == nil {
		if s.byClass == nil {
			s.byClass = map[spreadKey]*placement.Spreader{}
		}
		s.byClass[d.key] = &placement.Spreader{}
	}
	d.picked = s.byClass[d.key].Pick(d.choices, float64(bytes))
	return d
}

// correct changes the charge to the bytes that were really written.
func (d deal) correct(bytes int64) {
	if bytes = allocated(bytes); d.spreaders != nil && bytes != d.bytes {
		d.spreaders.mu.Lock()
		defer d.spreaders.mu.Unlock()
		d.spreaders.byClass[d.key].Correct(d.choices, d.picked, float64(bytes-d.bytes))
	}
}

// choose offers a write to its targets, in the order that the shares give, until
// take succeeds. If none takes it, the error has each one's reason.
func (n *Node) choose(ctx context.Context, s *setup, w write, take func(target) error) (target, deal, error) {
	if w.bytes < 0 || w.bytes > maxWrite {
		return target{}, deal{}, api.Errorf(api.CodeBadRequest, "size %d is out of range; give the bytes to be written, or 0", w.bytes)
	}
	if w.aim.Vat != "" {
		t, err := n.takeAimed(s, w, take)
		return t, deal{}, err
	}
	charge := cmp.Or(w.bytes, n.traffic.typicalSize(w.class.Name))
	var reasons []string
	for waited := false; ; waited = true {
		targets := n.targets(s, w)
		slices.SortStableFunc(targets, func(a, b target) int { return a.rank - b.rank })
		var scanning []target
		for _, t := range targets {
			if t.scanning {
				scanning = append(scanning, t)
			}
		}
		for reasons = reasons[:0]; len(targets) > 0; {
			peers := 1
			for peers < len(targets) && targets[peers].rank == targets[0].rank {
				peers++
			}
			d := n.spreads.pick(w.class.Name, targets[:peers], charge)
			err := take(targets[d.picked])
			if err == nil {
				return targets[d.picked], d, nil
			}
			if d.correct(0); ctx.Err() != nil {
				return target{}, deal{}, ctx.Err()
			}
			reasons, targets = append(reasons, err.Error()), slices.Delete(targets, d.picked, d.picked+1)
		}
		if waited || len(scanning) == 0 {
			return target{}, deal{}, n.refuse(w, reasons)
		}
		awaitFirstScan(ctx, scanning)
	}
}

// awaitFirstScan waits until one of the vats is known whole.
func awaitFirstScan(ctx context.Context, targets []target) {
	ctx, cancel := context.WithTimeout(ctx, scanWait)
	defer cancel()
	results := make(chan error, len(targets))
	for _, t := range targets {
		go func() { results <- t.AwaitKnown(ctx) }()
	}
	for range targets {
		if <-results == nil {
			return
		}
	}
}

func (n *Node) place(ctx context.Context, req api.PlaceRequest) (api.Placement, error) {
	return n.placeOn(ctx, req, aim{})
}

func (n *Node) placeOn(ctx context.Context, req api.PlaceRequest, at aim) (api.Placement, error) {
	s := n.current()
	class, err := s.classFor(ctx, req.Class)
	if err != nil {
		return api.Placement{}, err
	}
	dir := class.Name
	if req.Subdir != "" {
		if dir += "/" + req.Subdir; !utf8.ValidString(dir) {
			err = errors.New("subdir is not UTF-8")
		}
		if err = cmp.Or(err, vat.CheckPath(dir)); err != nil {
			return api.Placement{}, api.Errorf(api.CodeBadRequest, "%v", err)
		}
	}
	if v, err := n.streamElsewhere(ctx, req.Stream, true); err != nil {
		return api.Placement{}, err
	} else if v != nil {
		return n.placeStreamRemotely(ctx, v, req, dir)
	}
	w, err := n.newWrite(class, req.Size, req.Stream)
	if err != nil {
		return api.Placement{}, err
	}
	w.aim, w.reach = at, n.reachOf(ctx, req)
	var elsewhere api.Placement
	t, _, err := n.choose(ctx, s, w, func(t target) (err error) {
		if t.remote != nil {
			elsewhere, err = n.placeRemotely(ctx, t, req, dir)
			return err
		}
		return t.Promise(ctx, class, req.Size, dir, n.elsewhere(s, w, t.name), func(v *vat.Vat) error { return s.makeDir(ctx, v, class, dir) })
	})
	if err != nil {
		return api.Placement{}, err
	} else if t.remote != nil {
		return elsewhere, nil
	}
	if w.stream != nil {
		w.stream.Placed(req.Size)
	}
	return api.Placement{Vat: t.name, Node: n.name, Dir: t.Path() + "/" + dir}, nil
}

func (n *Node) writeFailed(_ context.Context, req api.FailureReport) (api.Empty, error) {
	k, found := n.current().keeper(req.Vat)
	if !found {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q", n.name, req.Vat)
	}
	k.Avoid("a writer reports " + strings.ToValidUTF8(cmp.Or(req.Reason[:min(len(req.Reason), 200)], "an error"), ""))
	return api.Empty{}, nil
}
