package daemon

import (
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
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

func objectPath(class *config.Class, name string) (string, error) {
	path := class.Name + "/" + name
	if err := vat.CheckPath(path); err != nil {
		return "", api.Errorf(api.CodeBadRequest, "%v", err)
	}
	return path, nil
}

// objectFor returns an object's class, which the caller may use, and its path.
func (s *setup) objectFor(ctx context.Context, className, name string) (*config.Class, string, error) {
	class, err := s.classFor(ctx, className)
	if err != nil {
		return nil, "", err
	}
	path, err := objectPath(class, name)
	return class, path, err
}

// put stores an object on this node.
func (n *Node) put(ctx context.Context, req api.PutRequest, at aim, data io.Reader) (api.Stored, error) {
	s := n.current()
	class, path, err := s.objectFor(ctx, req.Class, req.Name)
	if err != nil {
		return api.Stored{}, err
	}
	w, err := n.newWrite(class, req.Size, req.Stream)
	if err != nil {
		return api.Stored{}, err
	}
	w.aim = at
	unlock, err := n.names.lock(ctx, path)
	if err != nil {
		return api.Stored{}, err
	}
	defer unlock()

	var u *upload
	take := func(t target) (err error) {
		claim := t.Claim(class)
		claim.Unsized = req.Size == 0
		if t.name != "" { // it was chosen, and is not the holder
			claim.Elsewhere = n.elsewhere(s, w, t.name)
		}
		u, err = beginUpload(ctx, claim, req.Size)
		return err
	}
	var d deal
	switch holder, old, exists := s.find(path); {
	case !exists:
		_, d, err = n.choose(ctx, s, w, take)
	case !req.Overwrite:
		err = api.Errorf(api.CodeExists, "%q is already on vat %s; choose another name, or replace it with --overwrite", path, holder.Name())
	case old.Held:
		err = api.Errorf(api.CodeRefused, "%q is held, and cannot be overwritten; release it first", path)
	case w.stream != nil && w.stream.Vat != holder.Name():
		err = api.Errorf(api.CodeRefused, "%q is on vat %s, where stream %q is not admitted; choose another name", path, holder.Name(), req.Stream)
	default: // in place, so that there is one copy at every instant
		err = take(target{localVat: holder})
	}
	if err != nil {
		return api.Stored{}, err
	}
	defer u.end()
	k := u.claim.Keeper()
	if err := s.mayPut(ctx, u.vat, class, path, req.Overwrite); err != nil {
		d.correct(0)
		return api.Stored{}, explainWriteError(k, path, err)
	}
	if err = u.copyFrom(ctx, n.transfer(ctx, data, k, class.Name, true, w.stream)); err == nil {
		err = s.publish(ctx, u, class, path, req.Overwrite)
	}
	if d.correct(u.written); hasCode(err, api.CodeRefused) {
		w.bytes = u.written
		return api.Stored{}, n.refuse(w, []string{err.Error()})
	} else if err != nil {
		return api.Stored{}, explainWriteError(k, path, err)
	}
	return api.Stored{Vat: k.Name(), Node: n.name, Path: api.Path(k.Path() + "/" + path), Bytes: u.written}, nil
}

// An upload is a draft on a vat, and the room claimed for it.
type upload struct {
	vat     *vat.Vat
	draft   *vat.Draft
	claim   *keeper.Claim
	written int64
}

func beginUpload(ctx context.Context, claim *keeper.Claim, size int64) (_ *upload, err error) {
	u := &upload{claim: claim}
	if err = claim.Grow(ctx, size); err == nil {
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

var copyBuffers = sync.Pool{New: func() any { return new([1 << 20]byte) }}

func (u *upload) copyFrom(ctx context.Context, data io.Reader) error {
	buf := copyBuffers.Get().(*[1 << 20]byte)
	defer copyBuffers.Put(buf)
	for {
		n, readErr := data.Read(buf[:])
		if n > 0 {
			if err := u.claim.Cover(ctx, int64(n)); err != nil {
				return err
			}
			done := u.claim.Keeper().TrackIO()
			_, err := u.draft.Write(buf[:n])
			if done(); err != nil {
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

// nameLocks lets one write at a time at each object, whichever vats they go to.
type nameLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{}
}

const nameWait = 10 * time.Second

func (l *nameLocks) lock(ctx context.Context, path string) (unlock func(), err error) {
	for {
		l.mu.Lock()
		released, taken := l.held[path]
		if !taken {
			if l.held == nil {
				l.held = map[string]chan struct{}{}
			}
			released = make(chan struct{})
			l.held[path] = released
		}
		l.mu.Unlock()
		if !taken {
			return func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				delete(l.held, path)
				close(released)
			}, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(nameWait):
			return nil, api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path)
		}
	}
}

// awaitIdle gives the writes that were cut off time to remove their drafts.
func (l *nameLocks) awaitIdle(patience time.Duration) {
	l.mu.Lock()
	var writes []chan struct{}
	for _, released := range l.held {
		writes = append(writes, released)
	}
	l.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, released := range writes {
		select {
		case <-released:
		case <-ctx.Done():
		}
	}
}
