package objects

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/store"
)

// Sources sums up each source in dir over this node's vats, or all of them for "".
// A class's files in dir that are of no source, or of one above dir, are summed under dir itself.
func (o *Local) Sources(ctx context.Context, dir string) api.Sources {
	s, out := o.Vats.Current(), api.Sources{Sources: []api.SourceStatus{}}
	if dir == "" && !slices.ContainsFunc(s.Classes, func(c config.Class) bool { return len(c.Sources) > 0 }) {
		return out
	}
	vats.Await(ctx, s.Keepers, keeper.SlowAfter, (*keeper.Keeper).CatchUp)
	sums := sourceSums{setup: s, dir: dir, now: o.Clock.Now(), rows: map[[2]string]*api.SourceStatus{}}
	for _, k := range s.Keepers {
		ix, err := k.Index()
		there := k.Status().ID != ""
		if err == nil && there {
			err = ix.EachBelow(dir, func(f store.File) bool {
				sums.add(f)
				return ctx.Err() == nil
			})
		}
		if err != nil || !there {
			out.Missing = append(out.Missing, "vat "+k.Name())
		}
	}
	for _, row := range sums.rows {
		out.Sources = append(out.Sources, *row)
	}
	slices.SortFunc(out.Sources, func(a, b api.SourceStatus) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Dir, b.Dir))
	})
	return out
}

type sourceSums struct {
	setup *vats.Setup
	dir   string
	now   time.Time
	rows  map[[2]string]*api.SourceStatus // by class and directory
}

func (s *sourceSums) add(f store.File) {
	dir, limit := s.dir, int64(0)
	if class := s.setup.Class(f.Class); class != nil {
		source, found := class.SourceOf(f.Path)
		if found && len(source) >= len(dir) {
			dir, limit = source, class.SourceMaxSize
		}
	}
	if dir == "" {
		return
	}
	key := [2]string{f.Class, dir}
	if s.rows[key] == nil {
		s.rows[key] = &api.SourceStatus{Node: s.setup.Node.Name, Class: f.Class, Dir: api.Path(dir), MaxBytes: limit, Newest: math.MaxFloat64}
	}
	row, age := s.rows[key], max(s.now.Sub(time.Unix(0, f.Written)).Seconds(), 0)
	row.Files, row.Bytes, row.Newest = row.Files+1, row.Bytes+f.Bytes, min(row.Newest, age)
	if f.Held {
		row.HeldBytes += f.Bytes
	} else {
		row.Reach = max(row.Reach, age)
	}
}

// explainDir is Explain for a directory. It covers all this node's vats, even if the caller's path names one.
func (o *Local) explainDir(ctx context.Context, dir string) api.Explanation {
	sums := o.Sources(ctx, dir)
	return api.Explanation{Object: api.Object{Node: o.Vats.Node, Path: api.Path(dir)}, Present: true, Protected: []string{},
		Dir: true, Sources: sums.Sources, Missing: sums.Missing}
}
