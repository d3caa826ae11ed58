package daemon

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/permit"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// writersOf returns the users and groups that a class is for.
func (r *rights) writersOf(class *config.Class) (_ classRights, limited bool) {
	if limit, limited := r.classes[class.Name]; limited {
		return limit, true
	}
	return classRights{groups: r.writers}, false
}

// dirOwner says whom the directories made for a class belong to. Its writers
// and the admins may write there, and the sticky bit keeps them off each other's
// files. Others may look in, unless the class is limited and its mode shuts them out.
func (s *setup) dirOwner(class *config.Class) *vat.Owner {
	who, limited := s.rights.writersOf(class)
	owner := &vat.Owner{UID: -1, GID: os.Getegid(), Mode: fs.ModeSticky | 0o775, Users: who.users}
	if groups := slices.Concat(who.groups, s.rights.admins); len(groups) > 0 {
		owner.GID, owner.Groups = int(groups[0]), groups[1:]
	} else if !limited {
		return nil
	}
	if limited && class.Mode&0o004 == 0 {
		owner.Mode &^= 0o007
	}
	return owner
}

// own gives a file that put stores the class's mode, the caller as its owner,
// and the group that the class is for.
func (s *setup) own(ctx context.Context, file *os.File, class *config.Class) error {
	caller, _ := server.CallerOf(ctx)
	who, _ := s.rights.writersOf(class)
	gid := caller.GID
	if len(who.groups) > 0 {
		gid = who.groups[max(slices.IndexFunc(who.groups, caller.InGroup), 0)]
	}
	// A daemon without privileges keeps the file, and some file systems have no owners or modes.
	impossible := func(err error) bool { return errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.ENOTSUP) }
	if err := file.Chmod(class.Mode); err != nil && !impossible(err) {
		return err
	}
	if caller.UID == s.rights.self && len(who.groups) == 0 {
		return nil
	}
	err := file.Chown(int(caller.UID), int(gid))
	if impossible(err) {
		err = file.Chown(-1, int(gid))
	}
	if impossible(err) {
		return nil
	}
	return err
}

// checked returns the caller, unless the daemon can do nothing that it could not.
func (s *setup) checked(ctx context.Context) (server.Caller, bool) {
	caller, _ := server.CallerOf(ctx)
	return caller, caller.UID != 0 && (caller.UID != s.rights.self || s.rights.privileged)
}

func forbidden(err error) error {
	if denial, ok := errors.AsType[*permit.Denial](err); ok {
		return api.Errorf(api.CodeForbidden, "%v, and vatd lends no rights; ask its owner for them", denial)
	}
	return err
}

// share brings the directories on the way to dir in line with the configuration.
func (s *setup) share(v *vat.Vat, class *config.Class, dir string) error {
	if owner := s.dirOwner(class); owner != nil {
		return v.Share(dir, *owner)
	}
	return nil
}

// makeDir makes the directory that place hands to its caller.
func (s *setup) makeDir(ctx context.Context, v *vat.Vat, class *config.Class, dir string) error {
	err := s.share(v, class, dir)
	if caller, check := s.checked(ctx); check && err == nil {
		err = forbidden(permit.Add(caller, v.Path(), dir))
	}
	if err != nil {
		return err
	}
	return v.MakeDir(dir, s.dirOwner(class))
}

// mayPut checks that the caller of put may have a file at path.
func (s *setup) mayPut(ctx context.Context, v *vat.Vat, class *config.Class, path string, overwrite bool) error {
	caller, check := s.checked(ctx)
	if !check {
		return nil
	}
	dir, _ := vat.Split(path)
	if err := s.share(v, class, dir); err != nil {
		return err
	} else if overwrite {
		return forbidden(permit.Replace(caller, v.Path(), path))
	}
	return forbidden(permit.Add(caller, v.Path(), dir))
}

// publish gives a finished upload its owner and its name.
func (s *setup) publish(ctx context.Context, u *upload, class *config.Class, path string, overwrite bool) error {
	if err := s.own(ctx, u.draft.File(), class); err != nil {
		return err
	}
	if _, check := s.checked(ctx); check && overwrite {
		// A free name may be taken by somebody else at any moment, so it is taken only if still free.
		if err := u.claim.Publish(u.draft, path, false, s.dirOwner(class)); !errors.Is(err, fs.ErrExist) {
			return err
		}
		// The upload may have taken long since the first check.
		if err := s.mayPut(ctx, u.vat, class, path, true); err != nil {
			return err
		}
	}
	return u.claim.Publish(u.draft, path, overwrite, s.dirOwner(class))
}

// openAs opens a file for the caller of get, if the caller could open it itself.
func (s *setup) openAs(ctx context.Context, v *vat.Vat, path string) (*os.File, error) {
	file, err := v.OpenFile(path)
	if caller, check := s.checked(ctx); check && err == nil {
		if err := permit.Read(caller, v.Path(), path, file); err != nil {
			_ = file.Close() // it was only opened
			return nil, forbidden(err)
		}
	}
	return file, err
}
