package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

const (
	// replayBytes is how much of a put is kept, to be sent elsewhere if a node fails
	// under it. Beyond that the client has to send it again.
	replayBytes = 4 << 20
)

// findRequest asks a node what it knows of an object's name.
type findRequest struct {
	Class string   `json:"class"`
	Name  api.Path `json:"name"`
	// ToRead also looks where an adopted or reclassified file would be.
	ToRead bool `json:"to_read,omitempty"`
	// Why asks what became of an object that is not there.
	Why bool `json:"why,omitempty"`
}

type finding struct {
	Vat      string        `json:"vat,omitempty"` // "" if the node does not have it
	Modified int64         `json:"modified,omitempty"`
	Writing  bool          `json:"writing,omitempty"`
	SentTo   string        `json:"sent_to,omitempty"` // the node that this one has just stored it on
	Gone     *api.Decision `json:"gone,omitempty"`

	local objects.Copy // if this node is the one that has it
}

// findHere looks in the order in which a put leaves its traces, so that it cannot slip between them.
func (f *Fleet) findHere(_ context.Context, req findRequest) (finding, error) {
	s, path := f.Vats.Current(), req.Class+"/"+string(req.Name)
	if err := vats.CheckPath(path); err != nil {
		return finding{}, err
	}
	out := finding{Writing: f.writing.Taken(path) || f.Objects.Names.Taken(path), SentTo: f.sent.get(path)}
	var found bool
	if req.ToRead {
		out.local, found = objects.Locate(s, req.Class, string(req.Name))
	} else {
		out.local, found = objects.Find(s, path)
	}
	if found {
		out.Vat, out.Modified = out.local.Vat.Name(), out.local.File.Modified
	} else if req.Why {
		out.Gone, _ = f.Objects.LastDecision("", path) // it is missing either way
	}
	return out, nil
}

// A search is what all nodes know of a name.
type search struct {
	finding       // of the newest copy; Writing, SentTo and Gone are from any node
	holder  *Node // nil if that copy is here, or there is none
	missing []string
	trouble error // why one of those did not answer
}

func (f *Fleet) search(ctx context.Context, req findRequest) search {
	answers := AskAll(server.AsNode(ctx), f.Peers.For(ctx).Nodes, findRoute, req)
	// This node last: it then sees what another has finished sending to it meanwhile.
	var out search
	out.finding, _ = f.findHere(ctx, req) // the caller has checked the name
	out.Writing = false                   // this node's puts wait for each other
	for _, a := range answers {
		out.missing, out.trouble = a.AddMissing(out.missing), cmp.Or(a.Err, out.trouble)
		out.Writing, out.SentTo = out.Writing || a.Out.Writing, cmp.Or(a.Out.SentTo, out.SentTo)
		if a.Out.Vat != "" && (out.Vat == "" || a.Out.Modified > out.Modified) {
			out.Vat, out.Modified, out.holder = a.Out.Vat, a.Out.Modified, &a.Node
		}
		if d := a.Out.Gone; d != nil && (out.Gone == nil || d.Time.After(out.Gone.Time)) {
			out.Gone = d
		}
	}
	return out
}

// Get opens the newest copy of an object, on whichever node has it.
func (f *Fleet) Get(ctx context.Context, req api.GetRequest) (server.Object, error) {
	class, path, err := f.Vats.Current().ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return server.Object{}, err
	}
	var stream *streams.Entry // on any node but the stream's, the read is undeclared
	streamVat, err := f.streamElsewhere(ctx, req.Stream, false)
	if err == nil && streamVat == nil {
		stream, err = f.Streams.Use(req.Stream, class)
	}
	if err != nil {
		return server.Object{}, err
	}
	var found search
	// Twice, since a move can take it from a vat not yet asked to one already asked.
	for _, last := range []bool{false, true} {
		var object server.Object
		found = f.search(ctx, findRequest{Class: req.Class, Name: api.Path(req.Name), ToRead: true, Why: last})
		switch {
		case found.Vat == "":
			continue
		case found.holder == nil:
			object, err = f.Objects.Open(ctx, found.local, class.Name, stream)
		default:
			object, err = openThere(ctx, found, streamVat, req)
		}
		if !errors.Is(err, fs.ErrNotExist) && (last || !route.HasCode(err, api.CodeNotFound)) {
			return object, err
		}
	}
	if found.trouble != nil {
		return server.Object{}, notOnThoseAsked(path, found.missing, found.trouble)
	} else if d := found.Gone; d != nil {
		return server.Object{}, api.Errorf(api.CodeNotFound, "%q is gone: %s at %s, as %s", path, d.Action, d.Time.Format(time.RFC3339), d.Reason)
	}
	return server.Object{}, api.Errorf(api.CodeNotFound, "there is no %q; 'vatctl ls %s' lists the class", path, class.Name)
}

func openThere(ctx context.Context, found search, streamVat *RemoteVat, req api.GetRequest) (server.Object, error) {
	query := url.Values{}
	if streamVat != nil && streamVat.Owner.Name == found.holder.Name {
		query.Set("stream", req.Stream)
	}
	file, err := peer.Open(ctx, found.holder.client, route.Objects.Path+req.Class+"/"+req.Name, query)
	return server.Object{ReadSeekCloser: file, Modified: time.Unix(0, found.Modified)}, err
}

// put stores an object on the vat that the plan picks, on whichever node.
func (f *Fleet) put(ctx context.Context, req api.PutRequest, data io.Reader) (api.Stored, error) {
	others, s := f.Peers.For(ctx), f.Vats.Current()
	if len(others.Nodes) == 0 { // no other node can have the name, or take the data
		return f.Objects.Put(ctx, req, objects.ForcedVat{}, data)
	}
	class, path, err := s.ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return api.Stored{}, err
	}
	streamVat, err := f.streamElsewhere(ctx, req.Stream, false)
	if err != nil {
		return api.Stored{}, err
	}
	found, unlock, err := f.claimName(ctx, req, path)
	if err != nil {
		return api.Stored{}, err
	}
	defer unlock()
	if node, known := others.node(found.SentTo); known && found.Vat == "" && node.client != nil && node.client.Down() == nil {
		found.holder = &node
	}

	var stored api.Stored
	switch {
	case found.holder != nil && req.Local:
		err = api.Errorf(api.CodeExists, "%q is already on node %s; choose another name, or overwrite it without --local", path, found.holder.Name)
	case found.holder != nil: // which refuses, or overwrites in place
		stored, err = putThere(ctx, *found.holder, req, objects.ForcedVat{}, data)
	case found.Vat == "" && streamVat != nil && !req.Local:
		stored, err = putThere(ctx, streamVat.Owner, req, objects.ForcedVat{}, data)
	case found.Vat != "" || req.Local || req.Stream != "":
		stored, err = f.Objects.Put(ctx, req, objects.ForcedVat{}, data)
	default:
		stored, err = f.putByPlan(ctx, s, class, req, data)
	}
	if err == nil && stored.Node != f.Vats.Node {
		f.sent.put(path, stored.Node, route.MemoryWait)
	}
	stored.Missing = found.missing
	return stored, err
}

// claimName locks a name here and then asks every node about it. Of two puts that
// enter at different nodes, at least one so sees the other, and steps back.
func (f *Fleet) claimName(ctx context.Context, req api.PutRequest, path string) (search, func(), error) {
	for start := time.Now(); time.Since(start) < objects.NameWait; {
		unlock, err := f.writing.Lock(ctx, path)
		if err != nil {
			return search{}, nil, err
		}
		found := f.search(ctx, findRequest{Class: req.Class, Name: api.Path(req.Name)})
		if !found.Writing {
			return found, unlock, nil
		}
		unlock()
		if !wake.After(ctx, rand.N(objects.FirstBackoff+time.Since(start)/2), nil) {
			return search{}, nil, ctx.Err()
		}
	}
	return search{}, nil, api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path)
}

// putByPlan offers an object to one vat after another, for as long as its data can be sent again.
func (f *Fleet) putByPlan(ctx context.Context, s *vats.Setup, class *config.Class, req api.PutRequest, data io.Reader) (api.Stored, error) {
	w, err := f.Objects.NewWrite(ctx, objects.Write{Setup: s, Class: class, Bytes: req.Size}, class.Name+"/"+req.Name, "")
	if err != nil {
		return api.Stored{}, err
	}
	w.Path, w.Remote = class.Name+"/"+req.Name, func() []rules.TargetFacts { return f.remoteTargets(ctx, w, false) }
	replay, said := peer.NewReplay(data, replayBytes), map[string]error{}
	var stored api.Stored
	var final error
	charge, err := f.Objects.Choose(ctx, w, func(t rules.Target) (err error) {
		if before := said[t.Name]; before != nil && !route.HasCode(before, objects.CodeBusy) {
			return before
		}
		var v *RemoteVat
		if !t.Remote {
			stored, err = f.Objects.Put(ctx, req, objects.ForcedVat{Vat: t.Name, Insist: true}, replay)
		} else if v, err = f.openVat(t.Name, w.Bytes); err == nil {
			stored, err = putThere(ctx, v.Owner, req, forcedTo(t), replay)
		}
		said[t.Name] = err
		if err != nil && (route.HasCode(err, api.CodeExists) || !replay.Rewind()) {
			final, err = err, nil // no other vat can help
		}
		return err
	})
	charge.Correct(stored.Bytes)
	charge.End(final == nil)
	return stored, cmp.Or(err, final)
}

func putThere(ctx context.Context, node Node, req api.PutRequest, at objects.ForcedVat, data io.Reader) (api.Stored, error) {
	query := url.Values{"class": {req.Class}, "name": {req.Name}, "vat": {at.Vat}, "insist": {fmt.Sprint(at.Insist)}, "stream": {req.Stream},
		"size": {fmt.Sprint(req.Size)}, "overwrite": {fmt.Sprint(req.Overwrite)}}
	stored, err := Upload(ctx, node, putRoute, query, data)
	if broken, ok := errors.AsType[peer.SourceError](err); ok {
		err = api.Errorf(api.CodeBadRequest, "the data broke off, so nothing was stored: %v", broken)
	}
	return stored, err
}

// putForPeer is the other end of putThere.
func (f *Fleet) putForPeer(ctx context.Context, query url.Values, data io.Reader) (api.Stored, error) {
	size, err := strconv.ParseInt(query.Get("size"), 10, 64)
	if err != nil {
		return api.Stored{}, api.Errorf(api.CodeBadRequest, "size: %v", err)
	}
	req := api.PutRequest{Class: query.Get("class"), Name: query.Get("name"), Size: size,
		Overwrite: query.Get("overwrite") == "true", Stream: query.Get("stream")}
	return f.Objects.Put(ctx, req, objects.ForcedVat{Vat: query.Get("vat"), Insist: query.Get("insist") == "true"}, data)
}

// list pages through the nodes by name. Its cursor is "node/vat/path".
func (f *Fleet) list(ctx context.Context, req api.ListRequest) (api.Listing, error) {
	if server.FromPeer(ctx) { // that node does the paging, and has taken its part off the cursor
		return f.Objects.List(ctx, req)
	}
	out := api.Listing{Objects: []api.Object{}}
	if req.Class != "" {
		if _, err := f.Vats.Current().ClassFor(ctx, req.Class); err != nil {
			return out, err
		}
	}
	nodes := []Node{{Node: cluster.Node{Name: f.Vats.Node}}}
	if v := f.Peers.RemoteVat(ctx, req.Vat); v != nil {
		nodes[0] = v.Owner
	} else if req.Vat == "" {
		nodes = append(nodes, f.Peers.For(ctx).Nodes...)
		slices.SortFunc(nodes, func(a, b Node) int { return strings.Compare(a.Name, b.Name) })
	}
	if req.Limit <= 0 || req.Limit > objects.MaxPage {
		req.Limit = objects.MaxPage
	}
	afterNode, after, _ := strings.Cut(string(req.After), "/")
	for _, node := range nodes {
		part := req
		part.After, part.Limit = "", req.Limit-len(out.Objects)
		if node.Name < afterNode {
			continue
		} else if node.Name == afterNode {
			part.After = api.Path(after)
		}
		var a Answer[api.Listing]
		if node.Name != f.Vats.Node {
			a = AskAll(ctx, []Node{node}, route.List, part)[0]
		} else if a.Out, a.Err = f.Objects.List(ctx, part); a.Err != nil {
			return out, a.Err
		}
		out.Objects, out.Missing = append(out.Objects, a.Out.Objects...), a.AddMissing(out.Missing, a.Out.Missing...)
		if a.Out.Next != "" {
			out.Next = api.Path(node.Name) + "/" + a.Out.Next
			break
		}
	}
	return out, ctx.Err()
}
