// Package access decides what a caller may do, and whom the files and directories
// that vatd makes belong to. vatd lends no caller a right that it lacks itself.
package access

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/permit"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// Rights is the configuration's users and groups as numbers.
type Rights struct {
	self            uint32
	privileged      bool // the daemon can read what its user could not
	admins, writers []uint32
	classes         map[string]classRights // those that are limited
}

type classRights struct{ users, groups []uint32 }

// New looks up the users and groups that a configuration names.
func New(cfg *config.Config) (*Rights, error) {
	r := &Rights{self: uint32(os.Geteuid()), privileged: permit.Privileged(), classes: map[string]classRights{}}
	var err error
	resolve := func(kind string, names ...string) (ids []uint32) {
		for _, name := range slices.DeleteFunc(slices.Clone(names), func(s string) bool { return s == "" }) {
			id, failed := lookUp(kind, name)
			ids = append(ids, id)
			if failed != nil && err == nil {
				err = fmt.Errorf("the configuration names %s %q, which is unknown here; add it, or give its number", kind, name)
			}
		}
		return ids
	}
	r.admins, r.writers = resolve("group", cfg.Node.AdminGroup), resolve("group", cfg.Node.WriterGroup)
	for _, c := range cfg.Classes {
		if len(c.Users)+len(c.Groups) > 0 {
			r.classes[c.Name] = classRights{resolve("user", c.Users...), resolve("group", c.Groups...)}
		}
	}
	return r, err
}

func lookUp(kind, name string) (uint32, error) {
	if kind == "user" {
		if u, err := user.Lookup(name); err == nil {
			name = u.Uid
		}
	} else if g, err := user.LookupGroup(name); err == nil {
		name = g.Gid
	}
	id, err := strconv.ParseUint(name, 10, 32)
	if err != nil {
		id, err = strconv.ParseUint(askNameService(kind, name), 10, 32)
	}
	return uint32(id), err
}

// askNameService finds the ids that LDAP and the like keep: without cgo, package
// user reads only the files in /etc.
func askNameService(kind, name string) (id string) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	database := map[string]string{"user": "passwd", "group": "group"}[kind]
	entry, _ := exec.CommandContext(ctx, "getent", database, "--", name).Output() // it prints nothing on failure
	if fields := strings.Split(string(entry), ":"); len(fields) > 2 {
		return fields[2]
	}
	return ""
}

// Role says which routes a caller may use.
func (r *Rights) Role(c server.Caller) server.Role {
	switch {
	case c.UID == 0 || c.UID == r.self || slices.ContainsFunc(r.admins, c.InGroup):
		return server.Admin
	case slices.ContainsFunc(r.writers, c.InGroup):
		return server.Writer
	}
	return server.Anyone
}

// HowToBecome tells a caller how to gain a role. It asks nobody to join a group that is not set.
func HowToBecome(cfg *config.Config, role server.Role) string {
	key, group := "admin_group", cfg.Node.AdminGroup
	if role == server.Writer {
		key, group = "writer_group", cfg.Node.WriterGroup
	}
	if group == "" {
		return fmt.Sprintf("run as root, or set %s in the configuration's [node] to a group of yours and reload: it is not set", key)
	}
	return fmt.Sprintf("run as root, or join the group %q, which is the node's %s, and log in again", group, key)
}

// MayUse reports whether a caller may write and read a class.
func (r *Rights) MayUse(c server.Caller, class string) bool {
	limit, limited := r.classes[class]
	return !limited || r.Role(c) == server.Admin || slices.Contains(limit.users, c.UID) || slices.ContainsFunc(limit.groups, c.InGroup)
}

// writersOf returns the users and groups that a class is for.
func (r *Rights) writersOf(class *config.Class) (_ classRights, limited bool) {
	if limit, limited := r.classes[class.Name]; limited {
		return limit, true
	}
	return classRights{groups: r.writers}, false
}

// DirOwner says whom the directories made for a class belong to. Its writers
// and the admins may write there, and the sticky bit keeps them off each other's
// files. Others may look in, unless the class is limited and its mode shuts them out.
func (r *Rights) DirOwner(class *config.Class) *vat.Owner {
	who, limited := r.writersOf(class)
	owner := &vat.Owner{UID: -1, GID: os.Getegid(), Mode: fs.ModeSticky | 0o775, Users: who.users}
	if groups := slices.Concat(who.groups, r.admins); len(groups) > 0 {
		owner.GID, owner.Groups = int(groups[0]), groups[1:]
	} else if !limited {
		return nil
	}
	if limited && class.Mode&0o004 == 0 {
		owner.Mode &^= 0o007
	}
	return owner
}

// Own gives a file that put stores the class's mode, the caller as its owner,
// and the group that the class is for.
func (r *Rights) Own(ctx context.Context, file *os.File, class *config.Class) error {
	caller, _ := server.CallerOf(ctx)
	who, _ := r.writersOf(class)
	gid := caller.GID
	if len(who.groups) > 0 {
		gid = who.groups[max(slices.IndexFunc(who.groups, caller.InGroup), 0)]
	}
	// A daemon without privileges keeps the file, and some file systems have no owners or modes.
	impossible := func(err error) bool { return errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.ENOTSUP) }
	if err := file.Chmod(class.Mode); err != nil && !impossible(err) {
		return err
	}
	if caller.UID == r.self && len(who.groups) == 0 {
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

// Restricted returns the caller, and whether the daemon can do things that it could not.
func (r *Rights) Restricted(ctx context.Context) (server.Caller, bool) {
	caller, _ := server.CallerOf(ctx)
	return caller, caller.UID != 0 && (caller.UID != r.self || r.privileged)
}

func forbidden(err error) error {
	if denial, ok := errors.AsType[*permit.Denial](err); ok {
		return api.Errorf(api.CodeForbidden, "%v, and vatd lends no rights; ask its owner for them", denial)
	}
	return err
}

// share brings the directories on the way to dir in line with the configuration.
func (r *Rights) share(v *vat.Vat, class *config.Class, dir string) error {
	if owner := r.DirOwner(class); owner != nil {
		return v.Share(dir, *owner)
	}
	return nil
}

// MakeDir makes the directory that place hands to its caller.
func (r *Rights) MakeDir(ctx context.Context, v *vat.Vat, class *config.Class, dir string) error {
	err := r.share(v, class, dir)
	if caller, check := r.Restricted(ctx); check && err == nil {
		err = forbidden(permit.Add(caller, v.Path(), dir))
	}
	if err != nil {
		return err
	}
	return v.MakeDir(dir, r.DirOwner(class))
}

// MayPut checks that the caller of put may have a file at path.
func (r *Rights) MayPut(ctx context.Context, v *vat.Vat, class *config.Class, path string, overwrite bool) error {
	if _, check := r.Restricted(ctx); !check {
		return nil
	}
	dir, _ := vat.Split(path)
	if err := r.share(v, class, dir); err != nil {
		return err
	}
	return r.WouldAllow(ctx, v, path, overwrite)
}

// WouldAllow is MayPut for the directories as they stand. It changes nothing.
func (r *Rights) WouldAllow(ctx context.Context, v *vat.Vat, path string, overwrite bool) error {
	caller, check := r.Restricted(ctx)
	dir, _ := vat.Split(path)
	if !check {
		return nil
	} else if overwrite {
		return forbidden(permit.Replace(caller, v.Path(), path))
	}
	return forbidden(permit.Add(caller, v.Path(), dir))
}

// Open opens a file for the caller of get, if the caller could open it itself.
func (r *Rights) Open(ctx context.Context, v *vat.Vat, path string) (*os.File, error) {
	file, err := v.OpenFile(path)
	if caller, check := r.Restricted(ctx); check && err == nil {
		if err := permit.Read(caller, v.Path(), path, file); err != nil {
			_ = file.Close() // it was only opened
			return nil, forbidden(err)
		}
	}
	return file, err
}
