package sizes

import (
	"iter"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// A View is the node as one keeper sees it for one piece of work. It is for one goroutine.
type View struct {
	Config *config.Config
	Now    time.Time
	// Incoming has the bytes that writers are adding to each class on this vat, and that its index does not have yet.
	Incoming map[string]int64

	census  *Census
	store   *store.Store
	self    *Member
	members []*Member // self first
	// gone has the files that are past a cap, and so take up no part of a floor.
	gone   map[place]store.File
	floors map[string]*floor
	err    error
}

// View starts a view from one vat.
func (c *Census) View(s *store.Store, self *Member, cfg *config.Config, now time.Time) *View {
	return &View{Config: cfg, Now: now, census: c, store: s, self: self, members: append([]*Member{self}, c.others(self)...), floors: map[string]*floor{}}
}

// Err is the first failure to read an index. After one, nothing is past a cap and all is within a floor.
func (v *View) Err() error { return v.err }

// Holdings sums each class over the node, and the room that its vats have to spare.
func (v *View) Holdings() (holdings map[string]rules.Holding, free int64) {
	holdings = map[string]rules.Holding{}
	v.store.Steady(func() {
		for i := range v.Config.Classes {
			class, h := &v.Config.Classes[i], rules.Holding{}
			for _, g := range groupsOf(v.members, class.Name) {
				h.Bytes += g.Bytes
				if g.Held {
					h.Held += g.Bytes
				}
			}
			for _, bytes := range sourceBytes(v.members, class.Name) {
				if class.SourceMaxSize > 0 {
					h.PastSources += max(bytes-class.SourceMaxSize, 0)
				}
			}
			holdings[class.Name] = h
		}
	})
	for _, m := range v.members {
		free += max(m.Room, 0)
	}
	return holdings, free
}

// groupsOf goes through a class's groups on the members.
func groupsOf(members []*Member, class string) iter.Seq2[*Member, store.Group] {
	return func(yield func(*Member, store.Group) bool) {
		for _, m := range members {
			for _, g := range m.Index.Totals().Groups {
				if g.Class == class && g.Files > 0 && !yield(m, g) {
					return
				}
			}
		}
	}
}

func sourceBytes(members []*Member, class string) map[string]int64 {
	sums := make(map[string]int64, len(members[0].Index.Sources(class)))
	for _, m := range members {
		for dir, s := range m.Index.Sources(class) {
			sums[dir] += s.Bytes
		}
	}
	return sums
}

// A stream reads one label's files on one vat, oldest first.
type stream struct {
	member *Member
	label  store.Label
	prefix string     // of their paths
	left   int64      // the most that there can still be
	last   store.File // it goes on after this one
	page   []store.File
	size   int
}

// Most walks need a file or two of a stream, and some need a great many.
const pageGrowth, largestPage = 4, 2048

func newStream(m *Member, g store.Group, from int64) *stream {
	return &stream{member: m, label: g.Label, left: math.MaxInt64, last: store.File{Written: from}}
}

// fill reports whether the stream has another file.
func (v *View) fill(s *stream) bool {
	if len(s.page) == 0 && s.left > 0 && v.err == nil {
		s.size = int(min(int64(max(pageGrowth*s.size, 1)), largestPage, s.left))
		s.page, v.err = s.member.Index.OldestBelow(s.label, s.prefix, &s.last, s.size)
		s.left -= int64(s.size)
		if len(s.page) < s.size {
			s.left = 0
		}
	}
	return len(s.page) > 0 && v.err == nil
}

// merge yields the streams' files, oldest first.
func (v *View) merge(streams []*stream) iter.Seq2[*Member, store.File] {
	return func(yield func(*Member, store.File) bool) {
		for {
			streams = slices.DeleteFunc(streams, func(s *stream) bool { return !v.fill(s) })
			if len(streams) == 0 || v.err != nil {
				return
			}
			s := slices.MinFunc(streams, func(a, b *stream) int { return rules.ByAge(a.page[0], b.page[0]) })
			s.last, s.page = s.page[0], s.page[1:]
			if !yield(s.member, s.last) {
				return
			}
		}
	}
}
