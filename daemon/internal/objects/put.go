package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/access"
	"github.com/vatd-project/vatd/daemon/internal/buffers"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/vat"
)

// Put stores an object on this node.
func (o *Local) Put(ctx context.Context, req api.PutRequest, forced ForcedVat, data io.Reader) (api.Stored, error) {
	s := o.Vats.Current()
	class, path, err := s.ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return api.Stored{}, err
	}
	w, err := o.NewWrite(s, class, req.Size, req.Stream)
	if err != nil {
		return api.Stored{}, err
	}
	w.Forced = forced
	unlock, err := o.Names.Lock(ctx, path)
	if err != nil {
		return api.Stored{}, err
	}
	defer unlock()
	if err := cmp.Or(o.CheckSettled(path), o.Doubts.check(ctx, s, path)); err != nil {
		return api.Stored{}, err
	}

	var u *upload
	var charge Charge
	switch old, exists := Find(s, path); {
	case !exists:
		charge, err = o.Choose(ctx, w, func(t rules.Target) (err error) {
			k, _ := s.Keeper(t.Name)
			u, err = beginUpload(ctx, k, w, o.elsewhere(w, t.Name))
			return err
		})
	case !req.Overwrite:
		err = api.Errorf(api.CodeExists, "%q is already on vat %s; choose another name, or replace it with --overwrite", path, old.Vat.Name())
	case rules.WhyKeep(rules.Overwrite, rules.FileOf(s.Config, old.File.Label, old.File.Written, o.Clock.Now())) != 0:
		err = api.Errorf(api.CodeRefused, "%q is held, and cannot be overwritten; release it first", path)
	case w.Stream != nil && w.Stream.Vat != old.Vat.Name():
		err = api.Errorf(api.CodeRefused, "%q is on vat %s, where stream %q is not admitted; choose another name", path, old.Vat.Name(), req.Stream)
	default: // in place, so that there is one copy at every instant
		u, err = beginUpload(ctx, old.Vat, w, nil)
	}
	if err != nil {
		return api.Stored{}, err
	}
	defer u.end()
	k := u.claim.Keeper()
	err = s.Rights.MayPut(ctx, u.vat, class, path, req.Overwrite)
	if err == nil {
		err = u.copyFrom(ctx, o.Streams.Transfer(ctx, data, k, class.Name, true, w.Stream))
	}
	if err == nil {
		err = o.Doubts.publish(k.Name(), path, u.draft, func() error { return u.publish(ctx, s.Rights, class, path, req.Overwrite) })
	}
	charge.Correct(u.written)
	if route.HasCode(err, api.CodeRefused) {
		return api.Stored{}, o.Decisions.Refuse(class, u.written, err.Error())
	} else if err != nil {
		return api.Stored{}, explainWriteError(k, path, err)
	}
	return api.Stored{Vat: k.Name(), Node: o.Vats.Node, Path: api.Path(k.Path() + "/" + path), Bytes: u.written}, nil
}

// An upload is a draft on a vat, and the room claimed for it.
type upload struct {
	vat     *vat.Vat
	draft   *vat.Draft
	claim   *keeper.Claim
	written int64
}

// beginUpload claims room and opens a draft. elsewhere, which may be nil, says whether another vat could take it.
func beginUpload(ctx context.Context, k vats.Vat, w Write, elsewhere func() bool) (*upload, error) {
	claim := k.Claim(w.Class)
	claim.Unsized, claim.Elsewhere = w.Bytes == 0, elsewhere
	u := &upload{claim: claim}
	err := claim.Grow(ctx, w.Bytes)
	if err == nil {
		u.vat, u.draft, err = claim.Draft(ctx)
	}
	if err != nil {
		u.end()
		return nil, explainWriteError(claim.Keeper(), "", err)
	}
	claim.Elsewhere = nil // once data has been read, there is no going back
	return u, nil
}

func (u *upload) end() {
	if u.draft != nil {
		u.draft.Discard()
	}
	if u.vat != nil {
		u.vat.Close()
	}
	u.claim.Release()
}

func (u *upload) copyFrom(ctx context.Context, data io.Reader) error {
	buf, giveBack := buffers.Borrow()
	defer giveBack()
	for {
		n, readErr := data.Read(buf)
		if n > 0 {
			if err := u.claim.Cover(ctx, int64(n)); err != nil {
				return err
			}
			done := u.claim.Keeper().TrackIO()
			_, err := u.draft.Write(buf[:n])
			done()
			if err != nil {
				return err
			}
			u.written += int64(n)
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		} else if readErr != nil {
			return api.Errorf(api.CodeBadRequest, "the data broke off after %d bytes, so nothing was stored: %v", u.written, readErr)
		}
	}
}

// publish gives a finished upload its owner and its name.
func (u *upload) publish(ctx context.Context, rights *access.Rights, class *config.Class, path string, overwrite bool) error {
	if err := rights.Own(ctx, u.draft.File(), class); err != nil {
		return err
	}
	if _, check := rights.Restricted(ctx); check && overwrite {
		// A free name may be taken by somebody else at any moment, so it is taken only if still free.
		if err := u.claim.Publish(u.draft, path, false, rights.DirOwner(class)); !errors.Is(err, fs.ErrExist) {
			return err
		}
		// The upload may have taken long since the first check.
		if err := rights.MayPut(ctx, u.vat, class, path, true); err != nil {
			return err
		}
	}
	return u.claim.Publish(u.draft, path, overwrite, rights.DirOwner(class))
}

// explainWriteError gives a failed write its code, and has a vat avoided that is at fault.
func explainWriteError(k *keeper.Keeper, path string, err error) error {
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, fs.ErrExist), errno == syscall.EISDIR:
		return api.Errorf(api.CodeExists, "%q is already on vat %s; choose another name", path, k.Name())
	case errno == syscall.ENOTDIR:
		return api.Errorf(api.CodeBadRequest, "a part of %q is not a plain directory on vat %s; choose another name", path, k.Name())
	case errno == syscall.ENOSPC, errno == syscall.EDQUOT, errno == syscall.EIO, errno == syscall.EROFS:
		k.Avoid(errno.Error())
		return api.Errorf(api.CodeUnavailable, "vat %s failed to store it (%v), and is avoided for now; try again", k.Name(), errno)
	case errno != 0:
		return fmt.Errorf("vat %s: %w", k.Name(), err)
	}
	return err
}

// NameLocks lets one write at a time at each object, whichever vats they go to.
type NameLocks struct {
	held sync.Map // by path, a channel that is closed when it is released
}

// NameWait is how long a write waits for another to the same name.
const NameWait = 10 * time.Second

// Lock waits until no other write has the path.
func (l *NameLocks) Lock(ctx context.Context, path string) (unlock func(), err error) {
	for released := make(chan struct{}); ; {
		other, taken := l.held.LoadOrStore(path, released)
		if !taken {
			return func() {
				l.held.Delete(path)
				close(released)
			}, nil
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(NameWait):
			return nil, api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path)
		}
	}
}

// Taken reports whether a write has the path.
func (l *NameLocks) Taken(path string) bool {
	_, taken := l.held.Load(path)
	return taken
}

// AwaitIdle gives the writes that were cut off time to remove their drafts.
func (l *NameLocks) AwaitIdle(patience time.Duration) {
	deadline := time.Now().Add(patience)
	for _, released := range l.held.Range {
		wake.After(context.Background(), time.Until(deadline), released.(chan struct{}))
	}
}
