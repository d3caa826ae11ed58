package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/server"
)

var supersedeRoute = route.Command[keeper.Superseded, api.Empty]("/v1/peer/supersede", route.Writer).ToAll(route.MemoryWait)

// review removes the copies that a note has superseded, and returns the note with the vats that it still has to wait for.
func (s *Settler) review(ctx context.Context, n versions.Note, awaited func(vat string) bool) versions.Note {
	path := string(n.Path)
	key := recheckKey{n.Witness, path}
	found := s.Finder.search(ctx, requestFor(path))
	if !slices.ContainsFunc(found.notes, func(other versions.Note) bool { return other.ID == n.ID }) {
		return n // a put has replaced it
	} else if n.FollowedIn(found.notes) {
		s.postpone(key, "", false)
		n.Behind = nil // a later note has taken over its list
		return n
	}
	trouble, behind := describeDoubt(path, &found), versions.VatsOf(found.Doubtful)
	for _, c := range found.Older {
		if n.Vat == "" { // that is for the note which has proven it older
			behind = append(behind, c.Vat)
		} else if err := s.remove(ctx, n, c, &found); err != nil {
			behind = append(behind, c.Vat)
			if !slices.Contains(n.Older, c.Modified) {
				n.Older = append(slices.Clip(n.Older), c.Modified)
			}
			trouble = cmp.Or(trouble, fmt.Sprintf("vat %s keeps an older version of %q: %v", c.Vat, path, err))
		}
	}
	for _, other := range found.notes {
		if slices.Contains(n.Follows, other.ID) {
			behind = append(behind, other.Witness)
		}
	}
	// Where a put or a move is at work, a copy may be on its way to a vat that has already answered.
	busy := found.writing || found.here.Writing
	moving := busy || found.moves != 0 || found.unsettled
	for _, name := range n.Behind {
		if moving || found.missed(name) || awaited(name) || n.Unfinished && len(found.unasked) > 0 {
			behind = append(behind, name)
		}
	}
	gaps, _ := s.Gaps.Known(ctx) // without etcd, no move has spread a gap either
	for _, gap := range gaps {
		if gap.Witness == n.Witness && found.missed(gap.Vat) {
			behind = append(behind, gap.Vat)
		}
	}
	if busy {
		trouble = s.troubleOf(key)
	}
	s.postpone(key, trouble, len(behind) > 0 && (trouble != "" || slices.ContainsFunc(behind, s.Peers.reachable)))
	n.Behind = union(behind, nil)
	return n
}

func describeDoubt(path string, found *search) string {
	switch {
	case found.Conflict:
		return conflictText(path, found.Doubtful) + ", so get refuses it"
	case len(found.Doubtful) > 0:
		return fmt.Sprintf("get reads %q from vat %s, and vat %s has another version with an earlier date", path, found.Current.Vat, found.Doubtful[0].Vat)
	}
	return ""
}

// remove has an older copy's node unlink it, with the rights of the put's caller.
func (s *Settler) remove(ctx context.Context, n versions.Note, c versions.Copy, found *search) error {
	switch {
	case !n.Overwrite:
		return errors.New("the newer was put without --overwrite")
	case s.Objects.Clock.Read().Skew != 0:
		return fmt.Errorf("the date has jumped on node %s, so the copy may have been written since", s.Vats.Node)
	case found.Current == nil || found.Current.Away:
		return errors.New("the newer is gone or out of reach, and the last copy of a name is deleted only by its value")
	}
	ctx, cancel := context.WithTimeout(ctx, supersedeRoute.Wait)
	defer cancel()
	self := server.Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	ctx = server.OnBehalfOf(ctx, *cmp.Or(n.Caller, &self))
	began := found.Latest[0].Began // n.Began, less the clock's steps since
	old := keeper.Superseded{Vat: c.Vat, Path: n.Path, Inode: c.Inode, Changed: c.Changed, By: n.Vat, Since: began - c.Shift}
	if c.Adopted {
		old.Path = requestFor(string(n.Path)).Name
	}
	var err error
	if node, remote := found.holders[c.Vat]; !remote {
		_, err = s.Objects.RemoveSuperseded(ctx, old)
	} else if node.keepsNotes {
		_, err = Ask(ctx, node.Node, supersedeRoute, old)
	} else {
		err = fmt.Errorf("node %s has to be upgraded first", node.Name)
	}
	return err
}
