// Package objects places, stores, opens, lists, explains and pins the objects on
// this node's vats. It knows of other nodes' vats only as candidates for a write;
// package fleet does the same calls across nodes.
package objects

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/decisions"
	"github.com/vatd-project/vatd/daemon/internal/inflow"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/loads"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/vat"
)

const (
	// scanWait is how long a writer waits for a first scan when no vat is open.
	scanWait = 30 * time.Second
	// blockSize is the least that a file takes up on most file systems.
	blockSize = 4096
)

// Local is the objects on this node.
type Local struct {
	Vats      *vats.Set
	Names     *NameLocks
	Doubts    *Doubts
	Shelf     *versions.Shelf
	Streams   *loads.Streams
	Decisions *decisions.Log
	Inflow    *inflow.Meter
	// OnUpload, which may be nil, lets a test date a put's file as a node with another clock would.
	OnUpload func(*os.File)
	Clock    *clock.Clock
	Plan     func() *cluster.Plan
	MeanSize func(class string) int64
	// CheckSettled fails for a path that an interrupted move may have left on two vats.
	CheckSettled func(path string) error
	// FellowsElsewhere is FellowsHere on the other nodes.
	FellowsElsewhere func(ctx context.Context, path string) Fellows

	spreaders spreaders
	homes     homes
}

// A Write is data that needs a vat.
type Write struct {
	Setup  *vats.Setup
	Class  *config.Class
	Bytes  int64          // 0 if unknown
	Stream *streams.Entry // nil if it is undeclared
	Forced ForcedVat
	// Path, if set, keeps it with the other files of its object. For a directory it ends in a slash.
	Path string
	// DryRun says that it is only being previewed, so that a refusal is not logged.
	DryRun bool
	// Remote, if set, lists the other nodes' vats that it may go to.
	Remote func() []rules.TargetFacts

	age time.Duration // by the date in its name
}

// claimOn starts a claim at the value that the write's data will have.
func (w Write) claimOn(k vats.Vat) *keeper.Claim {
	claim := k.Claim(w.Class)
	claim.Value = w.Class.Curve.Value(w.age)
	claim.Backdate(w.age)
	return claim
}

// A ForcedVat is the one vat that an earlier choice has picked for a write, if any.
type ForcedVat struct {
	Vat string `json:"vat,omitempty"`
	// Insist says that there is nowhere better, so a busy vat should take it too.
	Insist bool `json:"insist,omitempty"`
	// Replace, for a put, is the vat on which its name has been found.
	Replace string `json:"-"`
}

// CodeBusy is an owner's answer for a vat that it would use only as a last resort.
const CodeBusy api.Code = "reluctant"

// NewWrite completes a write at or below path. It gets the class that its files will
// really have, which the caller must be allowed too. It is refused if its stream is
// not admitted, or if it needs one and has none.
func (o *Local) NewWrite(ctx context.Context, w Write, path, streamName string) (_ Write, err error) {
	w.Stream, err = o.Streams.Use(streamName, w.Class)
	if err != nil {
		return w, o.refuse(w, err.Error())
	}
	for _, k := range w.Setup.Keepers {
		if name := k.ReclassedAs(path); w.Setup.Class(name) != nil {
			if w.Class, err = w.Setup.ClassFor(ctx, name); err != nil {
				return w, fmt.Errorf("%q has been given class %s: %w", path, name, err)
			}
		}
	}
	if w.Stream == nil && w.Class.RequireAdmission {
		return w, o.refuse(w, "the class requires admission; declare a stream with 'vatctl admit', and name it with --stream")
	}
	return w, nil
}

func (o *Local) refuse(w Write, reasons ...string) error {
	if w.DryRun {
		return decisions.Refusal(w.Class, reasons)
	}
	return o.Decisions.Refuse(w.Class, w.Bytes, reasons...)
}

// targets lists the vats that accept a write, in order, and those of them that are still being scanned.
func (o *Local) targets(w Write) (_ []rules.Target, scanning []vats.Vat) {
	facts := make([]rules.TargetFacts, 0, len(w.Setup.Keepers))
	for _, k := range w.Setup.Keepers {
		if !w.Class.Accepts(k.Name(), k.Config.Labels) || w.Stream != nil && w.Stream.Vat != k.Name() {
			continue
		}
		st := k.Status()
		facts = append(facts, rules.TargetFacts{Name: k.Name(), Open: st.Open, Slow: k.BlockedFor() > keeper.SlowAfter, WriteLimited: k.Config.WriteLimit > 0,
			BreaksPromise: w.Stream == nil && o.Streams.BreaksPromise(w.Setup, k.Name(), w.Class.Name, w.Bytes),
			Tier:          w.Class.TierOf(k.Config.Labels), OwnGoesNext: o.ownGoesNext(w.Class, k, st),
			Usable: st.Usable, Room: st.Room, Reserved: st.ReservedBytes, Headroom: st.HeadroomBytes})
		if st.State == api.StateScanning {
			scanning = append(scanning, k)
		}
	}
	if w.Remote != nil {
		facts = append(facts, w.Remote()...)
	}
	if plan := o.Plan(); plan != nil {
		return rules.OrderTargets(facts, w.Bytes, plan.Placement.Shares[w.Class.Name], plan.Placement.Gamma > 0), scanning
	}
	return rules.OrderTargets(facts, w.Bytes, nil, false), scanning
}

// ownGoesNext reports whether a class has tiers, and the next file that a vat would delete is of that class.
func (o *Local) ownGoesNext(class *config.Class, k vats.Vat, st keeper.Status) bool {
	oldest, some := st.Oldest[class.Name]
	return some && len(class.Tiers) > 0 && class.Curve.Value(o.Clock.Now().Sub(oldest)) <= k.Moves().NextValue()
}

// elsewhere returns a test of whether a vat in good standing, other than the named one, could take a write.
func (o *Local) elsewhere(w Write, name string) func() bool {
	return func() bool {
		if !rules.KinshipOf(w.Setup.Config, w.Path).Alone() {
			return false
		}
		targets, _ := o.targets(w)
		return slices.ContainsFunc(targets, func(t rules.Target) bool { return t.Name != name && t.Rank < rules.RankBusy })
	}
}

// Choose offers a write to its targets, in the order that the shares give, until
// take succeeds. If none takes it, the error has each one's reason.
func (o *Local) Choose(ctx context.Context, w Write, take func(rules.Target) error) (_ Charge, err error) {
	if w.Bytes < 0 || w.Bytes > vats.MaxWrite {
		return Charge{}, api.Errorf(api.CodeBadRequest, "size %d is out of range; give the bytes to be written, or 0", w.Bytes)
	} else if w.Forced.Vat != "" {
		return Charge{}, o.takeForced(w, take)
	}
	tether, err := o.tie(ctx, w)
	if err != nil {
		return Charge{}, err
	}
	defer func() {
		if err != nil {
			tether.end(false)
		}
	}()
	expected := cmp.Or(w.Bytes, o.MeanSize(w.Class.Name), blockSize)
	for waited := false; ; waited = true {
		var reasons []string
		targets, scanning := o.targets(w)
		for targets = tether.allowed(targets); len(targets) > 0; targets = tether.allowed(targets) {
			equals := 1
			for equals < len(targets) && targets[equals].Rank == targets[0].Rank && targets[equals].Tier == targets[0].Tier {
				equals++
			}
			charge := o.spreaders.pick(w.Class.Name, targets[:equals], expected)
			if !tether.try(targets[charge.picked].Name) {
				charge.Correct(0)
				continue
			}
			err := take(targets[charge.picked])
			if err == nil {
				charge.tether = tether
				return charge, nil
			}
			charge.Correct(0)
			if ctx.Err() != nil {
				return Charge{}, ctx.Err()
			}
			reasons, targets = append(reasons, err.Error()), slices.Delete(targets, charge.picked, charge.picked+1)
		}
		if waited || len(scanning) == 0 {
			return Charge{}, o.refuse(w, tether.explain(reasons)...)
		}
		awaitFirstScan(ctx, scanning)
	}
}

// takeForced is Choose for a write whose vat is given. It logs no refusal: that
// is for the node that the writer asked, if every vat says no.
func (o *Local) takeForced(w Write, take func(rules.Target) error) error {
	targets, _ := o.targets(w)
	i := slices.IndexFunc(targets, func(t rules.Target) bool { return t.Name == w.Forced.Vat })
	if i < 0 {
		return api.Errorf(api.CodeRefused, "%.100s is not acceptable to class %s", w.Forced.Vat, w.Class.Name)
	} else if rank := targets[i].Rank; !w.Forced.Insist && (rank == rules.RankBusy || rank == rules.RankPromised) {
		return api.Errorf(CodeBusy, "%s is busy", w.Forced.Vat)
	}
	return take(targets[i])
}

// awaitFirstScan waits until one of the vats is known whole.
func awaitFirstScan(ctx context.Context, scanning []vats.Vat) {
	ctx, cancel := context.WithTimeout(ctx, scanWait)
	defer cancel()
	results := make(chan error, len(scanning))
	for _, k := range scanning {
		go func() { results <- k.AwaitKnown(ctx) }()
	}
	for range scanning {
		if <-results == nil {
			return
		}
	}
}

// Place makes room for a write on the vat that Choose has picked, and the directory to write in.
func (o *Local) Place(ctx context.Context, w Write, name, dir string) (api.Placement, error) {
	k, _ := w.Setup.Keeper(name)
	err := k.Promise(ctx, w.Class, w.Bytes, dir, o.elsewhere(w, name), func(v *vat.Vat) error { return w.Setup.Rights.MakeDir(ctx, v, w.Class, dir) })
	if err == nil {
		o.notePlaced(w, name)
	}
	if err == nil && w.Stream != nil {
		w.Stream.Placed(w.Bytes)
	}
	return api.Placement{Vat: name, Node: o.Vats.Node, Dir: k.Path() + "/" + dir}, err
}

// notePlaced says that a writer has been sent to a vat, so that its bytes do not count as fixed there.
func (o *Local) notePlaced(w Write, vat string) {
	o.Inflow.Add(vat, w.Class.Name, inflow.Arrival{Placed: allocated(cmp.Or(w.Bytes, o.MeanSize(w.Class.Name), blockSize))}, time.Now())
}

// spreaders holds each class's place in its dealing out of bytes.
type spreaders struct {
	mu      sync.Mutex
	byClass map[spreadKey]*placement.Spreader
}

// Each rank of each tier deals by itself, so that a fallback does not upset the planned shares.
type spreadKey struct {
	class string
	rank  rules.Rank
	tier  int
}

// A Charge is a write charged to one of several vats.
type Charge struct {
	spreaders *spreaders
	key       spreadKey
	choices   []placement.Choice
	picked    int
	bytes     int64
	tether    *tether
}

// End says that the write is over. One that has a Path must call it.
func (c Charge) End(written bool) { c.tether.end(written) }

// allocated is about what a file takes up. Small files would otherwise seem to cost nothing.
func allocated(bytes int64) int64 { return (bytes + blockSize - 1) &^ (blockSize - 1) }

func (s *spreaders) pick(class string, targets []rules.Target, bytes int64) Charge {
	bytes = allocated(bytes)
	c := Charge{spreaders: s, key: spreadKey{class, targets[0].Rank, targets[0].Tier}, choices: make([]placement.Choice, len(targets)), bytes: bytes}
	for i, t := range targets {
		c.choices[i] = placement.Choice{Vat: t.Name, Weight: t.Weight}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byClass[c.key] == nil {
		if s.byClass == nil {
			s.byClass = map[spreadKey]*placement.Spreader{}
		}
		s.byClass[c.key] = &placement.Spreader{}
	}
	c.picked = s.byClass[c.key].Pick(c.choices, float64(bytes))
	return c
}

// Correct changes the charge to the bytes that were really written.
func (c Charge) Correct(bytes int64) {
	bytes = allocated(bytes)
	if c.spreaders != nil && bytes != c.bytes {
		c.spreaders.mu.Lock()
		defer c.spreaders.mu.Unlock()
		c.spreaders.byClass[c.key].Correct(c.choices, c.picked, float64(bytes-c.bytes))
	}
}
