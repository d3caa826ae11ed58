package indexer

import (
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// The members of an object are indexed under its date and label, so that all that
// counts by value sees them as one. Those of a large bundle that is being filled
// catch up only now and then. Its newest member is always dated rightly, and
// nothing is deleted or moved by what the others say.

const (
	// largeBundle is the number of members from which rewriting them costs more than the commit does.
	largeBundle = 256
	// A large bundle rests for this long a member, which is some hundred times what rewriting one takes, up to maxRest.
	restPerMember, maxRest = 2 * time.Millisecond, time.Minute
)

// An aligner keeps the members of objects in step. It starts afresh with each Attach.
type aligner struct {
	x *Indexer
	// resting has the large bundles that have lately been brought into line, by directory.
	resting map[string]restingBundle
}

type restingBundle struct {
	until   time.Time
	changed bool
}

// keepShared leaves the indexed members among the changes with their object's date and label,
// or each scan would rewrite them twice. It returns the paths that may belong to objects.
func (a *aligner) keepShared(changes []store.Change) (paths []string, err error) {
	x, cfg := a.x, a.x.Config()
	if !rules.Grouping(cfg) {
		return nil, nil
	}
	indexed, err := x.Index().GetAll(len(changes), func(i int) string { return changes[i].Path })
	if err != nil {
		return nil, err
	}
	for i := range changes {
		c, old := &changes[i], indexed[i]
		if c.Gone && old.Path == "" || rules.KinshipOf(cfg, c.Path).Alone() {
			continue
		}
		paths = append(paths, c.Path)
		if !c.Gone && old.Path != "" && x.complete {
			c.Class, c.Held, c.Mixed, c.JustArrived = old.Class, old.Held, old.Mixed, c.JustArrived && !old.Held
			c.ShareDate(max(c.Written, old.Written))
		}
	}
	return paths, nil
}

// align gives the members of the paths' objects their shared date and label. With mayWait, large bundles get their rest.
func (a *aligner) align(paths []string, mayWait bool) error {
	if len(paths) == 0 {
		return nil
	}
	x := a.x
	cfg, now, done := x.Config(), x.Clock.Now(), map[string]bool{}
	var changes []store.Change
	for todo := paths; len(todo) > 0; todo = todo[1:] {
		path := todo[0]
		bundle := rules.KinshipOf(cfg, path).Bundle
		if rest, resting := a.resting[bundle]; resting && mayWait {
			a.resting[bundle] = restingBundle{rest.until, true}
			continue
		} else if done[path] || done[bundle+"/"] {
			continue
		}
		o, err := rules.ObjectOf(cfg, x.Index(), path)
		if err != nil {
			return err
		}
		x.Progress()
		if bundle != "" {
			done[bundle+"/"] = true
			a.rest(bundle, len(o.Members))
		} else if !o.Has(path) { // what the file held together may have come apart
			for _, f := range o.Members {
				todo = append(todo, f.Path)
			}
			continue
		}
		for i, f := range shareArrival(cfg, o.Shared(cfg, x.Pins.Label), now) {
			if f != o.Members[i] {
				changes = append(changes, store.Change{File: f})
			}
			if bundle == "" {
				done[f.Path] = true
			}
		}
	}
	if len(changes) == 0 {
		return nil
	}
	return x.Apply(store.Update{Changes: changes, Redate: true})
}

// shareArrival labels all members as just arrived for as long as one is.
func shareArrival(cfg *config.Config, members []store.File, now time.Time) []store.File {
	var latest int64
	for _, f := range members {
		if !f.Held && rules.Indexed(cfg, f, now).JustArrived {
			latest = max(latest, f.Arrived)
		}
	}
	for i := range members {
		if members[i].JustArrived = latest != 0; latest != 0 {
			members[i].Arrived = latest
		}
	}
	return members
}

func (a *aligner) rest(dir string, members int) {
	if members < largeBundle {
		return
	}
	a.resting[dir] = restingBundle{until: time.Now().Add(min(time.Duration(members)*restPerMember, maxRest))}
}

// takeDue ends the rests that are over, and returns a path in each of those bundles that has changed meanwhile.
func (a *aligner) takeDue() (paths []string) {
	for dir, rest := range a.resting {
		if time.Now().After(rest.until) {
			delete(a.resting, dir)
			if rest.changed {
				paths = append(paths, dir+"/")
			}
		}
	}
	return paths
}
