package daemon

import (
	"context"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// rights is the configuration's users and groups as numbers.
type rights struct {
	self            uint32
	admins, writers []uint32
	classes         map[string]classRights // those that are limited
}

type classRights struct{ users, groups []uint32 }

func newRights(cfg *config.Config) (*rights, error) {
	r := &rights{self: uint32(os.Geteuid()), classes: map[string]classRights{}}
	var err error
	resolve := func(kind string, names ...string) (ids []uint32) {
		for _, name := range slices.DeleteFunc(slices.Clone(names), func(s string) bool { return s == "" }) {
			id, failed := lookUp(kind, name)
			if ids = append(ids, id); failed != nil && err == nil {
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
	return uint32(id), err
}

func (r *rights) role(c server.Caller) server.Role {
	switch {
	case c.UID == 0 || c.UID == r.self || slices.ContainsFunc(r.admins, c.InGroup):
		return server.Admin
	case slices.ContainsFunc(r.writers, c.InGroup):
		return server.Writer
	}
	return server.Anyone
}

func (r *rights) mayUse(c server.Caller, class string) bool {
	limit, limited := r.classes[class]
	return !limited || r.role(c) == server.Admin || slices.Contains(limit.users, c.UID) || slices.ContainsFunc(limit.groups, c.InGroup)
}

// classFor returns a class that the caller may use.
func (s *setup) classFor(ctx context.Context, name string) (*config.Class, error) {
	class, err := s.class(name)
	if caller, _ := server.CallerOf(ctx); err == nil && !s.rights.mayUse(caller, name) {
		return nil, api.Errorf(api.CodeForbidden, "uid %d may not use class %s; add it to the class's users or groups", caller.UID, name)
	}
	return class, err
}

// dirOwner says whom the directories made for a class belong to.
func (s *setup) dirOwner(*config.Class) *vat.Owner { return nil }

// own gives a file that put stores its owner and mode.
func (s *setup) own(ctx context.Context, file *os.File, class *config.Class) error {
	if caller, _ := server.CallerOf(ctx); caller.UID != s.rights.self {
		if err := file.Chown(int(caller.UID), int(caller.GID)); err != nil {
			return err
		}
	}
	return file.Chmod(class.Mode)
}

// openAs opens a file for the caller of get.
func (s *setup) openAs(_ context.Context, v *vat.Vat, path string) (*os.File, error) {
	return v.OpenFile(path)
}
