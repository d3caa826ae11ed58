package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
)

// Versions keeps an older copy from being read: it writes the notes of puts, and says which copy a get may be given.
type Versions struct {
	Vats    *vats.Set
	Peers   *Peers
	Objects *objects.Local
	Planner *epochs.Planner
	Finder  *Finder
	Gaps    *versions.Gaps
	Settler *Settler
	Started time.Time
}

// missesNothing reports whether a vat is known to have no copy that a put elsewhere has superseded.
func (v *Versions) missesNothing(ctx context.Context, vat string) bool {
	gaps, err := v.Gaps.Known(ctx)
	// A move spreads no gap to the witness, whose own notes tell an older copy that it has been sent.
	keepsNotes := slices.ContainsFunc(gaps, func(gap cluster.Gap) bool { return gap.Witness == vat })
	return err == nil && !keepsNotes && !slices.ContainsFunc(witnessesOf(gaps, vat), func(witness string) bool {
		known, _ := v.Peers.presence(witness) // one that was forgotten has left its gaps behind
		return known
	})
}

func witnessesOf(gaps []cluster.Gap, vat string) (witnesses []string) {
	for _, gap := range gaps {
		if gap.Vat == vat || gap.Vat == versions.AnyVat {
			witnesses = append(witnesses, gap.Witness)
		}
	}
	return witnesses
}

var errChanging = errors.New("a put or a move is under way")

// vouch returns nil if found.Current may be given to the reader, and otherwise why nothing may.
func (v *Versions) vouch(ctx context.Context, r read, found *search) error {
	if len(found.Doubtful) > 0 {
		v.Settler.Watch(r.path)
	}
	writing := found.writing || found.here.Writing
	switch {
	case r.AllowStale && len(found.ranked()) > 0:
		found.Current = &found.ranked()[0]
		return nil
	case writing && len(found.Doubtful) > 0: // the put's note is yet to be written
		return errChanging
	case found.Conflict:
		return api.Errorf(api.CodeFailed, "%s; %s", conflictText(r.path, found.Doubtful), conflictRemedy)
	case found.Current == nil:
		return found.whyAbsent(r)
	case v.knowsNobody() && found.Current.Changed < v.Started.UnixNano():
		return api.Errorf(api.CodeUnavailable, "%q may have been overwritten on another node, and only etcd knows the other nodes; %s", r.path, staleRemedy)
	case len(found.unasked) == 0:
		return nil
	}
	return v.vouchDespiteAbsence(ctx, r, found)
}

// knowsNobody reports whether this node is out of its cluster, and has no plan that would name the others.
func (v *Versions) knowsNobody() bool {
	others := v.Peers.All()
	return others.degraded != "" && len(others.Nodes) == 0 && v.Planner.Plan() == nil
}

const staleRemedy = "try again when that is back, or read it as it is with --allow-stale"

// vouchDespiteAbsence returns nil if no vat that gave no answer can have a newer version than found.Current.
func (v *Versions) vouchDespiteAbsence(ctx context.Context, r read, found *search) error {
	writing := found.writing || found.here.Writing
	if slices.ContainsFunc(found.notes, func(n versions.Note) bool {
		return n.Unfinished && n.Lists(found.Current.Vat) && !n.FollowedIn(found.notes)
	}) {
		if writing {
			return errChanging
		}
		return api.Errorf(api.CodeUnavailable, "a put of %q broke off, and may have been stored where %s cannot be asked; %s", r.path, found.unaskedText(), staleRemedy)
	}
	gaps, err := v.Gaps.Known(ctx)
	if err != nil {
		return api.Errorf(api.CodeUnavailable, "%q on vat %s may have been overwritten, as neither %s nor etcd can be asked (%v); %s",
			r.path, found.Current.Vat, found.unaskedText(), err, staleRemedy)
	}
	witnesses := witnessesOf(gaps, found.Current.Vat)
	if i := slices.IndexFunc(witnesses, found.missed); i >= 0 {
		return api.Errorf(api.CodeUnavailable, "%q on vat %s may have been overwritten while that vat was away, and only vat %s can tell; %s",
			r.path, found.Current.Vat, witnesses[i], staleRemedy)
	} else if len(witnesses) > 0 && writing {
		return errChanging
	}
	return nil
}

const conflictRemedy = "read each with 'vatctl get --allow-stale --vat VAT', and store the right one with 'vatctl put --overwrite'"

func conflictText(path string, copies []versions.Copy) string {
	return fmt.Sprintf("it cannot be known whether a copy of %q on vat %s is the newest version", path, strings.Join(versions.VatsOf(copies), " or "))
}
