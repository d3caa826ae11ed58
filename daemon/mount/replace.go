package mount

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

// prepareToReplace does for the files on other vats what is a matter of course on the new
// file's own: the caller must have the right to remove them, and their pins pass on.
func (r *renaming) prepareToReplace(file found) error {
	var pins []vat.Pin
	for _, old := range r.replaced {
		if old.on == file.on {
			continue
		}
		path, who := r.to.path, r.who
		if err := old.on.do(change.as(who), func(root int) error { return mayRemove(root, path, &old, who) }); err != nil {
			return err
		}
		pins = append(pins, old.on.pinsOf(&old.stat)...)
	}
	if !file.IsRegular() { // vatd deletes nothing else
		return nil
	}
	for _, pin := range pins {
		err := r.passOn(pin, api.Path(filepath.Join(file.on.path, r.from.path)))
		if errors.Is(err, fs.ErrNotExist) {
			return errMoved
		} else if err != nil {
			r.pool.log.Warn("a held or reclassified file is not replaced from another vat, since only the daemon can pass that on", "path", r.to.path, "error", err)
			return unix.EPERM
		}
	}
	return nil
}

// mayRemove fails if the vat would deny the caller an unlink. It has to run with the caller's rights.
// Other trouble, such as a disk that has turned read-only, is no reason to stop a writer.
func mayRemove(root int, path string, f *found, who *caller) error {
	err := withParent(root, path, func(dir int, _ string) error {
		st, err := statAt(dir, "")
		if err == nil && who != nil && st.Mode&unix.S_ISVTX != 0 && who.UID != 0 && who.UID != st.Uid && who.UID != f.Uid {
			return unix.EACCES
		}
		return unix.Faccessat2(dir, ".", unix.W_OK, unix.AT_EACCESS)
	})
	if errors.Is(err, unix.EACCES) {
		return err
	}
	return nil
}

// passOn gives a pin to the file that is about to be renamed, which takes it along.
func (r *renaming) passOn(pin vat.Pin, to api.Path) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), changeWait)
	defer cancel()
	if pin.Class != "" {
		_, err = r.daemon.Reclass(ctx, api.ReclassRequest{Path: to, Class: pin.Class})
	}
	if hold := pin.Hold; err == nil && hold != nil {
		req := api.HoldRequest{Path: to, Reason: hold.Reason}
		if !hold.Until.IsZero() {
			req.For = time.Until(hold.Until).Seconds()
		}
		if hold.Until.IsZero() || req.For > 0 {
			_, err = r.daemon.Hold(ctx, req)
		}
	}
	if errors.Is(err, &api.Error{Code: api.CodeNotFound}) {
		return fs.ErrNotExist
	}
	return err
}

// refreshPins reads the vat's pins now, if they have changed.
func (b *branch) refreshPins() error {
	return b.do(look, func(int) error {
		v, err := vat.Open(b.path, b.name)
		if err != nil {
			return err
		}
		defer v.Close()
		b.mu.Lock()
		defer b.mu.Unlock()
		b.readPins(v)
		return nil
	})
}

// pinsOf returns a file's own holds and reclassifications, as the vat has them now.
func (b *branch) pinsOf(st *stat) (own []vat.Pin) {
	_ = b.refreshPins() // a vat that fails here has just answered, so what was read within rootLife will do
	if pins := b.pinned.Load(); pins != nil {
		for _, pin := range (*pins)[st.Ino] {
			if pin.Born == st.born {
				own = append(own, pin)
			}
		}
	}
	return own
}
