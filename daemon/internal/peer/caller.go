package peer

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
)

// callerHeader holds a query string: user, then group for the primary group and
// each other. They go by name, since the number of one machine's writers may be
// that of another's admins. An id with no name goes as "#" and its number.
const callerHeader = "Vatd-Caller"

const (
	noGroup     = 65534
	accountsTTL = 10 * time.Second
)

// Identify returns the caller that a peer's request is made for, in this
// machine's ids. A request that names none is made by the other daemon itself,
// and has the rights of this one.
func Identify(r *http.Request) (server.Caller, error) {
	text := r.Header.Get(callerHeader)
	if text == "" {
		return server.Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}, nil
	}
	return system.recognise(text)
}

// accounts is a machine's users and groups.
type accounts struct{ users, groups *register }

// A register maps names to numbers and back, giving "" for what it lacks.
type register struct {
	nameOf, numberOf func(string) string

	mu     sync.Mutex
	cache  map[string]string // numbers have "#" before them
	filled time.Time
}

var system = accounts{
	users: &register{
		nameOf:   field(user.LookupId, func(u *user.User) string { return u.Username }),
		numberOf: field(user.Lookup, func(u *user.User) string { return u.Uid }),
	},
	groups: &register{
		nameOf:   field(user.LookupGroupId, func(g *user.Group) string { return g.Name }),
		numberOf: field(user.LookupGroup, func(g *user.Group) string { return g.Gid }),
	},
}

func field[T any](find func(string) (T, error), of func(T) string) func(string) string {
	return func(key string) string {
		if entry, err := find(key); err == nil {
			return of(entry)
		}
		return ""
	}
}

func (r *register) lookUp(key string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.filled) > accountsTTL {
		r.cache, r.filled = map[string]string{}, time.Now()
	}
	value, cached := r.cache[key]
	if !cached {
		if number, isNumber := strings.CutPrefix(key, "#"); isNumber {
			value = r.nameOf(number)
		} else {
			value = r.numberOf(key)
		}
		r.cache[key] = value
	}
	return value
}

func (r *register) spell(id uint32) string {
	number := fmt.Sprint("#", id)
	if name := r.lookUp(number); name != "" {
		return name
	}
	return number
}

// read is the reverse of spell. A bare number counts only if it has no name here either.
func (r *register) read(word string) (uint32, bool) {
	number, bare := strings.CutPrefix(word, "#")
	if !bare {
		number = r.lookUp(word)
	} else if r.lookUp(word) != "" {
		return 0, false
	}
	id, err := strconv.ParseUint(number, 10, 32)
	return uint32(id), err == nil
}

func (a accounts) describe(c server.Caller) string {
	words := url.Values{"user": {a.users.spell(c.UID)}, "group": {a.groups.spell(c.GID)}}
	for _, gid := range c.Groups {
		words.Add("group", a.groups.spell(gid))
	}
	return words.Encode()
}

func (a accounts) recognise(text string) (server.Caller, error) {
	words, err := url.ParseQuery(text)
	if err != nil {
		return server.Caller{}, api.Errorf(api.CodeBadRequest, "the %s header does not parse", callerHeader)
	}
	uid, known := a.users.read(words.Get("user"))
	if !known {
		return server.Caller{}, api.Errorf(api.CodeForbidden, "user %.100q has no account here; add one of the same name", words.Get("user"))
	}
	caller := server.Caller{UID: uid, GID: noGroup}
	for i, word := range words["group"] {
		if gid, known := a.groups.read(word); known && i == 0 {
			caller.GID = gid
		} else if known {
			caller.Groups = append(caller.Groups, gid)
		}
	}
	return caller, nil
}
