package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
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
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/server"
)

const (
	// replayBytes is how much of a put is kept, to be sent elsewhere if a node fails
	// under it. Beyond that the client has to send it again.
	replayBytes = 4 << 20
)

// put stores an object on the vat that the plan picks, on whichever node, or in the place of its last version.
func (f *Fleet) put(ctx context.Context, req api.PutRequest, data io.Reader) (api.Stored, error) {
	if req.Unique && req.Overwrite {
		return api.Stored{}, api.Errorf(api.CodeBadRequest, "a unique name has nothing to overwrite; give only one of the two")
	}
	f.awaitJoining(ctx)
	if req.Overwrite && f.Versions.knowsNobody() {
		return api.Stored{}, api.Errorf(api.CodeUnavailable, "nothing can be overwritten until etcd has said which other nodes there are; try again later, or choose a new name")
	}
	s := f.Vats.Current()
	leavesNoCopy := !req.Overwrite || len(s.Keepers) == 1 && len(objects.Adopters(s.Keepers, req.Class, req.Name)) == 0
	if len(f.Peers.For(ctx).Nodes) == 0 && leavesNoCopy && f.Objects.InOrder(ctx, req.Class+"/"+req.Name) {
		stored, err := f.Objects.Put(ctx, req, objects.ForcedVat{}, data) // which looks on every vat itself
		if err == nil && !req.Unique && f.Versions.knowsNobody() {
			stored.Missing = []string{missingEtcd}
		}
		return stored, err
	}
	class, path, err := s.ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return api.Stored{}, err
	}
	streamVat, err := f.streamElsewhere(ctx, req.Stream, req.Unique)
	if err != nil {
		return api.Stored{}, err
	}
	putNew := func() (api.Stored, error) {
		switch {
		case streamVat != nil && !req.Local:
			return putThere(ctx, streamVat.Owner, req, objects.ForcedVat{}, data)
		case req.Local || req.Stream != "" || len(f.Peers.For(ctx).Nodes) == 0:
			return f.Objects.Put(ctx, req, objects.ForcedVat{}, data)
		}
		return f.putByPlan(ctx, s, class, req, data)
	}
	if req.Unique {
		stored, err := putNew()
		if err != nil {
			f.remote.streamVats.forget(req.Stream)
		}
		if streamVat != nil && route.HasCode(err, api.CodeNotFound) {
			err = api.Errorf(api.CodeUnavailable, "%v; it may be on another node by now, so try again", err)
		}
		return stored, err
	}
	for start := time.Now(); ; {
		stored, err := f.putOnce(ctx, req, data, putNew)
		if !errors.Is(err, errChanging) && !route.HasCode(err, objects.CodeMoved) { // neither has read any data
			return stored, err
		} else if !backOff(ctx, start) {
			return api.Stored{}, cmp.Or[error](ctx.Err(), api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path))
		}
	}
}

// putOnce locks a name here and then asks every node about it. Of two puts that
// enter at different nodes, at least one so sees the other, and steps back.
func (f *Fleet) putOnce(ctx context.Context, req api.PutRequest, data io.Reader, putNew func() (api.Stored, error)) (stored api.Stored, err error) {
	name := findRequest{Class: req.Class, Name: api.Path(req.Name), ToRead: req.Overwrite && objects.MayBeAdopted(req.Class, req.Name)}
	unlock, err := f.Finder.writing.Lock(ctx, name.path())
	if err != nil {
		return stored, err
	}
	defer unlock()
	found := f.Finder.search(ctx, name)
	if found.writing {
		return stored, errChanging
	}
	note, err := f.Versions.beginNote(ctx, req, &found)
	if err != nil {
		return stored, err
	}
	defer note.end(f.Versions)
	if old := found.target(); old == nil {
		stored, err = putNew()
	} else if node, remote := found.holders[old.Vat]; !remote { // which refuses, or overwrites in place
		stored, err = f.Objects.Put(ctx, req, objects.ForcedVat{Replace: old.Vat}, data)
	} else if req.Local {
		err = api.Errorf(api.CodeExists, "%q is already on node %s; choose another name, or overwrite it without --local", name.path(), node.Name)
	} else {
		stored, err = putThere(ctx, node.Node, req, objects.ForcedVat{Replace: old.Vat}, data)
	}
	if err != nil {
		return stored, err
	}
	if stored.Node != f.Vats.Node {
		f.Finder.sent.put(name.path(), stored.Node, route.MemoryWait)
	}
	stored.Missing = found.missing
	return stored, note.write(ctx, f.Versions, &found, stored)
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
		"replace": {at.Replace}, "size": {fmt.Sprint(req.Size)}, "overwrite": {fmt.Sprint(req.Overwrite)}}
	sent := &endWatcher{data: data}
	stored, err := Upload(ctx, node, putRoute, query, sent)
	if broken, ok := errors.AsType[peer.SourceError](err); ok {
		err = api.Errorf(api.CodeBadRequest, "the data broke off, so nothing was stored: %v", broken)
	} else if req.Overwrite && sent.ended && route.HasCode(err, api.CodeUnavailable) {
		// Clients repeat what is unavailable. Stored a second time, it could undo an overwrite that came in between.
		err = api.Errorf(api.CodeFailed, "it may or may not have been stored; read it to find out, or put it again: %v", err)
	}
	return stored, err
}

// An endWatcher notes whether data has been read to its end.
type endWatcher struct {
	data  io.Reader
	ended bool
}

func (w *endWatcher) Read(p []byte) (int, error) {
	n, err := w.data.Read(p)
	w.ended = errors.Is(err, io.EOF)
	return n, err
}

// putForPeer is the other end of putThere.
func (f *Fleet) putForPeer(ctx context.Context, query url.Values, data io.Reader) (api.Stored, error) {
	size, err := strconv.ParseInt(query.Get("size"), 10, 64)
	if err != nil {
		return api.Stored{}, api.Errorf(api.CodeBadRequest, "size: %v", err)
	}
	req := api.PutRequest{Class: query.Get("class"), Name: query.Get("name"), Size: size,
		Overwrite: query.Get("overwrite") == "true", Stream: query.Get("stream")}
	return f.Objects.Put(ctx, req, objects.ForcedVat{Vat: query.Get("vat"), Insist: query.Get("insist") == "true", Replace: query.Get("replace")}, data)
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
