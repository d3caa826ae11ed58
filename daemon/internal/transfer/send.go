package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/handover"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// clockGrain is longer than a tick of the clock that dates files. A file
	// is read only after that, so that any later write changes its date.
	clockGrain = 20 * time.Millisecond
	// callWait bounds every call but Fill.
	callWait = 2 * time.Minute
	lockWait = 100 * time.Millisecond
	// handoverWait is well within idleBatch.
	handoverWait = 15 * time.Second
)

// A Sender moves files from one vat to one other.
type Sender struct {
	Host
	Source   *keeper.Keeper
	Peer     Peer
	To       string
	Kind     api.MoveKind
	NoDelete bool
	Job      string
	Reason   string // for the decision log
	Pace     *Pace
	Journal  Journal
	Now      func() time.Time
	// Value is the most that may be deleted to make room for a file.
	Value func(keeper.MoveFile) float64
	// Sent is told of bytes as they are copied.
	Sent func(bytes int64)
}

// An Outcome is what became of one file. With neither field set, it is yet to be tried.
type Outcome struct {
	Moved bool
	Stays *api.Error
}

type sending struct {
	keeper.MoveFile
	*Outcome
	from *vat.Vat
	copy *Identity
}

// open opens the original. Close it soon: should its vat delete it for room, that comes back only then.
func (f *sending) open() (*os.File, error) {
	file, err := f.from.OpenFile(f.Names[0].Path)
	if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(int(file.Fd()), &st); err != nil || st.Ino != f.Inode {
		_ = file.Close() // nothing was written to it
		return nil, cmp.Or(err, vat.ErrChanged)
	}
	return file, nil
}

// unchanged is the last look before a copy gets its names, and has the file stay if it fails. Depart would
// notice too, but until the copy was retracted a reader could find it, and a writer append to it.
func (f *sending) unchanged() bool {
	f.from.Forget()
	for _, name := range f.Names {
		info, err := f.from.Stat(name.Path)
		if err == nil && (info.Inode != f.Inode || info.Modified != f.Modified) {
			err = vat.ErrChanged
		}
		f.stay(err)
	}
	return f.Stays == nil
}

func (f *sending) stay(err error) {
	if err != nil && f.Stays == nil {
		f.Stays = Reason(err)
	}
}

// Send moves up to MaxFiles files, and returns an outcome for each. After an
// error an Intent may be left in the journal, for Recover.
func (s *Sender) Send(ctx context.Context, files []keeper.MoveFile) ([]Outcome, error) {
	outcomes := make([]Outcome, len(files))
	v, err := s.Source.Open()
	if err != nil {
		return outcomes, err
	}
	defer v.Close()
	offer, all := s.newOffer(Batch{s.Source.Name(), s.To, rand.Text()}), make([]*sending, len(files))
	for i, t := range files {
		all[i] = &sending{MoveFile: t, Outcome: &outcomes[i]}
	}
	buf := make([]byte, maxFrame)
	batch, done := s.describeAll(v, &offer, all, buf)
	defer done()
	if len(batch) == 0 {
		return outcomes, nil
	}
	err = s.copy(ctx, offer, batch, buf)
	if err == nil && slices.ContainsFunc(batch, func(f *sending) bool { return f.Stays == nil }) {
		// From here on a cancellation waits, so as not to leave two copies for later.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callWait)
		defer cancel()
		return outcomes, s.commit(ctx, offer.Batch, batch)
	}
	s.abandon(ctx, offer.Batch)
	return outcomes, err
}

func (s *Sender) newOffer(b Batch) Offer {
	return Offer{Batch: b, Kind: s.Kind, NoDelete: s.NoDelete, Rate: s.Pace.Rate()}
}

// abandon has the receiver remove a batch's drafts.
func (s *Sender) abandon(ctx context.Context, b Batch) {
	tidy, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	_, _ = s.Peer.Settle(tidy, Settlement{Batch: b}) // or else they time out
}

// describeAll adds to an offer, and returns, the files that may go and that it has room for.
// Until done is called, reading them does not count as load.
func (s *Sender) describeAll(v *vat.Vat, offer *Offer, files []*sending, buf []byte) (batch []*sending, done func()) {
	var closers []func()
	described := 0
	for _, f := range files {
		f.from, closers = v, append(closers, s.Pace.gate.Own(f.Names[0].Path))
		parcel, err := s.describe(v, f, buf)
		text, _ := json.Marshal(parcel) // it has no value that JSON lacks
		f.stay(err)
		if err == nil && len(text) > maxDescription {
			f.stay(errors.New("it has too many hard links or extended attributes"))
		} else if err == nil && described+len(text) <= maxDescription {
			batch, offer.Parcels, described = append(batch, f), append(offer.Parcels, parcel), described+len(text)
		}
	}
	return batch, func() {
		for _, closer := range closers {
			closer()
		}
	}
}

// describe makes a file's parcel.
func (s *Sender) describe(v *vat.Vat, f *sending, buf []byte) (p Parcel, err error) {
	if f.Err != nil {
		return p, f.Err
	}
	time.Sleep(min(clockGrain-time.Since(time.Unix(0, f.Changed)), clockGrain))
	p = Parcel{Names: wireNames(f.Names, true), Size: f.Size, Bytes: f.Bytes, Value: s.Value(f.MoveFile), Written: f.Written - f.Lent, Arrived: f.Arrived}
	file, err := f.open()
	if err != nil {
		return p, err
	}
	defer file.Close()
	if p.Metadata, err = readMetadata(file, buf); err != nil {
		return p, err
	}
	seen := map[string]bool{"": true}
	for _, name := range f.Names {
		first := len(p.Dirs)
		for dir, _ := vat.Split(name.Path); !seen[dir]; dir, _ = vat.Split(dir) {
			owner, err := v.OwnerOf(dir)
			if err != nil {
				return p, err
			}
			p.Dirs, seen[dir] = slices.Insert(p.Dirs, first, Dir{api.Path(dir), owner.UID, owner.GID, owner.Mode, owner.ACL}), true
		}
	}
	return p, nil
}

// judge takes in the receiver's answer.
func judge(batch []*sending, answer Verdicts, err error) error {
	if err == nil && len(answer.Verdicts) != len(batch) {
		err = errors.New("the receiver's answer does not match the batch")
	}
	for i := 0; i < len(batch) && err == nil; i++ {
		if v := answer.Verdicts[i]; v.Refusal != nil {
			batch[i].stay(v.Refusal)
		} else if batch[i].copy == nil {
			batch[i].copy = v.Copy
		}
	}
	return err
}

// copy makes verified drafts.
func (s *Sender) copy(ctx context.Context, offer Offer, batch []*sending, buf []byte) error {
	call, cancel := context.WithTimeout(ctx, callWait)
	defer cancel()
	answer, err := s.Peer.Offer(call, offer)
	if err := judge(batch, answer, err); err != nil {
		return err
	}
	accepted := slices.DeleteFunc(slices.Clone(batch), func(f *sending) bool { return f.Stays != nil })
	if len(accepted) == 0 {
		return nil
	}
	ctx, stop := context.WithCancel(ctx)
	data, pipe := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		var err, unreadable error
		for i := 0; i < len(accepted) && err == nil; i++ {
			unreadable, err = writeFile(ctx, pipe, s.Source.Gate(), accepted[i].open, accepted[i].Size, s.Pace, buf, s.Sent)
			accepted[i].stay(unreadable)
			s.Step("sending")
		}
		pipe.CloseWithError(err)
	}()
	answer, err = s.Peer.Fill(ctx, offer.Batch, data)
	stop()
	data.CloseWithError(context.Canceled)
	<-written
	return judge(batch, answer, err)
}

// commit publishes the drafts and unlinks the originals.
func (s *Sender) commit(ctx context.Context, b Batch, batch []*sending) error {
	s.BeforePublish(ctx, b)
	intent := Intent{Batch: b, Job: s.Job, Time: s.Now().UTC(), Reason: s.Reason}
	wanted := make([]bool, len(batch))
	for i, f := range batch {
		for _, name := range f.Names {
			if f.Stays != nil {
				break
			}
			wait, cancel := context.WithTimeout(ctx, lockWait)
			unlock, err := s.LockName(wait, name.Path)
			cancel()
			if err != nil {
				f.stay(vat.ErrBusy)
			} else {
				defer unlock()
			}
		}
		wanted[i] = f.Stays == nil && f.copy != nil
		if wanted[i] {
			intent.Files = append(intent.Files, Pair{identify(f.MoveFile), *f.copy})
		} else {
			f.stay(errors.New("the receiver has made no copy"))
		}
	}
	s.Step("copied")
	if err := s.Journal.Record(intent); err != nil {
		return err
	}
	s.Step("intended")
	lock, busy := s.beginHandover(ctx, intent)
	defer lock.Release()
	for i, f := range batch {
		f.stay(busy)
		wanted[i] = wanted[i] && f.unchanged()
	}
	answer, err := s.Peer.Publish(ctx, Publication{b, wanted})
	if err := judge(batch, answer, err); err != nil {
		return err
	}
	s.Step("confirmed")
	departure := keeper.Departure{Record: intent.record(), Unlinked: func() { s.Step("unlinked") }}
	for _, f := range batch {
		if f.Stays == nil {
			departure.Files = append(departure.Files, f.MoveFile)
		}
	}
	stays, err := s.Source.Moves().Depart(ctx, departure)
	if err != nil {
		return err
	}
	s.Step("departed")
	intent.Files = nil
	for i, f := range batch {
		if !wanted[i] {
			continue
		}
		surplus := *f.copy
		if f.Stays == nil {
			surplus.Names = slices.DeleteFunc(slices.Clone(surplus.Names), func(n Name) bool { return stays[string(n.Path)] == nil })
		}
		f.Moved = len(surplus.Names) == 0
		if !f.Moved {
			f.stay(stays[string(surplus.Names[0].Path)])
			intent.Retract = append(intent.Retract, surplus)
		}
	}
	return s.conclude(ctx, intent)
}

// beginHandover holds the mount's renames back. A copy on another node is not in its tree.
func (s *Sender) beginHandover(ctx context.Context, intent Intent) (handover.Lock, error) {
	if _, local := s.Keeper(s.To); !local {
		return handover.Lock{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, handoverWait)
	defer cancel()
	var moving []string
	for _, path := range intent.Paths() {
		moving = append(moving, string(path))
	}
	return handover.Begin(ctx, s.Source.Path(), moving)
}

// conclude has an intent's surplus copies retracted, and drops it.
func (s *Sender) conclude(ctx context.Context, intent Intent) error {
	if len(intent.Retract) > 0 {
		// Recover could not tell an original that its owner has deleted or replaced from one that was moved.
		if err := s.Journal.Record(intent); err != nil {
			return err
		}
		if _, err := s.Peer.Settle(ctx, Settlement{Batch: intent.Batch, Retract: intent.Retract}); err != nil {
			return err
		}
	}
	return s.Journal.Drop(intent)
}

func (i Intent) record() store.Decision {
	return store.Decision{Time: i.Time.UnixNano(), Action: string(api.ActionMoved), Reason: i.Reason}
}
