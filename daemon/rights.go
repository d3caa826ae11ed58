package daemon

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/permit"
	"github.com/vatd-project/vatd/daemon/server"
)

// rights is the configuration's users and groups as numbers.
type rights struct {
	self            uint32
	privileged      bool // the daemon can read what its user could not
	admins, writers []uint32
	classes         map[string]classRights // those that are limited
}

type classRights struct{ users, groups []uint32 }

func newRights(cfg *config.Config) (*rights, error) {
	r := &rights{self: uint32(os.Geteuid()), privileged: permit.Privileged(), classes: map[string]classRights{}}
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
