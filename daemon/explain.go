package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// resolve turns a caller's path into one within the vats, and the vats it may be on.
func (s *setup) resolve(given api.Path) ([]localVat, string, error) {
	keepers, path := s.keepers, strings.TrimSuffix(string(given), "/")
	if filepath.IsAbs(string(given)) {
		var found bool
		if keepers, path, found = s.vatOf(filepath.Clean(string(given))); !found {
			return nil, "", api.Errorf(api.CodeNotFound, "%q is in none of node %s's vats", given, s.Node.Name)
		} else if path == "" {
			return nil, "", api.Errorf(api.CodeBadRequest, "%q is a whole vat; name a file or directory in it", given)
		}
	}
	if err := vat.CheckPath(path); err != nil {
		return nil, "", api.Errorf(api.CodeBadRequest, "%v", err)
	}
	return keepers, path, nil
}

func (s *setup) vatOf(absolute string) ([]localVat, string, bool) {
	for _, follow := range []bool{false, true} {
		for i, k := range s.keepers {
			root := k.Path()
			if follow && k.BlockedFor() < sluggish {
				root, _ = filepath.EvalSymlinks(root)
			}
			if root != "" && vat.Within(absolute, root) {
				return s.keepers[i : i+1], strings.TrimPrefix(absolute[len(root):], "/"), true
			}
		}
	}
	return nil, "", false
}

func (n *Node) explain(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	s := n.current()
	keepers, path, err := s.resolve(req.Path)
	if err != nil {
		return api.Explanation{}, err
	}
	var failed error
	for _, k := range keepers {
		in, err := k.Inspect(ctx, path)
		if err == nil {
			return n.explainPresent(s, k, in), nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			failed = err
		}
	}
	only := ""
	if len(keepers) == 1 {
		only = keepers[0].Name()
	}
	d, found, err := n.lastDecision(only, path)
	if err != nil || !found {
		return api.Explanation{}, cmp.Or[error](err, failed,
			api.Errorf(api.CodeNotFound, "there is no file %q, and vatd's log of its last %d decisions does not mention it; an object's path is CLASS/NAME", req.Path, s.Node.LogEntries))
	}
	name := objectName(store.File{Path: path, Label: store.Label{Class: d.Class}})
	return api.Explanation{
		Object: api.Object{Class: d.Class, Name: api.Path(name), Vat: d.Vat, Node: n.name, Path: d.Path, Allocated: d.Bytes, Value: d.Value,
			Written: d.Time.Add(-time.Duration(d.Age * float64(time.Second)))},
		Age: d.Age, Protected: []string{}, Decision: &d,
	}, nil
}

func (n *Node) explainPresent(s *setup, k localVat, in keeper.Inspection) api.Explanation {
	now, status := n.clock.Now(), k.Status()
	out := api.Explanation{Object: s.object(k, in.File, now), Present: true, Protected: in.Protected, Waterline: status.Waterline}
	out.Age = max(now.Sub(out.Written).Seconds(), 0)
	class, hold := s.Class(in.Class), in.Hold.Hold
	if class == nil || hold != nil && hold.Until.IsZero() {
		return out
	}
	out.Expired = class.Expired(now.Sub(out.Written))
	if status.State == api.StateNeedsConfirm {
		out.Protected = append(out.Protected, "nothing is deleted from its vat until 'vatctl confirm "+k.Name()+"'")
	}
	if lifetime := class.Lifetime(out.Waterline); lifetime < retention.Forever/2 {
		out.Expected = latest(out.Written.Add(lifetime), now.UTC())
		if hold != nil {
			out.Expected = latest(out.Expected, hold.Until)
		}
	}
	return out
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (n *Node) describeDecision(d store.Decision) api.Decision {
	root := ""
	if k, found := n.current().keeper(d.Vat); found {
		root = k.Path()
	}
	return keeper.Explain(d, root)
}

// lastDecision finds what last happened to a path, on the named vat or on any.
func (n *Node) lastDecision(vat, path string) (api.Decision, bool, error) {
	found, err := n.store.Decisions(path, 1, func(d store.Decision) bool { return d.Path == path && (vat == "" || d.Vat == vat) })
	if len(found) == 0 {
		return api.Decision{}, false, err
	}
	return n.describeDecision(found[0]), true, err
}

func (n *Node) decisions(_ context.Context, req api.DecisionsRequest) (api.Decisions, error) {
	n.flushRefusals()
	found, err := n.store.Decisions("", min(cmp.Or(max(req.Limit, 0), 100), 200_000), func(d store.Decision) bool {
		return cmp.Or(req.Vat, d.Vat) == d.Vat && cmp.Or(req.Class, d.Class) == d.Class && cmp.Or(string(req.Action), d.Action) == d.Action
	})
	out := api.Decisions{Decisions: make([]api.Decision, len(found))}
	for i, d := range found {
		out.Decisions[i] = n.describeDecision(d)
	}
	return out, err
}
