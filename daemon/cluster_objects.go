package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// replayBytes is how much of a put is kept, to be sent elsewhere if a node fails
// under it. Beyond that the client has to send it again.
const replayBytes = 4 << 20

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
}

// findHere looks in the order in which a put leaves its traces, so that it cannot slip between them.
func (n *Node) findHere(_ context.Context, req findRequest) (finding, error) {
	s, path := n.current(), req.Class+"/"+string(req.Name)
	if err := vat.CheckPath(path); err != nil {
		return finding{}, api.Errorf(api.CodeBadRequest, "%v", err)
	}
	out := finding{Writing: n.cluster.writing.taken(path) || n.names.taken(path), SentTo: n.cluster.sent.node(path)}
	k, f, found := s.find(path)
	if !found && req.ToRead {
		k, f, found = s.locate(req.Class, string(req.Name))
	}
	if found {
		out.Vat, out.Modified = k.Name(), f.Modified
	} else if req.Why {
		if d, logged, _ := n.lastDecision("", path); logged {
			out.Gone = &d
		}
	}
	return out, nil
}

// A search is what all nodes know of a name.
type search struct {
	finding            // of the newest copy; Writing, SentTo and Gone are from any node
	holder  *otherNode // nil if that copy is here, or there is none
	missing []string
	trouble error // why one of those did not answer
}

func (n *Node) search(ctx context.Context, req findRequest) search {
	answers := askAll[finding](server.AsNode(ctx), n.othersFor(ctx).nodes, "/v1/peer/find", req, memoryWait)
	// This node last: it then sees what another has finished sending to it meanwhile.
	var out search
	out.finding, _ = n.findHere(ctx, req) // the caller has checked the name
	out.Writing = false                   // this node's puts wait for each other
	for _, a := range answers {
		out.missing, out.trouble = a.missing(out.missing, nil), cmp.Or(a.err, out.trouble)
		out.Writing, out.SentTo = out.Writing || a.out.Writing, cmp.Or(a.out.SentTo, out.SentTo)
		if a.out.Vat != "" && (out.Vat == "" || a.out.Modified > out.Modified) {
			out.Vat, out.Modified, out.holder = a.out.Vat, a.out.Modified, &a.node
		}
		if d := a.out.Gone; d != nil && (out.Gone == nil || d.Time.After(out.Gone.Time)) {
			out.Gone = d
		}
	}
	return out
}

// getAnywhere reads the newest copy of an object from whichever node has it.
func (n *Node) getAnywhere(ctx context.Context, req api.GetRequest) (server.Object, error) {
	if len(n.othersFor(ctx).nodes) == 0 {
		return n.get(ctx, req)
	}
	class, path, err := n.current().objectFor(ctx, req.Class, req.Name)
	if err != nil {
		return server.Object{}, err
	}
	streamVat, err := n.streamElsewhere(ctx, req.Stream, false)
	if err != nil {
		return server.Object{}, err
	} else if streamVat == nil {
		if _, err := n.streamFor(req.Stream, class); err != nil {
			return server.Object{}, err
		}
	}
	var found search
	// Twice, since a move can take it from a node not yet asked to one already asked.
	for _, last := range []bool{false, true} {
		if found = n.search(ctx, findRequest{Class: req.Class, Name: api.Path(req.Name), ToRead: true, Why: last}); found.Vat == "" {
			continue
		}
		object, err := n.getFrom(ctx, found, streamVat, req)
		if last || !hasCode(err, api.CodeNotFound) {
			return object, err
		}
	}
	if found.trouble != nil {
		return server.Object{}, notOnThoseAsked(path, found.missing, found.trouble)
	}
	return server.Object{}, notFound(req.Class, path, found.Gone)
}

func (n *Node) getFrom(ctx context.Context, found search, streamVat *remoteVat, req api.GetRequest) (server.Object, error) {
	if (streamVat == nil) != (found.holder == nil) || streamVat != nil && streamVat.owner.Name != found.holder.Name {
		req.Stream = "" // on any node but the stream's, the read is undeclared
	}
	if found.holder == nil {
		return n.get(ctx, req)
	}
	query := url.Values{}
	if req.Stream != "" {
		query.Set("stream", req.Stream)
	}
	file, err := peer.Open(ctx, found.holder.client, "/v1/objects/"+req.Class+"/"+req.Name, query)
	return server.Object{ReadSeekCloser: file, Modified: time.Unix(0, found.Modified)}, err
}

// putAnywhere stores an object on the vat that the plan picks, on whichever node.
func (n *Node) putAnywhere(ctx context.Context, req api.PutRequest, data io.Reader) (api.Stored, error) {
	others, s := n.othersFor(ctx), n.current()
	if n.cluster == nil || server.FromPeer(ctx) {
		return n.put(ctx, req, aim{}, data)
	}
	class, path, err := s.objectFor(ctx, req.Class, req.Name)
	if err != nil {
		return api.Stored{}, err
	}
	streamVat, err := n.streamElsewhere(ctx, req.Stream, false)
	if err != nil {
		return api.Stored{}, err
	}
	found, unlock, err := n.claimName(ctx, req, path)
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
		stored, err = n.putThere(ctx, *found.holder, req, aim{}, data)
	case found.Vat == "" && streamVat != nil && !req.Local:
		stored, err = n.putThere(ctx, streamVat.owner, req, aim{}, data)
	case found.Vat != "" || req.Local || req.Stream != "":
		stored, err = n.put(ctx, req, aim{}, data)
	default:
		stored, err = n.putByPlan(ctx, s, class, req, data)
	}
	if err == nil && stored.Node != n.name {
		n.cluster.sent.add(path, stored.Node)
	}
	stored.Missing = found.missing
	return stored, err
}

// claimName locks a name here and then asks every node about it. Of two puts that
// enter at different nodes, at least one so sees the other, and steps back.
func (n *Node) claimName(ctx context.Context, req api.PutRequest, path string) (search, func(), error) {
	for start := time.Now(); time.Since(start) < nameWait; {
		unlock, err := n.cluster.writing.lock(ctx, path)
		if err != nil {
			return search{}, nil, err
		}
		found := n.search(ctx, findRequest{Class: req.Class, Name: api.Path(req.Name)})
		if !found.Writing {
			return found, unlock, nil
		}
		unlock()
		select {
		case <-ctx.Done():
			return search{}, nil, ctx.Err()
		case <-time.After(rand.N(10*time.Millisecond + time.Since(start)/2)):
		}
	}
	return search{}, nil, api.Errorf(api.CodeUnavailable, "%q is being written by another caller", path)
}

// putByPlan offers an object to one vat after another, for as long as its data can be sent again.
func (n *Node) putByPlan(ctx context.Context, s *setup, class *config.Class, req api.PutRequest, data io.Reader) (api.Stored, error) {
	w, err := n.newWrite(class, req.Size, "")
	if err != nil {
		return api.Stored{}, err
	}
	w.reach = reachAll
	replay, said := peer.NewReplay(data, replayBytes), map[string]error{}
	var stored api.Stored
	var final error
	_, d, err := n.choose(ctx, s, w, func(t target) (err error) {
		if before := said[t.name]; before != nil && !hasCode(before, codeReluctant) {
			return before
		} else if t.remote == nil {
			stored, err = n.put(ctx, req, aim{t.name, true}, replay)
		} else if err = t.remote.closed(w.bytes); err == nil {
			stored, err = n.putThere(ctx, t.remote.owner, req, aim{t.name, t.insist}, replay)
		}
		if said[t.name] = err; err != nil && (hasCode(err, api.CodeExists) || !replay.Rewind()) {
			final, err = err, nil // no other vat can help
		}
		return err
	})
	d.correct(stored.Bytes)
	return stored, cmp.Or(err, final)
}

func (n *Node) putThere(ctx context.Context, node otherNode, req api.PutRequest, at aim, data io.Reader) (api.Stored, error) {
	query := url.Values{"class": {req.Class}, "name": {req.Name}, "vat": {at.Vat}, "insist": {fmt.Sprint(at.Insist)}, "stream": {req.Stream},
		"size": {fmt.Sprint(req.Size)}, "overwrite": {fmt.Sprint(req.Overwrite)}}
	stored, err := peer.Upload[api.Stored](ctx, node.client, "/v1/peer/put", query, data)
	if broken, ok := errors.AsType[peer.SourceError](err); ok {
		err = api.Errorf(api.CodeBadRequest, "the data broke off, so nothing was stored: %v", broken)
	}
	return stored, err
}

// putForPeer is the other end of putThere.
func (n *Node) putForPeer(r *http.Request, body io.Reader) (api.Stored, error) {
	query := r.URL.Query()
	size, err := strconv.ParseInt(query.Get("size"), 10, 64)
	if err != nil {
		return api.Stored{}, api.Errorf(api.CodeBadRequest, "size: %v", err)
	}
	req := api.PutRequest{Class: query.Get("class"), Name: query.Get("name"), Size: size,
		Overwrite: query.Get("overwrite") == "true", Stream: query.Get("stream")}
	return n.put(r.Context(), req, aim{query.Get("vat"), query.Get("insist") == "true"}, peer.Verified(r, body))
}

func (l *nameLocks) taken(path string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held[path] != nil
}

// recentPuts remembers where this node has sent objects, for at least as long as
// a search takes. Or a search could ask the owner before a put, and this node after.
type recentPuts struct {
	mu           sync.Mutex
	newer, older map[string]string
	turned       time.Time
}

func (r *recentPuts) turnLocked() {
	if age := time.Since(r.turned); age > memoryWait {
		if r.older = r.newer; age > 2*memoryWait {
			r.older = nil
		}
		r.newer, r.turned = map[string]string{}, time.Now()
	}
}

func (r *recentPuts) add(path, node string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.turnLocked()
	r.newer[path] = node
}

func (r *recentPuts) node(path string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.turnLocked()
	return cmp.Or(r.newer[path], r.older[path])
}
