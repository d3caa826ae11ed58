package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"syscall"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// A put is a write under a name.
type put struct {
	Write
	path      string
	overwrite bool
	asked     time.Time
}

func (o *Local) newPut(ctx context.Context, req api.PutRequest) (put, error) {
	s := o.Vats.Current()
	class, path, err := s.ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return put{}, err
	}
	w, err := o.NewWrite(ctx, Write{Setup: s, Class: class, Bytes: req.Size, Path: path}, path, req.Stream)
	w.age = o.ageOf(w.Class, path)
	return put{w, path, req.Overwrite, o.Clock.Now()}, err
}

// ageOf is how old a file at path is as soon as it is stored. class may be nil.
func (o *Local) ageOf(class *config.Class, path string) time.Duration {
	if class == nil || class.AgeFrom != config.AgeFromName {
		return 0
	}
	now := o.Clock.Read()
	if date, found := class.NameTime.Find(path); found && now.Believes(date) {
		return max(now.Now.Sub(date), 0)
	}
	return 0
}

// check refuses a put for its rights or its name, before anything is deleted for it.
func (p put) check(ctx context.Context, v *vat.Vat) error {
	if err := p.Setup.Rights.MayPut(ctx, v, p.Class, p.path, p.overwrite); err != nil {
		return err
	}
	return v.CheckName(p.path)
}

// mayReplace refuses a put whose name is taken, unless it may overwrite that file.
func (o *Local) mayReplace(ctx context.Context, p put, old Copy) error {
	if !p.overwrite {
		return api.Errorf(api.CodeExists, "%q is already on vat %s; choose another name, or replace it with --overwrite", p.path, old.Vat.Name())
	} else if p.Stream != nil && p.Stream.Vat != old.Vat.Name() {
		return api.Errorf(api.CodeRefused, "%q is on vat %s, where stream %q is not admitted; choose another name", p.path, old.Vat.Name(), p.Stream.Name)
	} else if _, err := p.Setup.ClassFor(ctx, cmp.Or(old.File.Class, p.Class.Name)); err != nil {
		return err
	}
	return keeper.MayOverwrite(p.Setup.Config, old.File, o.Clock.Now())
}

// Put stores an object on this node.
func (o *Local) Put(ctx context.Context, req api.PutRequest, forced ForcedVat, data io.Reader) (api.Stored, error) {
	p, err := o.newPut(ctx, req)
	if err != nil {
		return api.Stored{}, err
	}
	p.Forced = forced
	unlock, err := o.Names.Lock(ctx, p.path)
	if err != nil {
		return api.Stored{}, err
	}
	defer unlock()
	if err := cmp.Or(o.CheckSettled(p.path), o.Doubts.check(ctx, p.Setup, p.path)); err != nil {
		return api.Stored{}, err
	}
	return o.store(ctx, p, data)
}

// store is Put with the name locked.
func (o *Local) store(ctx context.Context, p put, data io.Reader) (_ api.Stored, err error) {
	var u *upload
	var charge Charge
	old, exists, err := p.existing()
	if err != nil {
		return api.Stored{}, err
	}
	if !exists {
		charge, err = o.Choose(ctx, p.Write, func(t rules.Target) (err error) {
			k, _ := p.Setup.Keeper(t.Name)
			u, err = beginUpload(ctx, k, p.Write, o.elsewhere(p.Write, t.Name))
			return err
		})
	} else if err = o.mayReplace(ctx, p, old); err == nil {
		defer old.Vat.BeginReplace(p.path)()
		u, err = beginUpload(ctx, old.Vat, p.Write, nil) // in place, so that there is one copy at every instant
	}
	if err != nil {
		return api.Stored{}, err
	}
	defer u.end()
	u.claim.Cap = rules.CapOf(p.Class, p.path)
	defer u.claim.Join(p.path, 0)()
	defer func() { charge.End(err == nil) }()
	k, rest := u.claim.Keeper(), data
	transfer := o.Streams.Transfer(ctx, data, k, readload.Kind{Class: p.Class.Name}, true, p.Stream, p.asked)
	err = p.check(ctx, u.vat)
	if err == nil {
		err = u.copyFrom(ctx, transfer, p.Stream.Request())
	}
	if err == nil && o.OnUpload != nil {
		o.OnUpload(u.draft.File())
	}
	if err == nil {
		// A stream that did not say that it puts has been charged for its data alone.
		rest, err = http.NoBody, k.Gate().Commit(ctx, p.Stream != nil && p.Stream.Via == api.ViaPut, func() error {
			return o.Doubts.publish(k.Name(), p.path, u.draft, func() error { return u.publish(ctx, p, exists) })
		})
	}
	noRoom := route.HasCode(err, api.CodeRefused)
	if (noRoom && u.unwritten != nil || route.HasCode(err, api.CodeUnavailable)) && !exists && k.Status().State == api.StateDraining && u.claim.KeepDraft() {
		// Nothing may land on a vat that is being emptied, and a pipe cannot send its data again.
		charge.Correct(0)
		charge.End(false)
		charge = Charge{}
		p.Forced, p.Setup = ForcedVat{}, o.Vats.Current()
		return o.store(ctx, p, io.MultiReader(u.received(), rest))
	}
	charge.Correct(u.written)
	if noRoom {
		return api.Stored{}, o.Decisions.Refuse(p.Class, u.written, err.Error())
	} else if err != nil {
		return api.Stored{}, explainWriteError(k, p.path, err)
	}
	transfer.End()
	return api.Stored{Vat: k.Name(), Node: o.Vats.Node, Path: api.Path(k.Path() + "/" + p.path), Bytes: u.written, Modified: u.modified()}, nil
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
