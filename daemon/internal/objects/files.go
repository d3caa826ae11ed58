package objects

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/server"
)

const (
	// maxFiles bounds the files that one call places.
	maxFiles = 1024
	// fellowsWait is well under the time that the mount waits for an answer.
	fellowsWait = 500 * time.Millisecond
)

// PlaceFile picks vats on this node for files that the caller makes itself, with their directories.
// It is place with no size, for a path whose class is still to be found.
func (o *Local) PlaceFile(ctx context.Context, req api.FileRequest) (api.FilePlacement, error) {
	s, path, files := o.Vats.Current(), string(req.Path), max(req.Files, 1)
	out := api.FilePlacement{Vats: []string{}}
	user, _ := server.CallerOf(ctx)
	if err := vats.CheckPath(path); err != nil {
		return out, err
	} else if req.Files < 0 || req.Files > maxFiles {
		return out, api.Errorf(api.CodeBadRequest, "files is %d; ask for 1 to %d", req.Files, maxFiles)
	} else if req.For != nil && s.Rights.Role(user) < server.Admin {
		return out, api.Errorf(api.CodeForbidden, "uid %d may place only its own files; leave out \"for\"", user.UID)
	} else if req.For != nil {
		user = server.Caller(*req.For)
	}
	w := Write{Setup: s, Class: classAt(s, path)}
	if len(req.Unseen) > 0 && (w.Class == nil || s.Rights.MayUse(user, w.Class.Name)) {
		return out, checkFree(s, req.Unseen, path)
	}
	about := fmt.Sprintf("%.200q of uid %d", path, user.UID)
	if w.Class == nil {
		name, reasons := roomiest(s)
		if name == "" {
			return out, api.Errorf(api.CodeRefused, "no vat takes %s, which is of no class: %s", about, strings.Join(reasons, "; "))
		}
		return api.FilePlacement{Vats: slices.Repeat([]string{name}, files)}, nil
	}
	if out.Class = w.Class.Name; !s.Rights.MayUse(user, out.Class) {
		_ = o.refuse(w, about+" is not among the class's users or groups") // for the log; the empty answer says it
		return out, nil
	} else if w.Class.RequireAdmission {
		return out, o.refuse(w, "the class requires admission, and "+about+" names no stream; write it with put or place")
	}
	if req.Beside == "" {
		req.Beside = o.expectedFellows(ctx, path)
		if req.Beside != "" {
			files = 1 // the next files have other fellows
		}
	}
	name, err := o.chooseFor(ctx, w, req.Beside)
	w.DryRun = true // the other files may never come, so their refusal is not logged
	for refusal := err; refusal == nil; name, refusal = o.chooseFor(ctx, w, req.Beside) {
		out.Vats = append(out.Vats, name)
		o.notePlaced(w, name)
		if len(out.Vats) == files {
			break
		}
	}
	return out, err
}

// checkFree fails if one of the named vats has a file at path, or had when it went away.
func checkFree(s *vats.Setup, names []string, path string) error {
	for _, k := range s.Keepers {
		if !slices.Contains(names, k.Name()) {
			continue
		} else if _, found := k.Find(path); found {
			return api.Errorf(api.CodeExists, "%.200q is on vat %s; wait until that is back, or replace the file", path, k.Name())
		}
	}
	return nil
}

// expectedFellows finds those that the caller could not see on the disks, such as a put that is under way.
func (o *Local) expectedFellows(ctx context.Context, path string) (vat string) {
	ctx, cancel := context.WithTimeout(ctx, fellowsWait)
	defer cancel()
	vat, _ = o.FellowsVat(ctx, path) // a file apart from its fellows is better than none
	return vat
}

// classAt returns the class that a new file at path would have, or nil.
func classAt(s *vats.Setup, path string) *config.Class {
	for _, k := range s.Keepers {
		if name := k.ReclassedAs(path); s.Class(name) != nil {
			return s.Class(s.Reclassed(path, name))
		}
	}
	return s.Class(s.ClassOf(path))
}

// chooseFor picks a vat for one file. It leaves its fellows only if their vat takes no new data at all.
func (o *Local) chooseFor(ctx context.Context, w Write, beside string) (name string, err error) {
	take := func(t rules.Target) error {
		k, _ := w.Setup.Keeper(t.Name)
		claim := k.Claim(w.Class)
		defer claim.Release()
		name, claim.ReservationOnly, claim.Elsewhere = t.Name, true, o.elsewhere(w, t.Name)
		return claim.Announce(ctx, 0)
	}
	if k, found := w.Setup.Keeper(beside); found && k.Status().Open && w.Class.Accepts(beside, k.Config.Labels) {
		if err := take(rules.Target{Name: beside}); err != nil {
			return "", o.refuse(w, err.Error())
		}
		return beside, nil
	}
	_, err = o.Choose(ctx, w, take)
	return name, err
}

// roomiest returns the vat with the most room, or why each takes nothing.
func roomiest(s *vats.Setup) (best string, reasons []string) {
	var most int64
	for _, k := range s.Keepers {
		st := k.Status()
		if !st.Open && st.State != api.StateScanning {
			reasons = append(reasons, fmt.Sprintf("%s is %s", st.Name, st.State))
		} else if room := st.Room - st.ReservedBytes; best == "" || room > most {
			best, most = st.Name, room
		}
	}
	return best, reasons
}
