package fleet

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"net/url"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

// A read is a get that has been checked.
type read struct {
	api.GetRequest
	path string
	// stream is set if the named stream is on this node, and streamVat if it is on another.
	// On any node but the stream's, the read is undeclared.
	stream    *streams.Entry
	streamVat *RemoteVat
}

// Get opens the newest version of an object, on whichever node has it, or says why that is not known.
func (f *Fleet) Get(ctx context.Context, req api.GetRequest) (server.Object, error) {
	class, path, err := f.Vats.Current().ObjectFor(ctx, req.Class, req.Name)
	if err != nil {
		return server.Object{}, err
	}
	f.awaitJoining(ctx)
	r := read{GetRequest: req, path: path}
	r.streamVat, err = f.streamElsewhere(ctx, req.Stream, req.Vat != "")
	if err == nil && r.streamVat == nil {
		r.stream, err = f.Streams.Use(req.Stream, class)
	}
	if err != nil {
		return server.Object{}, err
	}
	if req.Vat != "" && (req.AllowStale || f.Versions.missesNothing(ctx, req.Vat)) {
		object, err := f.openOn(ctx, r, req.Vat)
		if err == nil || req.AllowStale {
			return object, err
		}
		f.remote.streamVats.forget(req.Stream)
	}
	return f.searchAndOpen(ctx, r)
}

// openOn opens the copy on one vat, and asks no other.
func (f *Fleet) openOn(ctx context.Context, r read, vat string) (server.Object, error) {
	if v := f.Peers.RemoteVat(ctx, vat); v != nil {
		return openThere(ctx, r, holder{v.Owner, true}, vat)
	}
	k, err := f.Vats.Current().Require(vat)
	if err != nil {
		return server.Object{}, err
	}
	c, found := f.Objects.Holdings(ctx, []vats.Vat{k}, r.Class, r.Name, true).On(vat)
	var object server.Object
	if found {
		object, err = f.Objects.Open(ctx, c, r.Class, r.stream)
	}
	if !found || errors.Is(err, fs.ErrNotExist) {
		err = api.Errorf(api.CodeNotFound, "there is no %q on vat %s", r.path, vat)
	}
	return object, err
}

func openThere(ctx context.Context, r read, node holder, vat string) (server.Object, error) {
	if node.client == nil {
		return server.Object{}, node.noAddress()
	}
	query := url.Values{}
	if node.keepsNotes {
		query = url.Values{"vat": {vat}, "allow_stale": {"true"}}
	}
	if r.streamVat != nil && r.streamVat.Owner.Name == node.Name {
		query.Set("stream", r.Stream)
	}
	file, err := peer.Open(ctx, node.client, route.Objects.Path+r.path, query)
	if err != nil {
		return server.Object{}, err
	}
	return server.Object{ReadSeekCloser: file, Modified: file.Modified()}, nil
}

// openTries is how often a copy may be gone by the time that it is opened.
const openTries = 8

// searchAndOpen searches again for as long as a put or a move keeps the answer from being clear.
func (f *Fleet) searchAndOpen(ctx context.Context, r read) (server.Object, error) {
	for start, try := time.Now(), 1; ; try++ {
		found := f.Finder.search(ctx, findRequest{Class: r.Class, Name: api.Path(r.Name), ToRead: true, Why: try > 1})
		err := f.Versions.vouch(ctx, r, &found)
		switch {
		case err == nil:
			object, err := f.open(ctx, r, &found)
			if !errors.Is(err, fs.ErrNotExist) && !route.HasCode(err, api.CodeNotFound) {
				return object, err
			} else if try >= openTries {
				return object, found.whyAbsent(r)
			}
		case errors.Is(err, errChanging):
			if !backOff(ctx, start) {
				return server.Object{}, api.Errorf(api.CodeUnavailable, "%q is being written or moved, and it is not yet known which copy is the newest; try again", r.path)
			}
		case try > 1 || found.Current != nil: // a put that began during the first search may have blurred it
			return server.Object{}, err
		}
	}
}

func (f *Fleet) open(ctx context.Context, r read, found *search) (server.Object, error) {
	if c, local := found.here.On(found.Current.Vat); local {
		return f.Objects.Open(ctx, c, r.Class, r.stream)
	}
	return openThere(ctx, r, found.holders[found.Current.Vat], found.Current.Vat)
}

// whyAbsent is the answer for an object of which no current copy was found.
func (s *search) whyAbsent(r read) error {
	switch {
	case s.trouble != nil:
		return notOnThoseAsked(r.path, s.missing, s.trouble)
	case len(s.Latest) == 1 && s.missed(s.Latest[0].Vat):
		return api.Errorf(api.CodeUnavailable, "the newest version of %q is on vat %s, which cannot be reached", r.path, s.Latest[0].Vat)
	case len(s.Older) > 0:
		return api.Errorf(api.CodeNotFound, "%q is gone; vat %s has only an older version, which --allow-stale reads", r.path, s.Older[0].Vat)
	case s.gone != nil:
		return api.Errorf(api.CodeNotFound, "%q is gone: %s at %s, as %s", r.path, s.gone.Action, s.gone.Time.Format(time.RFC3339), s.gone.Reason)
	}
	return api.Errorf(api.CodeNotFound, "there is no %q; 'vatctl ls %s' lists the class", r.path, r.Class)
}

// backOff pauses for a random while that grows with the time since start. It reports whether to try again.
func backOff(ctx context.Context, start time.Time) bool {
	waited := time.Since(start)
	return waited < objects.NameWait && wake.After(ctx, rand.N(objects.FirstBackoff+waited/2), nil)
}
