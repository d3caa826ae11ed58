package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// find returns the vat that has a file at path. If writers have put one on
// several, the newest wins.
func (s *setup) find(path string) (holder localVat, file store.File, found bool) {
	for _, k := range s.keepers {
		if f, has := k.Find(path); has && (!found || f.Modified > file.Modified) {
			holder, file, found = k, f, true
		}
	}
	return holder, file, found
}

// locate finds an object: in its class's directory, or else under the path that
// it has in an adopted tree or kept when it was reclassified.
func (s *setup) locate(class, name string) (localVat, store.File, bool) {
	k, f, found := s.find(class + "/" + name)
	if !found && vat.CheckPath(name) == nil {
		k, f, found = s.find(name)
		found = found && f.Class == class
	}
	return k, f, found
}

func (n *Node) get(ctx context.Context, req api.GetRequest) (server.Object, error) {
	s := n.current()
	class, path, err := s.objectFor(ctx, req.Class, req.Name)
	if err != nil {
		return server.Object{}, err
	}
	stream, err := n.streamFor(req.Stream, class)
	if err != nil {
		return server.Object{}, err
	}
	// Twice, since a move can take it from a vat not yet asked to one already asked.
	for range 2 {
		k, f, found := s.locate(class.Name, req.Name)
		if !found {
			continue
		}
		file, err := s.openObject(ctx, k, f)
		if err == nil {
			return server.Object{ReadSeekCloser: n.serve(ctx, file, k, cmp.Or(f.Class, class.Name), f.Path, stream), Modified: time.Unix(0, f.Modified)}, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			return server.Object{}, err
		}
	}
	if d, found, _ := n.lastDecision("", path); found {
		return server.Object{}, notFound(class.Name, path, &d)
	}
	return server.Object{}, notFound(class.Name, path, nil)
}

// notFound says what became of an object, if that is known.
func notFound(class, path string, d *api.Decision) error {
	if d != nil {
		return api.Errorf(api.CodeNotFound, "%q is gone: %s at %s, as %s", path, d.Action, d.Time.Format(time.RFC3339), d.Reason)
	}
	return api.Errorf(api.CodeNotFound, "there is no %q; 'vatctl ls %s' lists the class", path, class)
}

func (s *setup) openObject(ctx context.Context, k localVat, f store.File) (*os.File, error) {
	if f.Class != "" { // it may have been reclassified into one that the caller is kept out of
		if _, err := s.classFor(ctx, f.Class); err != nil {
			return nil, err
		}
	}
	v, err := k.Open()
	if err != nil {
		return nil, err
	}
	defer v.Close()
	return s.openAs(ctx, v, f.Path)
}
