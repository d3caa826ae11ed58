package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// MaxPage is the most objects in one page of a listing.
const MaxPage = 10_000

// A Copy is a file on one of this node's vats.
type Copy struct {
	Vat  vats.Vat
	File store.File
}

// Find returns the file at path. If writers have put one on several vats, the newest wins.
func Find(s *vats.Setup, path string) (newest Copy, found bool) {
	for _, k := range s.Keepers {
		f, has := k.Find(path)
		if has && (!found || f.Modified > newest.File.Modified) {
			newest, found = Copy{k, f}, true
		}
	}
	return newest, found
}

// Open opens a copy for the caller of get, who named the class. stream may be nil.
func (o *Local) Open(ctx context.Context, c Copy, class string, stream *streams.Entry) (server.Object, error) {
	s, asked := o.Vats.Current(), o.Clock.Now()
	class = cmp.Or(c.File.Class, class) // it may have been reclassified into one that the caller is kept out of
	if _, err := s.ClassFor(ctx, class); err != nil {
		return server.Object{}, err
	}
	v, err := c.Vat.Open()
	if err != nil {
		return server.Object{}, err
	}
	defer v.Close()
	file, err := s.Rights.Open(ctx, v, c.File.Path)
	if errors.Is(err, vat.ErrBusy) {
		return server.Object{}, api.Errorf(api.CodeUnavailable, "another program has a lease on %q, and has not let go; try again", c.File.Path)
	} else if err != nil {
		return server.Object{}, err
	}
	var admitted int64
	if stream != nil && stream.Vat == c.Vat.Name() {
		admitted = stream.Request()
	}
	disk := c.Vat.Gate().Reader(ctx, file, c.File.Size, admitted)
	served := &servedFile{file: file, cursor: cursor{disk: disk}, done: c.Vat.Meter().Own(c.File.Path)}
	kind := readload.Kind{Class: class, Band: readload.BandOf(asked.Sub(time.Unix(0, c.File.Written)))}
	served.Transfer = o.Streams.Transfer(ctx, &served.cursor, c.Vat.Keeper, kind, false, stream, asked)
	return server.Object{ReadSeekCloser: served, Modified: time.Unix(0, c.File.Modified)}, nil
}

func objectName(f store.File) string {
	if name, inside := strings.CutPrefix(f.Path, f.Class+"/"); inside {
		return name
	}
	return f.Path
}

func describe(s *vats.Setup, k vats.Vat, f store.File, now time.Time) api.Object {
	o := api.Object{Class: f.Class, Name: api.Path(objectName(f)), Vat: k.Name(), Node: s.Node.Name, Path: api.Path(k.Path() + "/" + f.Path),
		Bytes: f.Size, Allocated: f.Bytes, Written: time.Unix(0, f.Written).UTC(), Held: f.Held}
	if class := s.Class(f.Class); class != nil {
		o.Value = class.Curve.Value(now.Sub(o.Written))
	}
	return o
}

// List pages through the vats by name. Its cursor is "vat/path".
func (o *Local) List(ctx context.Context, req api.ListRequest) (api.Listing, error) {
	s, out := o.Vats.Current(), api.Listing{Objects: []api.Object{}}
	keepers, err := s.Named(req.Vat)
	if err == nil && req.Class != "" {
		_, err = s.ClassFor(ctx, req.Class)
	}
	if err != nil {
		return out, err
	}
	if req.Limit <= 0 || req.Limit > MaxPage {
		req.Limit = MaxPage
	}
	caller, _ := server.CallerOf(ctx)
	admin := s.Rights.Role(caller) == server.Admin
	keep := func(f store.File) bool {
		wanted := req.Unmanaged && f.Class == "" || !req.Unmanaged && (req.Class == "" || f.Class == req.Class)
		return wanted && strings.HasPrefix(objectName(f), string(req.Prefix)) && (admin || f.Class != "" && s.Rights.MayUse(caller, f.Class))
	}
	afterVat, afterPath, _ := strings.Cut(string(req.After), "/")
	for _, k := range slices.SortedFunc(slices.Values(keepers), func(a, b vats.Vat) int { return strings.Compare(a.Name(), b.Name()) }) {
		after := ""
		if k.Name() < afterVat {
			continue
		} else if k.Name() == afterVat {
			after = afterPath
		}
		files, err := listVat(ctx, k, after, req.Limit-len(out.Objects), keep)
		if err != nil {
			out.Missing = append(out.Missing, "vat "+k.Name())
		}
		now := o.Clock.Now()
		for _, f := range files {
			out.Objects = append(out.Objects, describe(s, k, f, now))
		}
		if len(out.Objects) == req.Limit {
			out.Next = api.Path(k.Name() + "/" + files[len(files)-1].Path)
			break
		}
	}
	return out, ctx.Err()
}

func listVat(ctx context.Context, k vats.Vat, after string, limit int, keep func(store.File) bool) ([]store.File, error) {
	if after == "" {
		if err := k.CatchUp(ctx); err != nil {
			return nil, err
		}
	}
	ix, err := k.Index()
	if err != nil {
		return nil, err
	}
	return ix.List(after, limit, keep)
}

// Explain says what will become of a file on this node, or what did.
func (o *Local) Explain(ctx context.Context, req api.PathRequest) (api.Explanation, error) {
	s := o.Vats.Current()
	keepers, path, err := s.Resolve(req.Path)
	if err != nil {
		return api.Explanation{}, err
	}
	var failed error
	for _, k := range keepers {
		in, err := k.Inspect(ctx, path)
		if err == nil {
			out := o.explainPresent(s, k, in)
			out.Decision = o.lastMove(k.Name(), in.File)
			return out, nil
		} else if errors.Is(err, keeper.ErrIsDir) {
			return o.explainDir(ctx, path), nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			failed = err
		}
	}
	only := ""
	if len(keepers) == 1 {
		only = keepers[0].Name()
	}
	d, err := o.LastDecision(only, path)
	if err != nil || d == nil {
		return api.Explanation{}, cmp.Or[error](err, failed,
			api.Errorf(api.CodeNotFound, "there is no file %q, and vatd's log of its last %d decisions does not mention it; an object's path is CLASS/NAME", req.Path, s.Node.LogEntries))
	}
	name := objectName(store.File{Path: path, Label: store.Label{Class: d.Class}})
	return api.Explanation{
		Object: api.Object{Class: d.Class, Name: api.Path(name), Vat: d.Vat, Node: o.Vats.Node, Path: d.Path, Allocated: d.Bytes, Value: d.Value,
			Written: d.Time.Add(-time.Duration(d.Age * float64(time.Second)))},
		Age: d.Age, Protected: []string{}, Decision: d,
	}, nil
}

// LastDecision finds the newest entry of the log on a path, or on the bundle that it was in.
func (o *Local) LastDecision(vat, path string) (*api.Decision, error) {
	d, err := o.Decisions.Last(vat, path)
	if bundle := rules.KinshipOf(o.Vats.Current().Config, path).Bundle; bundle != "" && err == nil {
		whole, err := o.Decisions.Last(vat, bundle)
		if whole != nil && (d == nil || whole.Time.After(d.Time)) || err != nil {
			return whole, err
		}
	}
	return d, err
}

func (o *Local) explainPresent(s *vats.Setup, k vats.Vat, in keeper.Inspection) api.Explanation {
	now, status := o.Clock.Now(), k.Status()
	out := api.Explanation{Object: describe(s, k, in.File, now), Present: true, Protected: in.Protected, Waterline: status.Waterline, Paused: !in.Deleting}
	if in.Members > 0 {
		out.PartOf, out.Members = api.Path(k.Path()+"/"+in.Object), in.Members
	}
	out.Age = max(now.Sub(out.Written).Seconds(), 0)
	class, hold := s.Class(in.Class), in.Hold.Hold
	if class == nil || in.Mixed || hold != nil && hold.Until.IsZero() {
		return out
	}
	out.Expired = class.Expired(now.Sub(out.Written))
	if status.State == api.StateNeedsConfirm {
		out.Protected = append(out.Protected, "nothing is deleted from its vat until 'vatctl confirm "+k.Name()+"'")
	} else if !in.Deleting {
		out.Protected = append(out.Protected, fmt.Sprintf("nothing is deleted from its vat while that is %s", status.State))
	}
	out.PastCap = in.PastCap
	waterline := out.Waterline
	if in.InFloor { // only max_age is in sight
		waterline = 0
	}
	if lifetime := class.Lifetime(waterline); in.Deleting && lifetime < retention.Forever/2 {
		out.Expected = vats.Later(out.Written.Add(lifetime), now.UTC())
		if in.Arrived != 0 {
			out.Expected = vats.Later(out.Expected, time.Unix(0, in.Arrived).Add(class.MinAge).UTC())
		}
		if hold != nil {
			out.Expected = vats.Later(out.Expected, hold.Until)
		}
	}
	return out
}
