package fleet

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/server"
)

// moveMemory is how long a node remembers that it has moved a name. It outlasts any search.
const moveMemory = 2 * route.MemoryWait

// A Finder asks every node what it has of a name, and answers that question for this one.
type Finder struct {
	Vats    *vats.Set
	Peers   *Peers
	Objects *objects.Local

	writing objects.NameLocks // the puts that entered the cluster here
	// sent remembers where this node has sent objects, for as long as a search takes.
	// Without it, a search could ask the owner before a put, and this node after.
	sent expiring[string, string]
	// moved does the same for moves, each of which has a number.
	moved     expiring[string, uint64]
	moveCount atomic.Uint64
}

// findRequest asks a node what it knows of an object's name.
type findRequest struct {
	Class string   `json:"class"`
	Name  api.Path `json:"name"`
	// ToRead also looks where an adopted or reclassified file would be.
	ToRead bool `json:"to_read,omitempty"`
	// Why asks what became of an object that is not there.
	Why bool `json:"why,omitempty"`
}

func (r findRequest) path() string { return r.Class + "/" + string(r.Name) }

type finding struct {
	// Vat and Modified are of the node's newest copy, for nodes that know nothing of Holdings.
	Vat      string        `json:"vat,omitempty"`
	Modified int64         `json:"modified,omitempty"`
	Writing  bool          `json:"writing,omitempty"`
	SentTo   string        `json:"sent_to,omitempty"` // the node that this one has just stored it on
	Gone     *api.Decision `json:"gone,omitempty"`
	// Moves is 0 unless the node has lately moved the name, and differs with each move.
	Moves uint64 `json:"moves,omitempty"`
	// Unsettled says that its move was interrupted, so that a copy may yet appear.
	Unsettled bool `json:"unsettled,omitempty"`
	objects.Holdings
}

// NoteMove tells searches that a name, or the object with that lock, is being moved from this node.
func (f *Finder) NoteMove(name string) { f.moved.put(name, f.moveCount.Add(1), moveMemory) }

// findHere looks in the order in which a put or a move leaves its traces, so that it cannot slip between them.
func (f *Finder) findHere(ctx context.Context, req findRequest) (finding, error) {
	s, path := f.Vats.Current(), req.path()
	if err := vats.CheckPath(path); err != nil {
		return finding{}, err
	}
	out := finding{Writing: f.writing.Taken(path) || f.Objects.Names.Taken(path), SentTo: f.sent.get(path)}
	out.Holdings = f.Objects.Holdings(ctx, s.Keepers, req.Class, string(req.Name), req.ToRead)
	out.Moves, out.Unsettled = f.moved.get(path), f.Objects.CheckSettled(path) != nil
	if kin := rules.KinshipOf(s.Config, path); !kin.Alone() {
		out.Moves += f.moved.get(kin.LockName(path))
	}
	if req.ToRead {
		out.Moves += f.moved.get(string(req.Name))
	}
	if verdict := versions.Judge(out.Copies, out.Notes); verdict.Current != nil {
		out.Vat, out.Modified = verdict.Current.Vat, verdict.Current.Modified
	} else if len(verdict.Doubtful) > 0 {
		out.Vat, out.Modified = verdict.Doubtful[0].Vat, verdict.Doubtful[0].Modified
	} else if req.Why {
		out.Gone, _ = f.Objects.LastDecision("", path) // it is missing either way
	}
	return out, nil
}

// A search is what all nodes know of a name.
type search struct {
	versions.Verdict
	copies []versions.Copy
	notes  []versions.Note
	here   finding
	// holders has the other nodes that have a copy, by vat.
	holders map[string]holder
	// unasked names the vats that gave no answer, and missing the nodes; trouble says why one of those did not.
	unasked, missing []string
	trouble          error
	gone             *api.Decision
	// writing says that another node has a put or a move of it under way.
	writing, justSent, unsettled bool
	moves                        uint64
}

// A holder is another node that has a copy.
type holder struct {
	Node
	// keepsNotes is false for a node of an earlier release, which cannot be told which copy is meant.
	keepsNotes bool
}

// search asks every node. Nodes answer at different moments, so a name that goes
// from one to another can be missed on both; it then asks again.
func (f *Finder) search(ctx context.Context, req findRequest) search {
	found := f.searchOnce(ctx, req)
	for moves, sent := uint64(0), false; found.Current == nil && (found.moves != moves || found.justSent && !sent) && ctx.Err() == nil; {
		moves, sent = found.moves, true
		found = f.searchOnce(ctx, req)
	}
	return found
}

func (f *Finder) searchOnce(ctx context.Context, req findRequest) search {
	answers := AskAll(server.AsNode(ctx), f.Peers.For(ctx).Nodes, findRoute, req)
	// This node last: it then sees what another has finished sending to it meanwhile.
	var out search
	out.here, _ = f.findHere(ctx, req) // the caller has checked the name
	out.add(out.here, 0)
	for _, a := range answers {
		if a.Err != nil {
			out.missing, out.trouble, out.unasked = a.AddMissing(out.missing), a.Err, append(out.unasked, a.Node.vatNames()...)
			continue
		}
		h, shift := holder{a.Node, a.Out.Now != 0}, int64(0)
		if h.keepsNotes {
			shift = a.received.UnixNano() - a.Out.Now
		} else if a.Out.Vat != "" {
			a.Out.Copies = []versions.Copy{{Vat: a.Out.Vat, Modified: a.Out.Modified}}
		}
		for _, c := range a.Out.Copies {
			if out.holders == nil {
				out.holders = map[string]holder{}
			}
			out.holders[c.Vat] = h
		}
		out.writing = out.writing || a.Out.Writing
		out.add(a.Out, shift)
	}
	if len(out.notes) > 0 && !objects.MayBeAdopted(req.Class, string(req.Name)) {
		out.copies = slices.DeleteFunc(out.copies, func(c versions.Copy) bool { return c.Adopted })
	}
	out.Verdict = versions.Judge(out.copies, out.notes)
	return out
}

// add takes in the answer of a node whose clock is so many nanoseconds behind this one's.
func (s *search) add(answer finding, shift int64) {
	for _, c := range answer.Copies {
		c.Shift = shift
		s.copies = append(s.copies, c)
	}
	for _, n := range answer.Notes {
		n.Shift = shift
		s.notes = append(s.notes, n)
	}
	s.unasked, s.moves = append(s.unasked, answer.Unasked...), s.moves+answer.Moves
	s.justSent, s.unsettled = s.justSent || answer.SentTo != "", s.unsettled || answer.Unsettled
	if d := answer.Gone; d != nil && (s.gone == nil || d.Time.After(s.gone.Time)) {
		s.gone = d
	}
}

func (n Node) vatNames() (names []string) {
	if n.client == nil {
		return []string{versions.AnyVat}
	}
	for _, v := range n.Vats {
		names = append(names, v.Name)
	}
	return names
}

// missed reports whether a vat may be among those that gave no answer.
func (s *search) missed(vat string) bool {
	return slices.Contains(s.unasked, vat) || slices.Contains(s.unasked, versions.AnyVat) || vat == versions.AnyVat && len(s.unasked) > 0
}

// ranked lists the copies, the likeliest to be the object first.
func (s *search) ranked() []versions.Copy {
	if s.Current == nil {
		return slices.Concat(s.Doubtful, s.Older)
	}
	return slices.Concat([]versions.Copy{*s.Current}, s.Doubtful, s.Older)
}

// target is the copy that a put has to replace in place; nil if there is none.
func (s *search) target() *versions.Copy {
	for _, c := range s.ranked() {
		if !c.Adopted {
			return &c
		}
	}
	return nil
}

// unaskedText names those that gave no answer, for a message.
func (s *search) unaskedText() string {
	return cmp.Or(strings.Join(s.missing, ", "), "vat "+strings.Join(s.unasked, ", "))
}

// dateOn returns the date of another node's copy; 0 if it does not say.
func (f *Finder) dateOn(ctx context.Context, name string, path api.Path) int64 {
	node, _ := f.Peers.All().node(name)
	return AskAll(server.AsNode(context.WithoutCancel(ctx)), []Node{node}, findRoute, requestFor(string(path)))[0].Out.Modified
}

// requestFor asks for every copy that an overwrite of path supersedes.
func requestFor(path string) findRequest {
	class, name, _ := strings.Cut(path, "/")
	return findRequest{Class: class, Name: api.Path(name), ToRead: objects.MayBeAdopted(class, name)}
}
