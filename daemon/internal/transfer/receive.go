package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/policy/migration"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/vat"
)

// Host is the node that a transfer runs on.
type Host interface {
	Config() *config.Config
	Keeper(vat string) (*keeper.Keeper, bool)
	// Gate opens a vat to one move.
	Gate(vat string) Gate
	// LockName keeps puts away from a path.
	LockName(ctx context.Context, path string) (unlock func(), err error)
	// BeforePublish is called on the sender before a batch's copies can get their names.
	BeforePublish(context.Context, Batch)
	// Step is called between the steps of a transfer, where a test may end the process.
	Step(name string)
}

// idleBatch is how long drafts wait for a sender that has fallen silent.
const idleBatch = 30 * time.Second

// A Receiver takes batches into a node's vats.
type Receiver struct {
	Host
	// Arrived is told of each class that a batch has brought.
	Arrived func(offer Offer, class string)

	mu      sync.Mutex
	batches map[route]*staging
}

type route struct{ from, to string }

// staging is a batch between Offer and Publish.
type staging struct {
	Offer
	ctx    context.Context
	cancel context.CancelFunc
	idle   *time.Timer

	mu     sync.Mutex // held through each call
	filled bool
	keeper *keeper.Keeper
	vat    *vat.Vat
	pace   *Pace
	drafts []*draft
	bundle *stagedBundle // nil unless the batch is one
}

type draft struct {
	Parcel
	*vat.Draft
	claim  *keeper.Claim
	proof  proof
	writer *diskio.Writer
	digest []byte // the sender's
	copy   keeper.MoveFile
	err    error // why it is out of the batch
}

// each takes a step with the drafts that are still in the batch.
func (s *staging) each(step func(*draft) error) {
	for _, d := range s.drafts {
		if d.err == nil {
			d.err = step(d)
		}
	}
}

func (s *staging) verdicts() (out Verdicts) {
	for _, d := range s.drafts {
		var v Verdict
		if diskFault(d.err) {
			s.keeper.Avoid(Reason(d.err).Message)
		}
		if d.err != nil {
			v.Refusal = Reason(d.err)
			if v.Refusal.Code == api.CodeRefused && !s.keeper.Status().Open {
				v.Refusal = api.Errorf(api.CodeUnavailable, "%v", d.err)
			}
		} else if s.filled {
			v.Copy = new(identify(d.copy))
		}
		out.Verdicts = append(out.Verdicts, v)
	}
	return out
}

// end waits for a call in progress, and removes what is not published.
func (s *staging) end() {
	s.cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle.Stop()
	for _, d := range s.drafts {
		if d.Draft != nil {
			d.Discard()
		}
		if d.claim != nil {
			d.claim.Release()
		}
	}
	if s.bundle != nil {
		_ = s.bundle.Discard(s.vat) // or else Sweep does
		s.bundle.claim.Release()
	}
	if s.vat != nil {
		s.vat.Close()
	}
	s.drafts, s.bundle, s.vat, s.pace = nil, nil, nil, nil
}

// swap ends the batch on a route, and puts next, which may be nil, in its place.
func (r *Receiver) swap(b Batch, next *staging) {
	r.mu.Lock()
	if r.batches == nil {
		r.batches = map[route]*staging{}
	}
	old := r.batches[route{b.From, b.To}]
	if next != nil {
		r.batches[route{b.From, b.To}] = next
	}
	r.mu.Unlock()
	if old != nil {
		old.end()
	}
}

// Close removes all drafts.
func (r *Receiver) Close() {
	var wg sync.WaitGroup
	r.mu.Lock()
	for _, s := range r.batches {
		wg.Go(s.end)
	}
	r.mu.Unlock()
	wg.Wait()
}

// during runs one call on a batch. If it fails or is the last, the batch ends.
func (r *Receiver) during(ctx context.Context, b Batch, last bool, call func(context.Context, *staging) error) (out Verdicts, err error) {
	r.mu.Lock()
	s := r.batches[route{b.From, b.To}]
	r.mu.Unlock()
	gone := api.Errorf(api.CodeUnavailable, "vat %s no longer has this batch", b.To)
	if s == nil || s.Token != b.Token {
		return out, gone
	}
	defer context.AfterFunc(ctx, s.cancel)()
	s.mu.Lock()
	s.idle.Stop()
	if s.ctx.Err() != nil {
		err = gone
	} else if err = call(s.ctx, s); err == nil {
		out = s.verdicts()
	}
	s.idle.Reset(idleBatch)
	s.mu.Unlock()
	if err != nil || last {
		s.end()
	}
	return out, err
}

// Offer implements Peer.
func (r *Receiver) Offer(ctx context.Context, o Offer) (Verdicts, error) {
	k, found := r.Keeper(o.To)
	if !found || len(o.Parcels) > MaxFiles || !(o.Rate > 0) {
		return Verdicts{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q, or the offer is malformed", r.Config().Node.Name, o.To)
	}
	if o.Bundle != nil {
		if err := o.Bundle.check(o.Parcels); err != nil {
			return Verdicts{}, err
		} else if o.Bundle.Continued {
			return r.continueBundle(ctx, o)
		}
	}
	s := &staging{Offer: o, keeper: k}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.mu.Lock()
	s.idle = time.AfterFunc(idleBatch, s.end)
	s.mu.Unlock()
	r.swap(o.Batch, s)
	return r.during(ctx, o.Batch, false, func(ctx context.Context, s *staging) (err error) {
		// The sender sets the speed, and may raise it. This end only caps it by its own load.
		gate := r.Gate(o.To)
		limit := func() float64 {
			return min(2*s.Rate, migration.Speed(gate.Utilisation(), r.Config().Migration.MaxRate))
		}
		if s.pace, err = NewPace(gate, 1, limit); err != nil {
			return err
		}
		if s.vat, err = k.Open(); err != nil {
			return err
		}
		r.admitAll(ctx, s)
		return nil
	})
}

// admitAll makes the drafts for an offer.
func (r *Receiver) admitAll(ctx context.Context, s *staging) {
	for _, p := range s.Parcels {
		s.drafts = append(s.drafts, &draft{Parcel: p, proof: proof{digest: sha256.New()}, copy: keeper.MoveFile{Names: keeperNames(p.Names), Written: p.Written, Arrived: p.Arrived}})
	}
	s.each(func(d *draft) error { return r.admit(ctx, s, d) })
	r.Step("offered")
}

// admit claims room for a file that may be stored here, and makes its draft.
func (r *Receiver) admit(ctx context.Context, s *staging, d *draft) (err error) {
	cfg := r.Config()
	if err := d.check(); err != nil {
		return err
	}
	for _, name := range d.Names {
		class, conf := cfg.Class(name.Class), cfg.Vat(s.To)
		if class == nil || conf == nil || !class.Accepts(s.To, conf.Labels) {
			return api.Errorf(api.CodeForbidden, "vat %s does not accept class %s", s.To, name.Class)
		}
		if _, err := s.vat.Stat(string(name.Path)); err == nil {
			return api.Errorf(api.CodeExists, "vat %s has another file of that name", s.To)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if s.bundle != nil {
		d.claim = s.bundle.claim
	} else {
		d.claim = s.keeper.Claim(cfg.Class(d.Names[0].Class))
		d.claim.Value, d.claim.Moving, d.claim.NoDelete = d.Value, true, s.NoDelete
		if s.Bundle != nil {
			err = s.beginBundle(ctx, d.claim)
		} else {
			err = d.claim.Announce(ctx, min(d.Bytes, d.Size))
		}
	}
	if err == nil {
		d.Draft, err = s.vat.Create()
	}
	return err
}

// check refuses a parcel that no sender of this version would make.
func (p Parcel) check() error {
	ok := len(p.Names) > 0 && p.Size >= 0 && p.Bytes >= 0 && p.Value >= 0 && p.Value <= retention.MaxValue
	above := func(dir api.Path) bool {
		return dir != "" && slices.ContainsFunc(p.Names, func(n Name) bool { return vat.Within(string(n.Path), string(dir)) })
	}
	for _, name := range p.Names {
		if err := vat.CheckPath(string(name.Path)); err != nil {
			return api.Errorf(api.CodeBadRequest, "%v", err)
		}
		ok = ok && !slices.ContainsFunc(name.Pins, func(pin Pin) bool { return !above(pin.Path) })
	}
	if !ok || slices.ContainsFunc(p.Dirs, func(d Dir) bool { return !above(d.Path) }) {
		return api.Errorf(api.CodeBadRequest, "its description is malformed")
	}
	return nil
}

// Fill implements Peer.
func (r *Receiver) Fill(ctx context.Context, b Batch, data io.Reader) (Verdicts, error) {
	return r.during(ctx, b, false, func(ctx context.Context, s *staging) error {
		if s.filled {
			return errBadFrame
		} else if err := s.fill(ctx, data, r.Step); err != nil {
			return err
		}
		s.filled = true
		if s.bundle != nil {
			s.park()
		}
		r.Step("filled")
		return nil
	})
}

// Settle implements Peer. It first waits out any call that the sender has given up on.
func (r *Receiver) Settle(ctx context.Context, s Settlement) (out Present, err error) {
	r.swap(s.Batch, nil)
	k, found := r.Keeper(s.To)
	if !found {
		return out, api.Errorf(api.CodeUnavailable, "node %s has no vat %.100q", r.Config().Node.Name, s.To)
	}
	if len(s.Retract) > 0 {
		err = k.Moves().Retract(ctx, moveFiles(s.Retract))
		r.Step("retracted")
	}
	if len(s.Ask) == 0 || err != nil {
		return out, err
	}
	present, err := k.Moves().Present(ctx, moveFiles(s.Ask))
	for _, id := range s.Ask {
		out.Whole = append(out.Whole, id.count(present) == len(id.Names))
	}
	return out, err
}
