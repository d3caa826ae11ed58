package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

// SendObject moves an object of several files whole, or not at all. A bundle may take any
// number of offers. After an error an Intent may be left in the journal, for Recover.
func (s *Sender) SendObject(ctx context.Context, o keeper.MoveObject) (out Outcome, err error) {
	v, err := s.Source.Open()
	if err != nil {
		return out, err
	}
	defer v.Close()
	b, batch := Batch{s.Source.Name(), s.To, rand.Text()}, make([]*sending, len(o.Files))
	for i, f := range o.Files { // backwards, so that a main file appears after its sidecars
		batch[len(batch)-1-i] = &sending{MoveFile: f, Outcome: &out}
	}
	if err = s.copyObject(ctx, v, b, o, batch); err != nil || out.Stays != nil {
		s.abandon(ctx, b)
		return out, err
	}
	// From here on a cancellation waits, so as not to leave two copies for later.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callWait)
	defer cancel()
	err = s.commitObject(ctx, b, o, batch)
	return out, err
}

// copyObject makes verified drafts of all members, which share one Outcome.
func (s *Sender) copyObject(ctx context.Context, v *vat.Vat, b Batch, o keeper.MoveObject, batch []*sending) error {
	buf, value := make([]byte, maxFrame), 0.0
	for _, f := range o.Files {
		value = max(value, s.Value(f))
	}
	for rest := batch; len(rest) > 0 && batch[0].Stays == nil; {
		offer := s.newOffer(b)
		part := rest[:min(len(rest), MaxFiles)]
		taken, done := s.describeAll(v, &offer, part, buf)
		n := 0 // any that come after one whose description did not fit go with the next offer
		for ; n < len(taken) && taken[n] == part[n]; n++ {
			offer.Parcels[n].Value = value
		}
		offer.Parcels = offer.Parcels[:n]
		if o.Bundle != "" {
			offer.Bundle = &Bundle{Dir: api.Path(o.Bundle), Bytes: o.Bytes(), Continued: len(rest) < len(batch)}
		}
		if rest = rest[n:]; o.Bundle == "" && len(rest) > 0 {
			batch[0].stay(fmt.Errorf("it is one of more than %d files that share sidecars", MaxFiles))
		} else if o.Bundle != "" && len(rest) == 0 {
			batch[0].stay(offer.Bundle.addBareDirs(v, o))
		}
		var err error
		if batch[0].Stays == nil {
			err = s.copy(ctx, offer, part[:n], buf)
		}
		done()
		if err != nil {
			return err
		}
	}
	return nil
}

// addBareDirs describes the bundle's directories that are above no file.
func (b *Bundle) addBareDirs(v *vat.Vat, o keeper.MoveObject) error {
	used := map[string]bool{"": true}
	for _, f := range o.Members {
		for dir, _ := vat.Split(f.Path); !used[dir]; dir, _ = vat.Split(dir) {
			used[dir] = true
		}
	}
	for _, dir := range slices.DeleteFunc(slices.Clone(o.Dirs), func(dir string) bool { return used[dir] }) {
		owner, err := v.OwnerOf(dir)
		if err != nil {
			return err
		}
		b.BareDirs = append(b.BareDirs, Dir{api.Path(dir), owner.UID, owner.GID, owner.Mode, owner.ACL})
	}
	return nil
}

// pairsOf lists what an intent has to know of an object. A bundle comes and goes in one step, so one member
// stands for it, with the bytes of all; those with pins are added only so that Recover can drop the pins.
func pairsOf(o keeper.MoveObject, batch []*sending) (pairs []Pair) {
	var copies []keeper.MoveFile
	for _, f := range slices.Backward(batch) {
		pinned := slices.ContainsFunc(f.Names, func(n keeper.Name) bool { return len(n.Pins) > 0 && n.Pins[0].Path == n.Path })
		if o.Bundle == "" || len(pairs) == 0 || pinned && len(pairs) < MaxFiles {
			pairs = append(pairs, Pair{identify(f.MoveFile), *f.copy})
		}
		copies = append(copies, f.copy.moveFile())
	}
	if o.Bundle == "" {
		return pairs
	}
	digest := keeper.IdentifyBundle(o.Bundle, copies).Digest
	for i := range pairs {
		original, copied := &pairs[i].Original, &pairs[i].Copy
		original.Bundle, original.Bytes, copied.Bundle, copied.Digest = api.Path(o.Bundle), 0, api.Path(o.Bundle), digest
	}
	pairs[0].Original.Bytes = o.Bytes()
	return pairs
}

// commitObject is commit for an object.
func (s *Sender) commitObject(ctx context.Context, b Batch, o keeper.MoveObject, batch []*sending) error {
	s.BeforePublish(ctx, b)
	all := batch[0]
	wait, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	unlock, err := s.LockName(wait, o.LockName(o.Members[0].Path))
	if err != nil {
		all.stay(vat.ErrBusy)
	} else {
		defer unlock()
	}
	if slices.ContainsFunc(batch, func(f *sending) bool { return f.copy == nil }) {
		all.stay(errors.New("the receiver has made no copy"))
	}
	if all.Stays != nil {
		s.abandon(ctx, b)
		return nil
	}
	intent := Intent{Batch: b, Job: s.Job, Time: s.Now().UTC(), Reason: s.Reason, Files: pairsOf(o, batch)}
	s.Step("copied")
	if err := s.Journal.Record(intent); err != nil {
		return err
	}
	s.Step("intended")
	lock, busy := s.beginHandover(ctx, intent)
	defer lock.Release()
	all.stay(busy)
	if slices.ContainsFunc(batch, func(f *sending) bool { return !f.unchanged() }) {
		s.abandon(ctx, b)
		return s.Journal.Drop(intent)
	}
	if o.Bundle != "" {
		batch = batch[:1]
	}
	answer, err := s.Peer.Publish(ctx, Publication{b, slices.Repeat([]bool{true}, len(batch))})
	if err := judge(batch, answer, err); err != nil {
		return err
	}
	s.Step("confirmed")
	if all.Stays == nil {
		stays, err := s.Source.Moves().DepartObject(ctx, o, keeper.Departure{Record: intent.record(), Unlinked: func() { s.Step("unlinked") }})
		if err != nil {
			return err
		}
		all.stay(stays)
		all.Moved = stays == nil
		s.Step("departed")
	}
	if !all.Moved {
		for _, pair := range intent.Files {
			intent.Retract = append(intent.Retract, pair.Copy)
		}
		intent.Files = nil
	}
	return s.conclude(ctx, intent)
}

// loggedAs gives the path under which the log has a file's move.
func (id Identity) loggedAs() string { return string(cmp.Or(id.Bundle, id.Names[0].Path)) }
