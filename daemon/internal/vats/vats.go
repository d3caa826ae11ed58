// Package vats holds the configuration in force and the keepers that run under
// it, and passes on to them what an admin asks of a whole vat.
package vats

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/access"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// MaxWrite bounds the sizes that callers give, so that sums of them cannot overflow.
const MaxWrite = 1 << 60

// refreshWait is how long a status waits for the index to take in what has just been written.
const refreshWait = 500 * time.Millisecond

// A Set is the vats of one node. Install must be called before anything else.
type Set struct {
	Node     string
	Env      keeper.Env
	Draining func(vat string) bool

	current atomic.Pointer[Setup]
}

// A Setup is a configuration and the vats that run under it. It never changes: a reload makes a new one.
type Setup struct {
	*config.Config
	Rights  *access.Rights
	Keepers []Vat // in the order of Config.Vats
}

// A Vat is one of this node's vats.
type Vat struct {
	*keeper.Keeper
	Config *config.Vat
	stop   context.CancelFunc
}

// Current returns the setup in force.
func (v *Set) Current() *Setup { return v.current.Load() }

// Install puts a configuration in force. The keepers that it starts run until ctx ends.
func (v *Set) Install(ctx context.Context, cfg *config.Config, rights *access.Rights) {
	old, next := cmp.Or(v.Current(), &Setup{}), &Setup{Config: cfg, Rights: rights}
	for _, k := range old.Keepers {
		if conf := cfg.Vat(k.Name()); conf == nil || conf.Path != k.Path() {
			k.stop()
			k.AwaitStop(v.Env.Patience.Free)
			v.Env.Alerts.Drop(k.Name())
		}
	}
	for i := range cfg.Vats {
		conf := &cfg.Vats[i]
		k, running := old.Keeper(conf.Name)
		if running && k.Path() == conf.Path {
			k.Configure(cfg)
		} else {
			ctx, stop := context.WithCancel(ctx)
			k = Vat{Keeper: keeper.New(conf.Name, cfg, v.Env), stop: stop}
			k.SetDraining(v.Draining(conf.Name))
			go k.Run(ctx)
		}
		next.Keepers = append(next.Keepers, Vat{k.Keeper, conf, k.stop})
	}
	v.current.Store(next)
	v.Env.StateChanged("")
}

// AwaitStop waits for a stopped keeper to end, unless its disk has hung it.
func (k Vat) AwaitStop(patience time.Duration) {
	for k.BlockedFor() < patience {
		select {
		case <-k.Done():
			return
		case <-time.After(patience / 10):
		}
	}
}

// Keeper returns the vat of that name, if this node has it.
func (s *Setup) Keeper(name string) (Vat, bool) {
	if i := slices.IndexFunc(s.Keepers, func(k Vat) bool { return k.Name() == name }); i >= 0 {
		return s.Keepers[i], true
	}
	return Vat{}, false
}

// Require is Keeper for a name that a caller gave.
func (s *Setup) Require(name string) (Vat, error) {
	if k, found := s.Keeper(name); found {
		return k, nil
	} else if name == "" {
		return Vat{}, api.Errorf(api.CodeBadRequest, "name a vat; 'vatctl status' lists them")
	}
	return Vat{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q; 'vatctl status' lists them", s.Node.Name, name)
}

// Named returns the vat of that name, or all for "".
func (s *Setup) Named(name string) ([]Vat, error) {
	if name == "" {
		return s.Keepers, nil
	}
	k, err := s.Require(name)
	return []Vat{k}, err
}

// KnownClass is Class for a name that a caller gave.
func (s *Setup) KnownClass(name string) (*config.Class, error) {
	if class := s.Class(name); class != nil {
		return class, nil
	}
	return nil, api.Errorf(api.CodeBadRequest, "there is no class %.100q; 'vatctl status' lists them", name)
}

// ClassFor returns a class that the caller may use.
func (s *Setup) ClassFor(ctx context.Context, name string) (*config.Class, error) {
	class, err := s.KnownClass(name)
	if caller, _ := server.CallerOf(ctx); err == nil && !s.Rights.MayUse(caller, name) {
		return nil, api.Errorf(api.CodeForbidden, "uid %d may not use class %s; add it to the class's users or groups", caller.UID, name)
	}
	return class, err
}

// ObjectFor returns an object's class, which the caller may use, and its path.
func (s *Setup) ObjectFor(ctx context.Context, className, name string) (*config.Class, string, error) {
	class, err := s.ClassFor(ctx, className)
	if err != nil {
		return nil, "", err
	}
	path := class.Name + "/" + name
	return class, path, CheckPath(path)
}

// DirFor is ObjectFor for the directory that place hands out.
func (s *Setup) DirFor(ctx context.Context, className, subdir string) (*config.Class, string, error) {
	if subdir == "" {
		class, err := s.ClassFor(ctx, className)
		return class, className, err
	} else if !utf8.ValidString(subdir) {
		return nil, "", api.Errorf(api.CodeBadRequest, "subdir is not UTF-8")
	}
	return s.ObjectFor(ctx, className, subdir)
}

// CheckPath refuses a caller's path that cannot be within a vat.
func CheckPath(path string) error {
	if err := vat.CheckPath(path); err != nil {
		return api.Errorf(api.CodeBadRequest, "%v", err)
	}
	return nil
}

// Resolve turns a caller's path into one within the vats, and the vats it may be on.
func (s *Setup) Resolve(given api.Path) ([]Vat, string, error) {
	keepers, path := s.Keepers, strings.TrimSuffix(string(given), "/")
	if filepath.IsAbs(string(given)) {
		var found bool
		if keepers, path, found = s.vatOf(filepath.Clean(string(given))); !found {
			return nil, "", api.Errorf(api.CodeNotFound, "%q is in none of node %s's vats", given, s.Node.Name)
		} else if path == "" {
			return nil, "", api.Errorf(api.CodeBadRequest, "%q is a whole vat; name a file or directory in it", given)
		}
	}
	return keepers, path, CheckPath(path)
}

func (s *Setup) vatOf(absolute string) ([]Vat, string, bool) {
	for _, follow := range []bool{false, true} {
		for i, k := range s.Keepers {
			root := k.Path()
			if follow && k.BlockedFor() < keeper.SlowAfter {
				root, _ = filepath.EvalSymlinks(root)
			}
			if root != "" && vat.Within(absolute, root) {
				return s.Keepers[i : i+1], strings.TrimPrefix(absolute[len(root):], "/"), true
			}
		}
	}
	return nil, "", false
}

// Plannable reports whether a plan should give a vat data.
func Plannable(s keeper.Status) bool {
	return s.State != api.StateScanning && (s.Open || s.State == api.StateAvoided) && s.Usable > 0
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Each runs fn on the vats side by side, and returns each one's outcome in order.
func Each[T any](keepers []Vat, fn func(Vat) (T, error)) ([]T, []error) {
	results, errs := make([]T, len(keepers)), make([]error, len(keepers))
	var wg sync.WaitGroup
	for i, k := range keepers {
		wg.Go(func() { results[i], errs[i] = fn(k) })
	}
	wg.Wait()
	return results, errs
}

// Await has the vats wait side by side, for no longer than limit. What a vat
// fails to do in that time shows in its status.
func Await(ctx context.Context, keepers []Vat, limit time.Duration, wait func(*keeper.Keeper, context.Context) error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	Each(keepers, func(k Vat) (api.Empty, error) { return api.Empty{}, wait(k.Keeper, ctx) })
}

// Refresh gives the vats a moment to bring their status up to date.
func (s *Setup) Refresh(ctx context.Context) {
	Await(ctx, s.Keepers, refreshWait, (*keeper.Keeper).Refresh)
}

// changeWait is how long a reload waits for the vats to weigh the change, which may take a scan.
const changeWait = 10 * time.Second

// AwaitChange gives the vats time to find out whether a new configuration needs a yes.
func (s *Setup) AwaitChange(ctx context.Context) {
	Await(ctx, s.Keepers, changeWait, (*keeper.Keeper).AwaitKnown)
}

// Reclaim runs a pass of deletion on one vat or all, and waits for it.
func (v *Set) Reclaim(ctx context.Context, req api.ReclaimRequest) (api.Reclaimed, error) {
	out := api.Reclaimed{Deleted: []api.Decision{}}
	keepers, err := v.Current().Named(req.Vat)
	if err != nil {
		return out, err
	} else if req.Free < 0 || req.Free > MaxWrite {
		return out, api.Errorf(api.CodeBadRequest, "free %d is out of range; give the bytes to make room for", req.Free)
	}
	results, errs := Each(keepers, func(k Vat) (api.Reclaimed, error) { return k.Reclaim(ctx, req.Free, req.DryRun) })
	for i, r := range results {
		out.Deleted, out.Problems = append(out.Deleted, r.Deleted...), append(out.Problems, r.Problems...)
		out.Pruned, out.Directories = append(out.Pruned, r.Pruned...), out.Directories+r.Directories
		out.Files, out.Bytes, out.ShortfallBytes = out.Files+r.Files, out.Bytes+r.Bytes, out.ShortfallBytes+r.ShortfallBytes
		if errs[i] != nil {
			out.Problems = append(out.Problems, errs[i].Error())
		}
	}
	return out, ctx.Err()
}

// Check is the one consistency checker: the store in itself, then against each disk.
func (v *Set) Check(ctx context.Context, _ api.Empty) (api.Checked, error) {
	findings, err := v.Env.Store.Check()
	out := api.Checked{Findings: append([]string{}, findings...)}
	if err != nil {
		out.Findings = append(out.Findings, err.Error())
	}
	keepers := v.Current().Keepers
	differences, errs := Each(keepers, func(k Vat) ([]string, error) { return k.Compare(ctx) })
	for i, k := range keepers {
		out.Findings, out.Files = append(out.Findings, differences[i]...), out.Files+k.Status().Files
		if errs[i] != nil {
			out.Findings = append(out.Findings, "not checked: "+errs[i].Error())
		}
	}
	return out, ctx.Err()
}

// WriteFailed has a vat avoided on a writer's word.
func (v *Set) WriteFailed(ctx context.Context, req api.FailureReport) (api.Empty, error) {
	const maxReason = 200 // bytes, so that it fits in a line of status
	s := v.Current()
	k, err := s.Require(req.Vat)
	if err != nil {
		return api.Empty{}, err
	}
	caller, _ := server.CallerOf(ctx)
	writesThere := func(c config.Class) bool {
		return s.Rights.MayUse(caller, c.Name) && c.Accepts(k.Name(), k.Config.Labels)
	}
	if s.Rights.Role(caller) != server.Admin && !slices.ContainsFunc(s.Classes, writesThere) {
		return api.Empty{}, api.Errorf(api.CodeForbidden, "uid %d may use no class that vat %s takes, so it cannot report a failure there", caller.UID, k.Name())
	}
	k.Avoid("a writer reports " + strings.ToValidUTF8(cmp.Or(req.Reason[:min(len(req.Reason), maxReason)], "an error"), ""))
	return api.Empty{}, nil
}
